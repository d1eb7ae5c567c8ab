/*
 * One call into the filesystem. It runs as a step that is repeated for as long as
 * it gives RETRY:
 *
 *	int rc = op_enter(&op, engine, at);
 *
 *	while (rc == RETRY)
 *		rc = step(&op, ...);
 *	return op_leave(&op, rc);
 *
 * A step that changes anything is bracketed as change.h says.
 */
#ifndef SEGFS_OBJECT_OP_H
#define SEGFS_OBJECT_OP_H

#include "segfs/object/engine.h"

#define OP_PAYLOADS 2

struct op {
	struct engine *engine;
	uint64_t at; /* is not pruned meanwhile */
	struct pins pins;
	LIST_ENTRY(op) link;
	uint64_t round, erasures; /* the last that it has allowed for */
	bool frozen;              /* `at` stands for the present */
	bool mirroring;           /* it may change a slave's tree */
	bool inside;              /* it is part of the compound, and sees its changes */
	bool tidying;             /* it holds engine->tidying */

	struct record fetched; /* whose data is in `bytes` */
	uint8_t *bytes;

	struct segfs_time now;
	struct payload payloads[OP_PAYLOADS]; /* that the transaction points to */
	uint64_t claim;                       /* the file that is claimed, or 0 */
	uint64_t unswept;                     /* an inode that the transaction leaves to sweep */
	bool unmergeable;                     /* a crowded window could not be rewritten */
};

/* Takes the lock. Gives RETRY, or -ERANGE if `at` cannot be read. */
int op_enter(struct op *op, struct engine *engine, uint64_t at);
/* Drops the lock, and returns `rc`. */
int op_leave(struct op *op, int rc);

/* The same two, for a caller that holds the lock and goes on holding it. */
int op_begin(struct op *op, struct engine *engine, uint64_t at);
void op_end(struct op *op);

/* For a long scan, between records: lets go of the nodes that it has passed. */
void op_move_on(struct op *op);
/* Makes the rest of the operation see the present as it is now. */
void op_freeze(struct op *op);

/* Whether the view leaves out this inode or name, because it keeps no history or was purged. */
bool op_omits(const struct op *op, const struct record *record);

int op_get(struct op *op, uint64_t object, uint64_t key, struct entry *entry);
/*
 * The first visible record with a key in [*from, to]. Advances *from up to it.
 * -ENOENT if there is none, and -EIO if a repair could not be sure of that.
 */
int op_next(struct op *op, uint64_t object, uint64_t *from, uint64_t to, struct entry *entry);
/* The first key in [from, to] that may have a visible record, in few steps; or -ENOENT. */
int op_next_key(struct op *op, uint64_t object, uint64_t from, uint64_t to, uint64_t *key);
/* As index_collect(). */
int op_collect(struct op *op, uint64_t object, uint64_t from, uint64_t to, size_t max,
               record_list *out);

/*
 * Gives all of a record's data, which lasts as an entry's does. An operation can
 * do this for only one record that has more than INLINE_MAX bytes.
 */
int op_fetch(struct op *op, const struct entry *entry, const uint8_t **data, size_t *length);

/* What the result of payload_read() means: RETRY, if it may have been repacked or erased since. */
int op_after_read(struct op *op, int rc);

/* 0 if no other operation has claimed the file; else waits, and gives RETRY. */
int op_await(struct op *op, uint64_t ino);
/* Keeps others from changing the file's contents until op_leave(). Await it first. */
int op_claim(struct op *op, uint64_t ino);
/* Waits until no other operation is `sole`, and no other thread has a compound open. */
void op_await_all(struct op *op);
/* Keeps all but whoever is tidying from changing anything until op_leave(). May wait. */
void op_claim_all(struct op *op);
/* Keeps others from pruning, repacking and rolling back. May wait. */
void op_claim_tidying(struct op *op);
/* Ends these claims early. */
void op_unclaim(struct op *op);

#endif
