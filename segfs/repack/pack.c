#include "segfs/repack/pack.h"

#define BATCH_BYTES MIB
#define BATCH_RECORDS 2048

/* A commit of its own, and a deletion in it. */
#define OVERHEAD (commit_length(0, 1) + DATA_ALIGN + RECORD_SIZE)

uint64_t pack_capacity(const struct volume *vol)
{
	uint64_t size = vol->identity.segment_size;

	return size - size / 512 - DATA_START - SEGMENT_WASTE_MAX;
}

static uint64_t room_of(const struct volume *vol, const struct stream *stream,
                        const struct batch *batch)
{
	uint64_t used = stream->at.append + (uint64_t)stream->at.records * RECORD_SIZE +
	                (batch ? batch_size(batch) : 0);

	return stream->at.serial ? excess(vol->identity.segment_size, used) : 0;
}

uint64_t pack_room(const struct cleaner *cleaner)
{
	const struct volume *vol = &cleaner->engine->vol;
	uint64_t room = 0;

	for (int s = 0; s < STREAM_COUNT; s++)
		room += excess(room_of(vol, &cleaner->streams[s], NULL),
		               vol->identity.segment_size - pack_capacity(vol));
	return room;
}

uint64_t pack_left(const struct packer *packer, enum stream_name name)
{
	return excess(room_of(packer->vol, &packer->cleaner->streams[name], packer->batches[name]),
	              OVERHEAD);
}

static int write_batch(struct packer *packer, int s)
{
	struct stream *stream = &packer->cleaner->streams[s];
	struct batch *batch = packer->batches[s];
	int rc;

	if (!batch)
		return 0;
	batch->commit.tid = packer->tid;
	batch->commit.sequence = 0;
	batch->commit.previous_sum = stream->at.sum;
	rc = batch_write(batch, packer->vol);
	stream->at = commit_end(&batch->commit);
	batch_free(batch);
	packer->batches[s] = NULL;
	return rc;
}

static int note_written(struct packer *packer, int s)
{
	int rc = write_batch(packer, s);

	if (!rc && packer->touched[s])
		rc = vec_push(&packer->written, packer->cleaner->streams[s]);
	packer->touched[s] = false;
	return rc;
}

/* 0 with a new segment for the stream, or -ENOSPC if none is promised. */
static int renew(struct packer *packer, int s)
{
	struct engine *engine = packer->cleaner->engine;
	struct segment segment;
	int rc = engine->promised ? note_written(packer, s) : -ENOSPC;

	if (!rc)
		rc = volume_allocate(packer->vol, SEGMENT_PACKED, 0, &segment);
	if (rc)
		return rc;
	packer->allocated++;
	pthread_mutex_lock(&engine->lock);
	engine->promised--;
	pthread_mutex_unlock(&engine->lock);
	packer->cleaner->streams[s] = (struct stream){.at = {.serial = segment.serial,
	                                                     .append = segment.append,
	                                                     .records = segment.records}};
	return 0;
}

/* Gives a stream that has room. */
static int find_room(struct packer *packer, int wanted, uint64_t cost)
{
	const struct stream *streams = packer->cleaner->streams;
	int rc = room_of(packer->vol, &streams[wanted], packer->batches[wanted]) >= cost
	                 ? 0
	                 : renew(packer, wanted);

	for (int s = 0; rc == -ENOSPC && s < STREAM_COUNT; s++)
		if (room_of(packer->vol, &streams[s], packer->batches[s]) >= cost)
			return s;
	return rc ? rc : wanted;
}

int pack_put(struct packer *packer, enum stream_name name, struct record *record,
             struct payload *payload)
{
	struct put put = {.record = *record, .payload = payload};
	/* The commit tells of a deletion too, in case the table is damaged. */
	struct txn txn = {.puts = {&put, 1, 1}, .deletes = {record, record->deleted != 0, 1}};
	int rc, s = find_room(packer, (int)name, record_cost(record) + OVERHEAD);
	struct stream *stream;

	if (s < 0)
		return s;
	stream = &packer->cleaner->streams[s];
	if (!packer->batches[s])
		packer->batches[s] = batch_new(&stream->at);
	rc = packer->batches[s] ? batch_add(packer->batches[s], &txn) : -ENOMEM;
	if (rc)
		return rc;
	*record = put.record;
	packer->touched[s] = true;
	coverage_add(&stream->carried, object_home(record->object));
	/* So its original still forwards to where it is. */
	if (record->key == KEY_MOVED_MASTER)
		coverage_add(&stream->carried, (uint32_t)(record->span % LOGICAL_ID_LIMIT));
	if (batch_size(packer->batches[s]) < BATCH_BYTES &&
	    packer->batches[s]->records.count < BATCH_RECORDS)
		return 0;
	return write_batch(packer, s);
}

int pack_finish(struct packer *packer)
{
	struct volume *vol = packer->vol;
	int rc = 0;

	for (int s = 0; !rc && s < STREAM_COUNT; s++)
		rc = note_written(packer, s);
	if (rc || !packer->written.count)
		return rc;
	pthread_mutex_lock(&vol->rewriting);
	/* The first flush keeps these header writes apart from those that allocating made. */
	rc = volume_flush(vol);
	for (size_t i = 0; !rc && i < packer->written.count; i++)
		rc = volume_carry(vol, packer->written.at[i].at.serial,
		                  &packer->written.at[i].carried, packer->tid);
	if (!rc)
		rc = volume_flush(vol);
	pthread_mutex_unlock(&vol->rewriting);
	return rc;
}

void pack_end(struct packer *packer, bool adopted)
{
	for (int s = 0; s < STREAM_COUNT; s++) {
		batch_free(packer->batches[s]);
		if (!adopted)
			packer->cleaner->streams[s] = (struct stream){0};
	}
	vec_free(&packer->written);
}
