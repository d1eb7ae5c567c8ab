/*
 * Takes back all changes to the tree after some TID. Unlike a rollback it leaves the very records
 * that were there, and copies no data. Each step finds nothing to do once it is done.
 */
#ifndef SEGFS_REPACK_DISCARD_H
#define SEGFS_REPACK_DISCARD_H

#include "segfs/repack/cleaner.h"

/* Erases the later records, and revives those that were deleted later. */
int discard_changes(struct tidy *tidy, uint64_t target);

/*
 * Repacks the segments whose commits tell of any of that, since a rebuilt index would be wrong
 * if it met only some of them. The log was at `first_serial`, or beyond it, at the target.
 */
int discard_commits(struct tidy *tidy, uint64_t target, uint64_t first_serial);

#endif
