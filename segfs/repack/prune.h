/*
 * Gives up TIDs.
 *
 * 1. A gap is decided on, and from then refused to new views, without dropping the
 *    lock. So no snapshot, pin or running operation ever finds its TID gone.
 * 2. Gap records reach the log before any record that they hide leaves the index.
 */
#ifndef SEGFS_REPACK_PRUNE_H
#define SEGFS_REPACK_PRUNE_H

#include "segfs/repack/cleaner.h"

/* Which pins a plan heeds. */
enum pinning {
	PINNING_ALL,
	PINNING_SNAPSHOTS
};

/* Gives the gaps that there would be after pruning `wanted`. */
int prune_plan(struct tidy *tidy, const gap_list *wanted, enum pinning pinning, gap_list *next);

/* The TIDs within which `next` hides more than the engine's gaps do. Empty if it does not. */
struct tid_range prune_extent(const struct engine *engine, const gap_list *next);

/* Prunes, and counts what has left the index. Gives 1 if any TID was given up. */
int prune(struct tidy *tidy, const gap_list *wanted, struct segfs_prune_result *result);

/* For a slave: takes over its source's gaps, which lie beyond all that it shows. */
int prune_adopt(struct tidy *tidy, const gap_list *gaps);

#endif
