/* Applies transactions to the trees, and keeps the totals in step. */
#include "segfs/index/index.h"

/* Replay has to read each stored node that a change touched, which takes as long as this many. */
#define CHANGES_PER_NODE 32

void index_init(struct index *index, struct log *log, uint64_t cache_size)
{
	*index = (struct index){
		.vol = log->vol,
		.log = log,
		.lock = log->lock,
		.writer = {.vol = log->vol},
		.idle = PTHREAD_COND_INITIALIZER,
		/* Half, because a node that is being written is in memory twice. */
		.dirty_limit = min64(cache_size / 2, index_dirty_max(log->vol)),
	};
	cache_init(&index->cache, log->vol, log->lock, cache_size);
}

int index_clear(struct index *index)
{
	int rc = 0;

	index->totals = (struct totals){0};
	index->stamps.count = 0;
	index->cache.stored_bytes = 0;
	for (int t = 0; !rc && t < TREE_COUNT; t++) {
		tree_close(&index->trees[t]);
		rc = tree_open(&index->trees[t], &index->cache, NULL);
	}
	index->broken = rc != 0;
	return rc;
}

void index_destroy(struct index *index)
{
	for (int t = 0; t < TREE_COUNT; t++)
		tree_close(&index->trees[t]);
	cache_destroy(&index->cache);
	vec_free(&index->stamps);
	vec_free(&index->outdated);
	free(index->writer.buffer);
	pthread_cond_destroy(&index->idle);
}

static struct tree *tree_of(struct index *index, const struct record *record)
{
	return &index->trees[record->deleted ? TREE_HISTORY : TREE_LIVE];
}

/* Notes the master with this key, if there is one, and the logical id that replaces it. */
static int note_outdated(struct index *index, struct pins *pins, const struct record *moved,
                         uint64_t key)
{
	const struct key first = {moved->object, key, 0}, last = {moved->object, key, UINT64_MAX};
	struct cursor cursor;
	struct entry entry;
	int rc = tree_seek(&index->trees[TREE_LIVE], pins, &first, &last, &cursor);

	if (!rc)
		rc = entry_at(&cursor, &entry);
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	entry.record.span = moved->span;
	return vec_push(&index->outdated, entry.record);
}

static int prepare_put(struct index *index, struct pins *pins, const struct record *record)
{
	struct key key = entry_key(record);
	int rc = tree_reach(tree_of(index, record), pins, &key);

	if (!rc && record->type == RECORD_ENTRY) {
		key = name_key(record);
		rc = tree_reach(&index->trees[TREE_NAMES], pins, &key);
	}
	if (!rc && record->type == RECORD_MASTER && record->key == KEY_MOVED_MASTER) {
		rc = note_outdated(index, pins, record, KEY_MASTER);
		if (!rc)
			rc = note_outdated(index, pins, record, KEY_MOVED_MASTER);
	}
	return rc;
}

static int prepare_erasure(struct index *index, struct pins *pins, const struct key *key)
{
	struct cursor cursor;
	struct entry entry;
	struct key name;
	int rc = tree_seek(&index->trees[TREE_LIVE], pins, key, key, &cursor);

	if (rc == -ENOENT)
		rc = tree_seek(&index->trees[TREE_HISTORY], pins, key, key, &cursor);
	if (!rc)
		rc = entry_at(&cursor, &entry);
	if (rc || entry.record.type != RECORD_ENTRY)
		return rc == -ENOENT ? 0 : rc;
	name = name_key(&entry.record);
	return tree_reach(&index->trees[TREE_NAMES], pins, &name);
}

int index_prepare(struct index *index, struct pins *pins, const struct txn *txn)
{
	int rc = index->broken ? -EIO : 0;

	index->outdated.count = 0;
	for (size_t i = 0; !rc && i < txn->puts.count; i++)
		rc = prepare_put(index, pins, &txn->puts.at[i].record);
	for (size_t i = 0; !rc && i < txn->deletes.count; i++) {
		struct key key = entry_key(&txn->deletes.at[i]);

		rc = tree_reach(&index->trees[TREE_LIVE], pins, &key);
		if (!rc)
			rc = tree_reach(&index->trees[TREE_HISTORY], pins, &key);
		if (!rc && txn->deletes.at[i].deleted == txn->deletes.at[i].create)
			rc = prepare_erasure(index, pins, &key);
	}
	return rc ? rc : vec_reserve(&index->stamps, txn->deletes.count + index->outdated.count);
}

/* Counts a record in, or out if `sign` is -1. */
static void account(struct index *index, const struct record *record, int64_t sign)
{
	struct totals *totals = &index->totals;

	volume_account(index->vol, record, sign);
	if (record->type == RECORD_INODE && !record->deleted)
		totals->inodes += (uint64_t)sign;
}

/* Keeps count of the history that snapshots pin, for as long as that is simple. */
static void watch_snapshots(struct index *index, const struct record *record)
{
	struct totals *totals = &index->totals;

	if (record->type == RECORD_SNAPSHOT) {
		totals->miscounted |= record->deleted || record->span < index->newest_deletion;
		totals->newest_snapshot = max64(totals->newest_snapshot, record->span);
	} else if (record->deleted && record->type < RECORD_SHARED) {
		index->newest_deletion = max64(index->newest_deletion, record->deleted);
		if (record->create <= totals->newest_snapshot)
			totals->pinned_bytes += record_cost(record);
	}
}

static int insert(struct index *index, const struct record *record, const uint8_t *data,
                  size_t length)
{
	struct key key = entry_key(record);
	uint64_t tid = record_is_master(record) ? 0 : max64(record->create, record->deleted);
	uint8_t value[VALUE_MAX];
	int rc = tree_insert(tree_of(index, record), &key, value,
	                     entry_encode(record, data, length, value), tid);

	if (record_is_of_tree(record))
		index->totals.changed = max64(index->totals.changed, tid);
	if (!rc) {
		account(index, record, 1);
		watch_snapshots(index, record);
	}
	return rc;
}

