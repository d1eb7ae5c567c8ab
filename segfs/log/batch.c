#include "segfs/log/batch.h"

#include "segfs/segment/checksum.h"
#include "segfs/segment/probe.h"

/* Smaller payloads are copied together; larger ones are written from where they are. */
#define COPY_BELOW (8 * KIB)
#define BUFFER_SIZE (32 * KIB)

static const uint8_t zeros[BLOCK_SIZE_MAX];

struct batch *batch_new(const struct position *start)
{
	struct batch *batch = calloc(1, sizeof(*batch));

	if (batch)
		batch->commit = (struct commit){
			.serial = start->serial,
			.offset = start->append,
			.data_start = start->append,
			.first_record = start->records,
			.sequence = start->sequence + 1,
		};
	return batch;
}

void batch_free(struct batch *batch)
{
	if (!batch)
		return;
	for (size_t i = 0; i < batch->buffers.count; i++)
		free(batch->buffers.at[i]);
	commit_free(&batch->commit);
	vec_free(&batch->records);
	vec_free(&batch->deletions);
	vec_free(&batch->data);
	vec_free(&batch->buffers);
	free(batch);
}

static int reserve(struct batch *batch, const struct txn *txn)
{
	size_t puts = txn->puts.count, copied = 0;

	if (vec_reserve(&batch->records, puts) ||
	    vec_reserve(&batch->deletions, txn->deletes.count) || vec_reserve(&batch->data, puts) ||
	    vec_reserve(&batch->buffers, puts + 1))
		return -ENOMEM;
	for (size_t i = 0; i < puts; i++)
		if (txn->puts.at[i].record.data_length < COPY_BELOW)
			copied += round_up(txn->puts.at[i].record.data_length, DATA_ALIGN);
	if (copied > batch->spare_size) {
		size_t size = max64(copied, BUFFER_SIZE);
		uint8_t *buffer = malloc(size);

		if (!buffer)
			return -ENOMEM;
		batch->buffers.at[batch->buffers.count++] = buffer;
		batch->spare = buffer;
		batch->spare_size = size;
	}
	return 0;
}

static void add_data(struct batch *batch, const struct txn *txn, struct put *put)
{
	size_t len = round_up(put->record.data_length, DATA_ALIGN);
	struct iovec *next = &batch->data.at[batch->data.count];

	put->record.data_offset = batch->commit.offset;
	batch->commit.offset += (uint32_t)len;
	if (put->record.data_length >= COPY_BELOW) {
		batch->data.at[batch->data.count++] = (struct iovec){put->payload->bytes, len};
		batch->buffers.at[batch->buffers.count++] = put->payload->bytes;
		put->payload->given = true;
		return;
	}
	memcpy(batch->spare, txn_data(txn, put), len);
	if (batch->data.count && (uint8_t *)next[-1].iov_base + next[-1].iov_len == batch->spare)
		next[-1].iov_len += len;
	else
		batch->data.at[batch->data.count++] = (struct iovec){batch->spare, len};
	batch->spare += len;
	batch->spare_size -= len;
}

int batch_add(struct batch *batch, struct txn *txn)
{
	struct commit *commit = &batch->commit;
	int rc = reserve(batch, txn);

	if (rc)
		return rc;
	for (size_t i = 0; i < txn->puts.count; i++) {
		struct put *put = &txn->puts.at[i];

		put->record.serial = commit->serial;
		put->record.index = commit->first_record + commit->record_count++;
		put->record.data_offset = 0;
		if (put->record.data_length)
			add_data(batch, txn, put);
		batch->records.at[batch->records.count++] = put->record;
	}
	for (size_t i = 0; i < txn->deletes.count; i++) {
		const struct record *record = &txn->deletes.at[i];

		batch->deletions.at[batch->deletions.count++] = (struct deletion){
			record->object, record->key, record->create, record->deleted};
		commit->deletion_count++;
	}
	return 0;
}

uint64_t batch_size(const struct batch *batch)
{
	const struct commit *commit = &batch->commit;

	return commit->offset - commit->data_start +
	       commit_length(commit->record_count, commit->deletion_count) +
	       (commit->record_count + UINT64_C(1)) * RECORD_SIZE;
}

