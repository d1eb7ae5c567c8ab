#include "segfs/log/log.h"

#include "segfs/base/env.h"

#define BATCH_BYTES (2 * MIB)
#define BATCH_CHANGES 4096
/* Bounds the data that recovery has to validate. */
#define UNFLUSHED_BYTES_MAX (256 * MIB)
/* A segment whose records have more data than this on average holds large files. */
#define BULK_BYTES (16 * KIB)
#define EMPTY_COMMIT (sizeof(struct disk_commit) + RECORD_SIZE)

void log_init(struct log *log, struct volume *vol, pthread_mutex_t *lock)
{
	*log = (struct log){.vol = vol, .lock = lock, .progress = PTHREAD_COND_INITIALIZER};
	STAILQ_INIT(&log->sealed);
}

int log_resume(struct log *log, const struct position *end)
{
	struct segment segment;

	if (!volume_get(log->vol, end->serial, &segment) || segment.kind != SEGMENT_LOG)
		return -EBADMSG;
	log->head = log->written = log->listed = log->flushed = *end;
	log->head_id = segment.id;
	log->changed = log->confirmed = end->sequence;
	return 0;
}

void log_destroy(struct log *log)
{
	while (!STAILQ_EMPTY(&log->sealed)) {
		struct batch *batch = STAILQ_FIRST(&log->sealed);

		STAILQ_REMOVE_HEAD(&log->sealed, queue);
		batch_free(batch);
	}
	batch_free(log->open);
	vec_free(&log->unlisted.records);
	pthread_cond_destroy(&log->progress);
}

uint64_t log_cost(const struct txn *txn)
{
	return txn->data_bytes + txn->puts.count * RECORD_SIZE + DATA_ALIGN + RECORD_SIZE +
	       commit_length(txn->puts.count, txn->deletes.count);
}

uint64_t log_room(const struct log *log)
{
	uint64_t used = log->head.append + (uint64_t)log->head.records * RECORD_SIZE;

	if (log->open)
		used += batch_size(log->open);
	return excess(log->vol->identity.segment_size, used + EMPTY_COMMIT);
}

static int open_batch(struct log *log)
{
	if (!log->open)
		log->open = batch_new(&log->head);
	return log->open ? 0 : -ENOMEM;
}

static void seal(struct log *log)
{
	struct batch *batch = log->open;
	struct commit *commit;

	if (!batch)
		return;
	commit = &batch->commit;
	commit->tid = log->head.tid;
	commit->next_object = log->head.next_object;
	commit->floor = log->floor;
	commit->wall_time = env_clock(&log->vol->env);
	commit->next = volume_cursors(log->vol);
	log->head = commit_end(commit);
	volume_extend(log->vol, commit->serial, log->head.append, log->head.records,
	              commit->link.serial != 0);
	STAILQ_INSERT_TAIL(&log->sealed, batch, queue);
	log->sealed_bytes += batch_size(batch);
	log->open = NULL;
}

int log_make_room(struct log *log, uint64_t cost, bool spilling)
{
	if (cost <= log_room(log))
		return 0;
	return cost > log->vol->identity.segment_size / 2 ? -EFBIG : log_move_on(log, spilling);
}

int log_move_on(struct log *log, bool spilling)
{
	uint32_t adjacent_to = spilling ? log->head_id : 0;
	struct segment next;
	int rc;

	if (log->switching) {
		pthread_cond_wait(&log->progress, log->lock);
		return RETRY;
	}
	log->switching = true;
	pthread_mutex_unlock(log->lock);
	rc = volume_allocate(log->vol, SEGMENT_LOG, adjacent_to, &next);
	pthread_mutex_lock(log->lock);
	log->switching = false;
	pthread_cond_broadcast(&log->progress);
	if (rc)
		return rc;
	if (open_batch(log))
		return volume_fail(log->vol, -ENOMEM, "cannot write the log");
	log->open->commit.link = next;
	seal(log);
	log->head.serial = next.serial;
	log->head.append = next.append;
	log->head.records = next.records;
	log->head_id = next.id;
	return RETRY;
}

int log_append(struct log *log, struct txn *txn)
{
	int rc = open_batch(log);

	if (!rc)
		rc = batch_add(log->open, txn);
	if (rc)
		return rc;
	log->head.tid = txn->tid;
	log->changed = log->open->commit.sequence;
	if (batch_size(log->open) >= BATCH_BYTES) {
		/* A rollback has added up its room beforehand. */
		if (txn->tid != log->spanning)
			batch_align(log->open, log_room(log));
		seal(log);
	} else if (log->open->records.count + log->open->deletions.count >= BATCH_CHANGES) {
		seal(log);
	}
	return 0;
}

void log_mark(struct log *log, struct position *at)
{
	struct batch *batch;

	seal(log);
	*at = log->head;
	at->sum = log->written.sum;
	STAILQ_FOREACH (batch, &log->sealed, queue)
		if (batch->commit.sequence == at->sequence)
			batch->sum_wanted = &at->sum;
}

/* Makes the batches up to `sequence`, which are listed, durable. Callers share flushes. */
static int flush_through(struct log *log, uint64_t sequence)
{
	while (log->flushed.sequence < sequence) {
		struct position covered = log->listed;
		uint64_t records = log->listed_records, bytes = log->listed_bytes;
		int rc;

		if (log->flushing) {
			pthread_cond_wait(&log->progress, log->lock);
			continue;
		}
		log->flushing = true;
		pthread_mutex_unlock(log->lock);
		rc = volume_flush(log->vol);
		pthread_mutex_lock(log->lock);
		log->flushing = false;
		pthread_cond_broadcast(&log->progress);
		if (rc)
			return rc;
		log->flushed = covered;
		log->flushed_records = records;
		log->flushed_bytes = bytes;
	}
	return 0;
}

