/*
 * Makes a past state the present, as one transaction that may span many commits.
 *
 * 1. It begins with a record of its intent, and all that it does has that record's
 *    TID. While the intent lives, nobody sees that TID or makes other changes.
 * 2. Each step makes one key, or one window, as it was. A step that has been done
 *    finds nothing to do, so after a crash the whole is simply run again.
 * 3. Records that were there at both times stay. Others are deleted, or copied.
 */
#ifndef SEGFS_OBJECT_ROLLBACK_H
#define SEGFS_OBJECT_ROLLBACK_H

#include "segfs/object/change.h"

/*
 * Gives the transaction's TID, and the space that it needs. Fails with -ENOSPC, or -EIO if the past
 * is in doubt, before it changes anything. A later failure turns the volume read-only. No RETRY.
 */
int rollback(struct op *op, uint64_t target, uint64_t *tid, uint64_t *cost);

/* Finishes the one that a crash interrupted, if any. A repair is `lenient`, and mends the rest. */
int rollback_finish(struct op *op, bool lenient);

#endif
