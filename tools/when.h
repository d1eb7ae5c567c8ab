/* A WHEN on the command line. */
#ifndef TOOLS_WHEN_H
#define TOOLS_WHEN_H

#include "snapshot/when.h"
#include "tools/cli.h"

#define WHEN_HELP                                                                                  \
	"WHEN is a TID, a snapshot's name, a time ('2026-12-21 14:05', 14:05; local\n"             \
	"unless it has a zone) or an age (10m, '2 hours ago').\n"

/* Checks the spelling, which needs no filesystem. Returns an exit status, having said why. */
int when_parse(const struct command *command, const char *text, struct when *when);

/* Gives the `at` for the engine's reading calls. Reports, calling the filesystem `name`. */
int when_resolve(const struct when *when, struct segfs *fs, const char *name, uint64_t *at);

#endif
