/*
 * Loss records, which a repair leaves where records may be gone without trace.
 * While one is visible, a file's bytes are known only if an extent newer than the
 * record's span holds them. One for names makes the past doubt each name or inode
 * that it misses, and each name no newer than the span, which may have been deleted;
 * an inode is doubted only if it is also no newer than the loss.
 */
#ifndef SEGFS_OBJECT_LOSS_H
#define SEGFS_OBJECT_LOSS_H

#include "segfs/object/change.h"

/* The TID up to which the file's contents are unknown; 0 if they are all known. */
int loss_horizon(struct op *op, uint64_t ino, uint64_t *horizon);

/* For a transaction that empties the file. */
int loss_forget(struct op *op, uint64_t ino);

#endif