/* `entry` points into `value`. */
static int take(struct index *index, int tree, const struct record *record,
                uint8_t value[VALUE_MAX], struct entry *entry)
{
	struct key key = entry_key(record);
	int rc = tree_remove(&index->trees[tree], &key, value);

	if (rc >= 0)
		rc = entry_decode(&key, value, (size_t)rc, entry);
	if (!rc)
		account(index, &entry->record, -1);
	return rc;
}

static int apply_put(struct index *index, const struct record *record, const uint8_t *data)
{
	const struct disk_name name = {put64(record->object), put64(record->key)};
	bool inlined = data && record->type != RECORD_EXTENT;
	int rc = insert(index, record, data, inlined ? min64(record->data_length, INLINE_MAX) : 0);
	struct key key;

	if (!rc && record->key == KEY_MASTER)
		return volume_house(index->vol, record->serial, object_home(record->object));
	if (rc || record->type != RECORD_ENTRY)
		return rc;
	key = name_key(record);
	return tree_insert(&index->trees[TREE_NAMES], &key, &name, sizeof(name), 0);
}

static void stamp(struct index *index, struct record *record, uint64_t deleted)
{
	record->deleted = deleted;
	index->stamps.at[index->stamps.count++] =
		(struct stamp){.serial = record->serial, .value = deleted, .index = record->index};
	volume_mark_stale(index->vol, record->serial);
}

/* A round that has copied the record must find it, in order to stamp the copy. */
static bool leaves_the_index(const struct index *index, const struct record *doomed)
{
	return doomed->deleted == doomed->create && !index->repacking;
}

/* Finishes with a record that has been taken out of its tree. */
static int refile(struct index *index, struct entry *entry, const struct record *doomed)
{
	uint8_t value[VALUE_MAX];
	struct key name;
	int rc;

	stamp(index, &entry->record, doomed->deleted);
	if (!leaves_the_index(index, doomed))
		return insert(index, &entry->record, entry->data, entry->data_length);
	if (entry->record.type != RECORD_ENTRY)
		return 0;
	name = name_key(&entry->record);
	rc = tree_remove(&index->trees[TREE_NAMES], &name, value);
	return rc < 0 ? rc : 0;
}

/* Of two deletions of one record, the earlier counts. */
static int apply_to_dead(struct index *index, const struct record *doomed)
{
	struct tree *history = &index->trees[TREE_HISTORY];
	const struct key key = entry_key(doomed);
	uint8_t value[VALUE_MAX];
	struct cursor cursor;
	struct entry entry;
	int rc = tree_find(history, &key, &cursor);

	if (!rc)
		rc = entry_at(&cursor, &entry);
	if (rc || entry.record.deleted <= doomed->deleted)
		return rc;
	index->totals.miscounted |= doomed->create <= index->totals.newest_snapshot;
	if (doomed->deleted && !leaves_the_index(index, doomed)) {
		stamp(index, &entry.record, doomed->deleted);
		return tree_overwrite(
			history, &key, value,
			entry_encode(&entry.record, entry.data, entry.data_length, value));
	}
	rc = take(index, TREE_HISTORY, doomed, value, &entry);
	return rc ? rc : refile(index, &entry, doomed);
}

static int apply_delete(struct index *index, const struct record *doomed)
{
	uint8_t value[VALUE_MAX];
	struct entry entry;
	int rc = doomed->deleted ? take(index, TREE_LIVE, doomed, value, &entry) : -ENOENT;

	if (rc)
		return rc == -ENOENT ? apply_to_dead(index, doomed) : rc;
	return refile(index, &entry, doomed);
}

/* The original master forwards to the newest, so that no chain is longer than one hop. */
static int apply_move(struct index *index, struct record *master)
{
	struct key key = entry_key(master);
	uint8_t value[VALUE_MAX];
	struct entry entry;

	if (master->key == KEY_MOVED_MASTER)
		return take(index, TREE_LIVE, master, value, &entry);
	master->type = RECORD_FORWARD;
	index->stamps.at[index->stamps.count++] = (struct stamp){.serial = master->serial,
	                                                         .value = master->span,
	                                                         .index = master->index,
	                                                         .forward = 1};
	return tree_overwrite(&index->trees[TREE_LIVE], &key, value,
	                      entry_encode(master, NULL, 0, value));
}

/* Only a damaged log repeats a record or deletes one that is not there. */
static int forgive(int rc)
{
	return rc == -EEXIST || rc == -ENOENT ? 0 : rc;
}

/* Additions come first: a removal may hand a range of keys to a leaf that is not in memory. */
int index_apply(struct index *index, const struct txn *txn)
{
	uint64_t soiled = index->cache.soiled;
	int rc = 0;

	for (size_t i = 0; !rc && i < txn->puts.count; i++)
		rc = forgive(
			apply_put(index, &txn->puts.at[i].record, txn_data(txn, &txn->puts.at[i])));
	for (size_t i = 0; !rc && i < txn->deletes.count; i++)
		rc = forgive(apply_delete(index, &txn->deletes.at[i]));
	for (size_t i = 0; !rc && i < index->outdated.count; i++)
		rc = forgive(apply_move(index, &index->outdated.at[i]));
	index->changes += txn_changes(txn) + (index->cache.soiled - soiled) * CHANGES_PER_NODE;
	if (!rc)
		return 0;
	index->broken = true;
	return volume_fail(index->vol, rc, "cannot update the index");
}
