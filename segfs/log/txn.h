/* A transaction being put together: records to add and records to delete, under one TID. */
#ifndef SEGFS_LOG_TXN_H
#define SEGFS_LOG_TXN_H

#include "segfs/segment/payload.h"

#define NO_DATA SIZE_MAX

struct put {
	struct record record;
	struct payload *payload; /* the caller's; or NULL, and the data is in txn.small */
	size_t small_offset;     /* NO_DATA if it has none, or that could not be read */
};

struct txn {
	uint64_t tid;
	VEC(struct put) puts;
	VEC(struct record) deletes;
	VEC(uint8_t) small;
	uint64_t data_bytes;
};

/* Empties the transaction, keeping its memory. */
void txn_reset(struct txn *txn, uint64_t tid);
void txn_free(struct txn *txn);

/* Adds a record, with a copy of up to PIECE_SIZE bytes of data. Sets its create TID. */
int txn_put(struct txn *txn, struct record record, const void *data, size_t len);
/* The same for encoded data. The payload must last until the transaction is appended. */
int txn_put_payload(struct txn *txn, struct record record, struct payload *payload);
/* Gives the record that was added last an earlier create TID. */
void txn_backdate(struct txn *txn, uint64_t create);
int txn_delete(struct txn *txn, const struct record *record);
/* The same, as of another TID; 0 revives a dead record. */
int txn_delete_at(struct txn *txn, const struct record *record, uint64_t deleted);

const uint8_t *txn_data(const struct txn *txn, const struct put *put);

static inline size_t txn_changes(const struct txn *txn)
{
	return txn->puts.count + txn->deletes.count;
}

#endif
