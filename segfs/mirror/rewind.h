/*
 * Discards all that a volume has after some TID: an unfinished delta, or changes that its new
 * source lacks. Unlike a rollback it leaves the very records that were there, since the source
 * will name them.
 *
 * 1. The volume becomes a slave that shows that TID, and notes that it is rewinding.
 * 2. Later records are erased, and those that were deleted later are revived.
 * 3. The segments whose commits tell of either are repacked, so that no repair meets them.
 *
 * Each step finds nothing to do once it is done, so after a crash the whole is run again.
 */
#ifndef SEGFS_MIRROR_REWIND_H
#define SEGFS_MIRROR_REWIND_H

#include "segfs/fs/fs.h"

/* Goes further back if `target` is pruned. Durable when it returns. Hold the lock. No RETRY. */
int rewind_to(struct segfs *fs, uint64_t target);

#endif
