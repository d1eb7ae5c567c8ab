/* Chooses the segments to repack. */
#ifndef SEGFS_REPACK_VICTIMS_H
#define SEGFS_REPACK_VICTIMS_H

#include "segfs/repack/cleaner.h"

struct victim {
	struct segment segment;
	uint64_t keep, gain; /* bytes to copy, and bytes that come free */
	double score;
};

typedef VEC(struct victim) victim_list;

struct criteria {
	uint64_t min_gain;
	bool untidy;     /* also those in small pieces, or with history among live data */
	uint64_t before; /* only lower serials */
};

struct prospects {
	uint64_t garbage; /* in all segments */
	uint64_t skipped; /* would do, but are damaged or pinned by a reader */
};

/* Lists those that meet the criteria, best first. The log's head and open streams never do. */
int victims_choose(struct cleaner *cleaner, const struct criteria *criteria, victim_list *victims,
                   struct prospects *prospects);

/* Whether a segment meets them, but for its serial. */
bool victim_assess(const struct cleaner *cleaner, const struct criteria *criteria,
                   struct victim *victim);

#endif
