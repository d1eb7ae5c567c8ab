/* The command's end of a request that gives figures (space.h): collects and prints them. */
#ifndef TOOLS_TALLY_H
#define TOOLS_TALLY_H

#include "tools/cli.h"
#include "tools/space.h"

/* A row_taker, whose context is uint64_t[FIGURES]. */
int tally_take(void *figures, const struct row *row);

/* A table of the use of space, before and after. */
void tally_print(const uint64_t figures[FIGURES]);

/* Adds the same to `object`, and goes on as cli_print_json(). */
int tally_print_json(json_t *object, const uint64_t figures[FIGURES]);

#endif
