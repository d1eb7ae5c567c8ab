/* Sizes as people write them. Every unit is binary. */
#ifndef TOOLS_SIZE_H
#define TOOLS_SIZE_H

#include <stdbool.h>
#include <stdint.h>

struct size_text {
	char text[16];
};

/* Takes 4096, 512M, 1G, 1GiB or 1.5t, rounded down to a byte. Refuses 0 and 2^63 or more. */
bool size_parse(const char *text, uint64_t *bytes);

/* Rounds for display, as in "1.5 GiB". */
struct size_text size_format(uint64_t bytes);

#endif
