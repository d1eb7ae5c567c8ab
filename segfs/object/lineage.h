/*
 * Epochs tell whether two volumes have the same history, and where they part. A master begins
 * one when it is promoted, and with its first transaction after each mount, since what was mounted
 * may be a copy or an old backup. An epoch's history is its predecessor's up to its fork TID.
 */
#ifndef SEGFS_OBJECT_LINEAGE_H
#define SEGFS_OBJECT_LINEAGE_H

#include "segfs/object/change.h"

struct epoch {
	uint64_t start, fork;
	uint64_t id; /* random */
};

/* In order. */
typedef VEC(struct epoch) epoch_list;

struct parting {
	epoch_list mine, theirs;
	size_t my_next, their_next; /* the first of each that the other lacks */
	uint64_t fork;              /* the last TID in common; TID_LIMIT if they never part */
};

/* Compares the two lists. If `shortened`, the epochs before their first are taken to be the same.
 */
void lineage_find_fork(struct parting *parting, bool shortened);
/* A record that is damaged gives the id 0. */
struct epoch lineage_decode(const struct entry *entry);

/* Whether the transaction being planned is a master's first since it was mounted. */
bool lineage_is_due(const struct engine *engine);

/* Adds an epoch to the transaction: a new one that starts with it, or another volume's. */
int lineage_begin(struct op *op, uint64_t fork);
int lineage_put(struct op *op, const struct epoch *epoch);
/* Call it once a transaction with a new epoch is committed. */
void lineage_begun(struct engine *engine);

/*
 * Records that the history after `fork` is no longer that of any other volume, in a transaction of
 * its own. No RETRY.
 */
int lineage_fork(struct op *op, uint64_t fork);

/* These give no RETRY. */
int lineage_load(struct op *op, epoch_list *epochs);
/* Deletes the epochs that start at `start` or later. */
int lineage_drop(struct op *op, uint64_t start);

#endif
