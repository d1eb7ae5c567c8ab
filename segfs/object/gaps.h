/* Ranges of TIDs that have been pruned. Every other TID up to the newest is exact. */
#ifndef SEGFS_OBJECT_GAPS_H
#define SEGFS_OBJECT_GAPS_H

#include "segfs/segment/record.h"

struct gap {
	uint64_t first, last;
};

/* In order, and with a kept TID between any two. */
typedef VEC(struct gap) gap_list;

/* The gap that holds `tid`; or NULL. */
const struct gap *gaps_find(const gap_list *gaps, uint64_t tid);
int gaps_add(gap_list *gaps, struct gap gap);
/* Takes one TID out of the gap that holds it, if any. */
int gaps_spare(gap_list *gaps, uint64_t tid);
int gaps_copy(gap_list *to, const gap_list *from);

/* The first TID from `tid` on that is in no gap. */
uint64_t gaps_skip(const gap_list *gaps, uint64_t tid);

#endif
