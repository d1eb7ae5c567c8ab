/* Runs the checker on a fixture's store, and keeps what it says. */
#ifndef TESTS_SUPPORT_FINDINGS_H
#define TESTS_SUPPORT_FINDINGS_H

#include "tests/support/fixture.h"

struct findings {
	struct segfs_check_result result;
	char text[16384]; /* a line each: "KIND PATH: MESSAGE", where "-" stands for no path */
};

/* These three last until the next call of any. */
const struct findings *findings_of_check(struct fixture *f);
/* Also requires that no fault remains, and that a second check agrees. */
const struct findings *findings_of_repair(struct fixture *f);
const struct findings *findings_of_rebuild(struct fixture *f);

/* Fails the test unless the text is among the findings. */
void check_said(const struct findings *findings, const char *text);

#endif
