/*
 * Makes a transaction. A step calls change_begin(), looks things up, adds to the
 * transaction, and calls change_commit(). The lookups do not see the additions.
 * The transaction is void after any failure, RETRY included.
 */
#ifndef SEGFS_OBJECT_CHANGE_H
#define SEGFS_OBJECT_CHANGE_H

#include "segfs/object/op.h"
#include "segfs/object/space.h"

/* About how many records one transaction deletes. More are swept up afterwards. */
#define CHANGE_DELETES_MAX 512U

/* Whatever the clock says, this many TIDs remain. */
#define CLOCK_LIMIT (TID_LIMIT - (UINT64_C(1) << 56))

/* May first wait for the log or the index to be written. Sets op->now. */
int change_begin(struct op *op);

/* Adds a record whose key no other will share, in place of `old`, which may be NULL. */
int change_put(struct op *op, const struct record *old, struct record record, const void *data,
               size_t len);
/* The same for a record that is replaced often: `old` leaves no trace in the index. */
int change_overwrite(struct op *op, const struct record *old, struct record record,
                     const void *data, size_t len);
int change_delete(struct op *op, const struct record *record);

/* Numbers a new object, and gives it a master. */
int change_new_object(struct op *op, uint64_t *object);

/* Logs and indexes the transaction. An empty one uses no TID. */
int change_commit(struct op *op, enum purpose purpose);

#endif
