/* For a long command, on one thread: a line of progress on a terminal, and a clean stop. */
#ifndef TOOLS_PROGRESS_H
#define TOOLS_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

/* From here on SIGINT, SIGTERM and SIGHUP only ask for a stop. The same one again kills. */
void progress_begin(void);

/*
 * Shows a percentage, or without a total the count. Returns false once a stop was asked for.
 * Cheap enough to call for every item.
 */
bool progress_step(const char *stage, uint64_t done, uint64_t total);

/* Whether a stop was asked for. Shows nothing. */
bool progress_stopped(void);

/* Erases the line. Call it before printing anything, and at the end. */
void progress_clear(void);

#endif
