/*
 * A compound is the caller's transaction: many of the engine's, which count together or not at all.
 *
 * 1. It lasts as long as the setting LOCAL_COMPOUND lives, whose span is the log's serial at the
 *    start. Meanwhile only its owner sees the TIDs from that record's on, or changes the tree.
 * 2. The transaction that deletes the setting makes those TIDs a gap, so no part shows alone.
 * 3. To undo it, all later changes are discarded first. After a crash the next writer does that.
 * 4. Until the commits that tell of those are gone too, LOCAL_UNDONE_TID and LOCAL_UNDONE_SERIAL
 *    say where they start, and a rebuilt index goes by the stamps instead.
 *
 * Hold the lock. Nothing here gives RETRY.
 */
#ifndef SEGFS_REPACK_COMPOUND_H
#define SEGFS_REPACK_COMPOUND_H

#include "segfs/repack/cleaner.h"

/* Makes the calling thread the owner, and the operation part of it. */
int compound_begin(struct op *op);

/* Keeps its changes, and gives the TID that first shows them. It stays open if this fails. */
int compound_keep(struct op *op, uint64_t *tid);

/* For a repair that cannot tell where it ended: keeps its changes, and makes no gap. */
int compound_dismiss(struct op *op);

/* Does nothing if none is unfinished. If this fails, the tree can only be read. */
int compound_undo(struct cleaner *cleaner);

/* Repacks away the commits of those that were undone. If this fails, it is left for next time. */
void compound_clear_up(struct cleaner *cleaner);

#endif
