#include "segfs/index/replay.h"

#include "segfs/index/checkpoint.h"

static int apply(struct replay *replay)
{
	struct index *index = replay->index;
	struct pins pins = {0};
	int rc;

	PERSIST(rc, index_prepare(index, &pins, &replay->txn));
	if (!rc)
		rc = index_apply(index, &replay->txn);
	cache_trim(&index->cache, &pins);
	return rc || !replay->writable ? rc : index_relieve(index, replay->from_scratch);
}

/*
 * Packed segments are in no order, so a master may come after the one that replaced it.
 * Then a moved one is left out, which gives 1, and an original is made to forward.
 */
static int catch_up(struct index *index, struct record *master)
{
	struct pins pins = {0};
	struct entry moved;
	int rc;

	PERSIST(rc, index_get(index, &pins, SEGFS_NOW, master->object, KEY_MOVED_MASTER, &moved));
	cache_trim(&index->cache, &pins);
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	if (master->key == KEY_MOVED_MASTER)
		return moved.record.create >= master->create;
	if (master->type == RECORD_FORWARD && master->span == moved.record.span)
		return 0;
	master->type = RECORD_FORWARD;
	master->span = moved.record.span;
	return vec_push(&index->stamps, ((struct stamp){.serial = master->serial,
	                                                .value = master->span,
	                                                .index = master->index,
	                                                .forward = 1}));
}

static bool has_inline_data(const struct record *record)
{
	return record->data_length && record->type != RECORD_EXTENT;
}

int replay_record(struct replay *replay, const struct record *record)
{
	struct put put = {.record = *record, .small_offset = NO_DATA};
	struct txn *txn = &replay->txn;
	int rc;

	/* A slave may have been given an erased record again. */
	if (!record_is_indexed(record) || record->deleted == record->create)
		return 0;
	rc = replay->from_scratch && record_is_master(record) ? catch_up(replay->index, &put.record)
	                                                      : 0;
	if (rc)
		return rc < 0 ? rc : 0;
	/* What changed within a gap may have left no record. */
	if (record->type == RECORD_GAP)
		replay->index->totals.changed = max64(replay->index->totals.changed,
		                                      min64(record->span + 1, record->create));
	txn_reset(txn, record->create);
	if (has_inline_data(record)) {
		if (vec_reserve(&txn->small, INLINE_MAX))
			return -ENOMEM;
		pthread_mutex_unlock(replay->index->lock);
		rc = fetch_payload(&replay->fetch, replay->index->vol, record, txn->small.at,
		                   min64(record->data_length, INLINE_MAX), 0);
		pthread_mutex_lock(replay->index->lock);
		if (rc == -ENOMEM)
			return rc;
		put.small_offset = rc ? NO_DATA : 0;
	}
	return vec_push(&txn->puts, put) ? -ENOMEM : apply(replay);
}

int replay_deletion(struct replay *replay, const struct deletion *deletion)
{
	const struct record doomed = {
		.object = deletion->object, .key = deletion->key, .create = deletion->create};
	int rc;

	txn_reset(&replay->txn, deletion->deleted);
	rc = txn_delete(&replay->txn, &doomed);
	return rc ? rc : apply(replay);
}

static int replay_commit(struct replay *replay, const struct tail_commit *found)
{
	struct commit commit;
	struct record record;
	int rc;

	pthread_mutex_unlock(replay->index->lock);
	rc = commit_read(replay->index->vol, found->before.serial, found->offset, &commit);
	for (uint32_t i = 0; !rc && i < commit.record_count; i++) {
		commit_record(&commit, i, &record);
		if (has_inline_data(&record))
			fetch_want(&replay->fetch, &record, payload_size(&record), 0);
	}
	fetch_read(&replay->fetch, replay->index->vol);
	pthread_mutex_lock(replay->index->lock);
	for (uint32_t i = 0; !rc && i < commit.record_count; i++) {
		commit_record(&commit, i, &record);
		rc = replay_record(replay, &record);
	}
	for (uint32_t i = 0; !rc && i < commit.deletion_count; i++) {
		struct deletion deletion = commit_deletion(&commit, i);

		rc = replay_deletion(replay, &deletion);
	}
	fetch_free(&replay->fetch);
	commit_free(&commit);
	return rc;
}

int replay_tail(struct replay *replay, const struct tail *tail)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < tail->commits.count; i++)
		rc = replay_commit(replay, &tail->commits.at[i]);
	return rc;
}

void replay_end(struct replay *replay)
{
	txn_free(&replay->txn);
}
