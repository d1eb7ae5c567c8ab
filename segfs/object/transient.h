/*
 * Inodes that keep no history. Their records are written like any other, but deleted
 * as of their own creation, so that no TID sees them and they take no room as history.
 * One from before the inode was switched is deleted as usual.
 */
#ifndef SEGFS_OBJECT_TRANSIENT_H
#define SEGFS_OBJECT_TRANSIENT_H

#include "segfs/object/op.h"

/* Backdates the transaction's deletions accordingly, unless a sender needs their real TID. */
int transients_erase(struct op *op);

/* Backdates those that were put off, as far as all senders have passed them. No RETRY. */
int transients_settle(struct op *op);

#endif
