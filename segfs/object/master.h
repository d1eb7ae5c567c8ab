/*
 * Master records. An object's master lists the logical segments that may hold its
 * records and the deletions of them. The original lies in the home segment and
 * lists only that. To list more, a master is written at the head of the log, and
 * the index turns the original into a record that forwards to it. Repacking leaves the
 * list alone: a packed segment carries the home id of each object that it has records of.
 */
#ifndef SEGFS_OBJECT_MASTER_H
#define SEGFS_OBJECT_MASTER_H

#include "segfs/object/op.h"

/* What a master lists. One that is damaged or only forwards lists every segment, and gives false.
 */
bool coverage_decode(const struct entry *master, struct coverage *coverage);

/* The object's current master; or -ENOENT. */
int master_get(struct op *op, uint64_t object, struct entry *master);

/* These add to the transaction, which must go into the segment being filled. */
int master_put_original(struct op *op, uint64_t object);
/* In place of a create TID a moved master has a version, since one TID may move it often. */
int master_put_moved(struct op *op, uint64_t object, const struct coverage *coverage);
/* Moves the master of each object that the transaction is the first to bring here. */
int masters_follow(struct op *op);

#endif