void batch_align(struct batch *batch, uint64_t room)
{
	uint64_t end = commit_end(&batch->commit).append;
	struct iovec padding = {(void *)zeros, round_up(end, BLOCK_SIZE_MAX) - end};

	if (padding.iov_len && padding.iov_len <= room && !vec_push(&batch->data, padding))
		batch->commit.offset += (uint32_t)padding.iov_len;
}

/*
 * Both tables are padded with zeros to a block boundary, into the gap between
 * them, so that the kernel need not read a block in order to write part of it.
 * A block that the last batch ended in has been padded already.
 */
static int write_data(struct batch *batch, struct volume *vol, uint64_t table_start)
{
	const struct commit *commit = &batch->commit;
	uint64_t end = commit_end(commit).append;
	struct iovec tail = {commit->bytes, end - commit->offset};
	struct iovec padding = {(void *)zeros, 0};

	if (end > round_up(commit->data_start, BLOCK_SIZE_MAX))
		padding.iov_len = min64(round_up(end, BLOCK_SIZE_MAX), table_start) - end;
	if (vec_push(&batch->data, tail) || (padding.iov_len && vec_push(&batch->data, padding)))
		return -ENOMEM;
	return volume_writev(vol, commit->serial, batch->data.at, batch->data.count,
	                     commit->data_start);
}

/* A packed segment gets its label from the round that fills it. */
static void add_label(struct table_part *part, struct volume *vol, uint64_t serial)
{
	struct segment segment;
	struct header header;

	if (!volume_get(vol, serial, &segment) || segment.kind != SEGMENT_LOG)
		return;
	header = (struct header){
		.serial = serial, .id = segment.id, .piece = segment.piece, .kind = segment.kind};
	memcpy(header.identity.uuid, vol->identity.uuid, sizeof(header.identity.uuid));
	label_encode(&header, &part->records.at[part->records.count++]);
}

int batch_write_data(struct batch *batch, struct volume *vol, struct table_part *part)
{
	struct commit *commit = &batch->commit;
	uint64_t salt = checksum_salt(vol->identity.uuid, commit->serial);
	uint64_t table_start = record_offset(vol->identity.segment_size,
	                                     commit->first_record + commit->record_count);
	struct record last;
	int rc = commit_encode(commit, salt, batch->records.at, batch->deletions.at);

	if (!rc)
		rc = vec_reserve(&part->records, batch->records.count + 2);
	if (!rc)
		rc = write_data(batch, vol, table_start);
	if (rc)
		return volume_fail(vol, rc, "cannot write the log");
	if (commit->first_record == 1)
		add_label(part, vol, commit->serial);
	for (size_t i = 0; i < batch->records.count; i++)
		record_encode(&batch->records.at[i], salt,
		              &part->records.at[part->records.count++]);
	commit_as_record(commit, &last);
	record_encode(&last, salt, &part->records.at[part->records.count++]);
	part->end = commit_end(commit);
	return 0;
}

int table_part_write(struct table_part *part, struct volume *vol)
{
	size_t count = part->records.count, used = count * RECORD_SIZE;
	uint64_t table_start = record_offset(vol->identity.segment_size, part->end.records - 1);
	uint64_t block = round_down(table_start, BLOCK_SIZE_MAX);
	uint64_t start = block + BLOCK_SIZE_MAX > table_start + used
	                         ? table_start
	                         : max64(block, part->end.append);
	size_t padding = table_start - start, len = padding + used;
	uint8_t *bytes;
	int rc;

	if (!count)
		return 0;
	bytes = malloc(len);
	if (!bytes)
		return volume_fail(vol, -ENOMEM, "cannot write the log");
	memset(bytes, 0, padding);
	for (size_t i = 0; i < count; i++)
		memcpy(bytes + len - (i + 1) * RECORD_SIZE, &part->records.at[i], RECORD_SIZE);
	rc = volume_write(vol, part->end.serial, bytes, len, start);
	free(bytes);
	part->records.count = 0;
	return rc;
}

int batch_write(struct batch *batch, struct volume *vol)
{
	struct table_part part = {0};
	int rc = batch_write_data(batch, vol, &part);

	if (!rc)
		rc = table_part_write(&part, vol);
	vec_free(&part.records);
	return rc;
}
