#include "segfs/log/txn.h"

void txn_reset(struct txn *txn, uint64_t tid)
{
	txn->tid = tid;
	txn->puts.count = txn->deletes.count = txn->small.count = 0;
	txn->data_bytes = 0;
}

void txn_free(struct txn *txn)
{
	vec_free(&txn->puts);
	vec_free(&txn->deletes);
	vec_free(&txn->small);
}

static int add(struct txn *txn, struct put *put)
{
	put->record.create = txn->tid;
	put->record.deleted = 0;
	txn->data_bytes += round_up(put->record.data_length, DATA_ALIGN);
	return vec_push(&txn->puts, *put);
}

int txn_put(struct txn *txn, struct record record, const void *data, size_t len)
{
	struct put put = {.record = record, .small_offset = len ? txn->small.count : NO_DATA};
	size_t padded = round_up(len, DATA_ALIGN);

	put.record.codec = SEGFS_CODEC_NONE;
	put.record.data_length = (uint32_t)len;
	put.record.data_sum = 0;
	if (len) {
		if (vec_reserve(&txn->small, padded))
			return -ENOMEM;
		memcpy(txn->small.at + put.small_offset, data, len);
		memset(txn->small.at + put.small_offset + len, 0, padded - len);
		txn->small.count += padded;
		put.record.data_sum = payload_sum(data, len);
	}
	return add(txn, &put);
}

int txn_put_payload(struct txn *txn, struct record record, struct payload *payload)
{
	struct put put = {.record = record, .payload = payload};

	put.record.codec = payload->codec;
	put.record.data_length = payload->length;
	put.record.data_sum = payload->sum;
	return add(txn, &put);
}

void txn_backdate(struct txn *txn, uint64_t create)
{
	txn->puts.at[txn->puts.count - 1].record.create = create;
}

int txn_delete_at(struct txn *txn, const struct record *record, uint64_t deleted)
{
	struct record doomed = *record;

	doomed.deleted = deleted;
	return vec_push(&txn->deletes, doomed);
}

int txn_delete(struct txn *txn, const struct record *record)
{
	return txn_delete_at(txn, record, txn->tid);
}

const uint8_t *txn_data(const struct txn *txn, const struct put *put)
{
	if (put->payload)
		return put->payload->bytes;
	return put->small_offset == NO_DATA ? NULL : txn->small.at + put->small_offset;
}
