/* The slave's half of one session with its source. */
#ifndef REPLICATE_PULL_H
#define REPLICATE_PULL_H

#include "replicate/dial.h"
#include "replicate/intake.h"

struct pull_options {
	struct dial_options dial;
	const char *name;
	bool once;
};

/*
 * Connects, and follows until something fails; or with `once`, until the slave is level, which
 * returns 0. The caller ends the intake afterwards.
 */
int pull_run(const struct pull_options *options, struct intake *intake, struct segfs_error *err);

#endif
