/* WHEN: how a user names a moment in a filesystem's history. */
#ifndef TOOLS_WHEN_H
#define TOOLS_WHEN_H

#include "segfs/segfs.h"
#include "tools/cli.h"

/* Zeroed, it means the present. */
struct when {
	bool given;
	uint64_t tid;
};

/* Checks the spelling, which needs no filesystem. Returns an exit status, having said why. */
int when_parse(const struct command *command, const char *text, struct when *when);

/* Gives the `at` for the engine's reading calls. Reports, calling the filesystem `name`. */
int when_resolve(const struct when *when, struct segfs *fs, const char *name, uint64_t *at);

#endif
