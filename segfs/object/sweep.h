/*
 * Deletes more records than fit in a transaction. What users see changes at once,
 * when the inode loses its last name or gets a trim, and is listed as an orphan.
 * Later transactions, after a crash too, delete the records and then unlist it.
 */
#ifndef SEGFS_OBJECT_SWEEP_H
#define SEGFS_OBJECT_SWEEP_H

#include "segfs/object/inode.h"

/*
 * Stores an inode that has lost its last name. If nothing holds it, sets
 * op->unswept, and deletes it in this transaction if it is small.
 */
int sweep_abandon(struct op *op, const struct inode *inode);

/* Sweeps up the inode's trim, or all of it if it has no names and no holds. No RETRY. */
int sweep(struct op *op, uint64_t ino);
/* The same for every orphan. Damage, or a full disk, leaves an orphan for another time. */
int sweep_orphans(struct op *op);

#endif
