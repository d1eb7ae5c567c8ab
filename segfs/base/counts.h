/*
 * A count for each of many nonzero keys. Eight neighbouring keys share one cell of a map, so
 * inodes that were made together take 3 to 8 bytes each. A key with no neighbour, or that has been
 * counted past 255, takes a whole cell. All zeros is empty. The caller does any locking.
 */
#ifndef SEGFS_BASE_COUNTS_H
#define SEGFS_BASE_COUNTS_H

#include "segfs/base/map.h"

/* A key is in at most one of the two. */
struct counts {
	struct map small, large;
};

uint64_t counts_get(const struct counts *counts, uint64_t key);
int counts_add(struct counts *counts, uint64_t key, uint64_t amount);
/* Makes sure that the next counts_add() succeeds. */
int counts_reserve(struct counts *counts);
/* Subtracts, but not below 0, and gives what is left. Memory is given back as keys go. */
uint64_t counts_take(struct counts *counts, uint64_t key, uint64_t amount);
/* Visits the keys in no order, starting from *position == 0; 0 at the end. */
uint64_t counts_next(const struct counts *counts, size_t *position);
void counts_free(struct counts *counts);

#endif