/* Lists all that is written. The caller is `writing`. */
static int list_written(struct log *log)
{
	int rc;

	if (log->listed.sequence == log->written.sequence)
		return 0;
	pthread_mutex_unlock(log->lock);
	rc = table_part_write(&log->unlisted, log->vol);
	pthread_mutex_lock(log->lock);
	if (rc)
		return rc;
	log->listed = log->written;
	log->listed_records = log->total_records;
	log->listed_bytes = log->total_bytes;
	return 0;
}

static int flush_written(struct log *log)
{
	int rc = list_written(log);

	return rc ? rc : flush_through(log, log->written.sequence);
}

static int write_first(struct log *log)
{
	struct batch *batch = STAILQ_FIRST(&log->sealed);
	struct commit *commit = &batch->commit;
	uint64_t records = log->total_records + commit->record_count + 1;
	uint64_t size = batch_size(batch);
	const struct position before = log->written;
	bool may_wait = size >= BATCH_BYTES && !commit->link.serial;
	int rc = 0;

	if (commit->serial != log->written.serial ||
	    records - log->flushed_records > UNFLUSHED_RECORDS_MAX ||
	    log->total_bytes - log->flushed_bytes > UNFLUSHED_BYTES_MAX)
		rc = flush_written(log);
	if (rc)
		return rc;
	commit->previous_sum = log->written.sum;
	commit->durable = log->flushed.sequence;
	pthread_mutex_unlock(log->lock);
	/* Whoever wrote large files has them cached already. */
	if (commit->serial != before.serial && before.append / BULK_BYTES > before.records)
		volume_uncache(log->vol, before.serial, before.append);
	rc = batch_write_data(batch, log->vol, &log->unlisted);
	pthread_mutex_lock(log->lock);
	if (rc)
		return rc;
	if (batch->sum_wanted)
		*batch->sum_wanted = commit->sum;
	log->written = commit_end(commit);
	log->total_records = records;
	log->total_bytes += size;
	log->sealed_bytes -= size;
	STAILQ_REMOVE_HEAD(&log->sealed, queue);
	batch_free(batch);
	/* A sync must not have to wait until this thread runs out of batches. */
	if (!may_wait ||
	    (log->listed.sequence < log->awaited && log->awaited <= log->written.sequence))
		return list_written(log);
	return 0;
}

/* Goes on until `reached`, which is log->written or log->listed, has got to `sequence`. */
static int write_through(struct log *log, const struct position *reached, uint64_t sequence)
{
	int rc = 0;

	while (!rc && reached->sequence < sequence) {
		/* Waiting comes first: the writer may yet set a checksum that log_mark() wants. */
		if (log->writing) {
			pthread_cond_wait(&log->progress, log->lock);
			continue;
		}
		if (log->vol->failed)
			return -EIO;
		log->writing = true;
		rc = log->written.sequence < sequence ? write_first(log) : list_written(log);
		log->writing = false;
		pthread_cond_broadcast(&log->progress);
	}
	return rc;
}

int log_write(struct log *log)
{
	return write_through(log, &log->written, log->head.sequence);
}

int log_make_readable(struct log *log, const struct record *record)
{
	struct segment segment;
	int rc;

	if (record->serial < log->written.serial || (!log->open && STAILQ_EMPTY(&log->sealed)) ||
	    (record->serial == log->written.serial && record->index < log->written.records))
		return 0;
	if (!volume_get(log->vol, record->serial, &segment) || segment.kind != SEGMENT_LOG)
		return 0;
	if (record->serial == log->head.serial && record->index >= log->head.records)
		seal(log);
	if (STAILQ_EMPTY(&log->sealed))
		return 0;
	rc = log_write(log);
	return rc ? rc : RETRY;
}

int log_sync(struct log *log)
{
	uint64_t sequence;
	int rc;

	seal(log);
	sequence = log->awaited = log->head.sequence;
	rc = write_through(log, &log->listed, sequence);
	if (!rc)
		rc = flush_through(log, sequence);
	return log->vol->failed ? -EIO : rc;
}

/* One bad block can take both a commit and its confirmation, so the header tells too. */
static int vouch_in_header(struct log *log, struct position durable)
{
	uint64_t tid = log_whole_tid(log, &durable);
	int rc;

	pthread_mutex_unlock(log->lock);
	rc = volume_vouch(log->vol, durable.serial, tid);
	pthread_mutex_lock(log->lock);
	return rc;
}

int log_confirm(struct log *log, bool always)
{
	struct position vouched;
	int rc = log_sync(log);

	if (rc || (!always && log_is_settled(log)))
		return rc;
	PERSIST(rc, log_make_room(log, EMPTY_COMMIT, false));
	if (!rc)
		rc = open_batch(log);
	vouched = log->flushed;
	if (!rc)
		rc = log_sync(log);
	if (!rc && log->changed > log->confirmed)
		rc = vouch_in_header(log, vouched);
	if (!rc)
		log->confirmed = max64(log->confirmed, vouched.sequence);
	return rc == -EAGAIN ? 0 : rc;
}
