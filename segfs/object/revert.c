#include "segfs/object/revert.h"

#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/object/fate.h"
#include "segfs/object/path.h"

static int copy_record(struct revert *revert, const struct entry *then)
{
	struct record copy = {.object = then->record.object,
	                      .key = then->record.key,
	                      .span = then->record.span,
	                      .type = then->record.type,
	                      .flags = then->record.flags};
	const uint8_t *data = NULL;
	size_t len = 0;
	int rc = then->record.data_length ? op_fetch(revert->op, then, &data, &len) : 0;

	if (rc || !revert->dry)
		return rc ? rc : change_put(revert->op, NULL, copy, data, len);
	/* The index keeps room for twice its size. */
	revert->cost +=
		record_cost(&then->record) + 2 * min64(len, INLINE_MAX) + REVERT_RECORD_COST;
	return 0;
}

/* The fate of the record with this key: of the inode that it leads to, if it is a name. */
static int fate_of_record(struct revert *revert, const struct record *record, bool of_then)
{
	struct inode inode;
	int fate;

	if (record->type == RECORD_ORPHAN && engine_redacts(revert->op->engine)) {
		fate = fate_of(revert->op, revert->target, record->key, &inode);
		return fate == FATE_GONE ? FATE_THEN : fate;
	}
	fate = fate_of(revert->op, revert->target, record->object, &inode);
	if (fate < 0 || record->type != RECORD_ENTRY || !engine_redacts(revert->op->engine) ||
	    (fate == FATE_GONE && of_then))
		return fate;
	return fate_of(revert->op, revert->target, record->span, &inode);
}

/* 1 if there is such a record, and it takes part in the rollback; 2 if it is one that is kept. */
static int find_side(struct revert *revert, uint64_t at, uint64_t object, uint64_t key,
                     struct entry *entry)
{
	struct op *op = revert->op;
	int rc = index_get(&op->engine->index, &op->pins, at, object, key, entry);

	if (!rc)
		rc = fate_of_record(revert, &entry->record, at != SEGFS_NOW);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;
	if (at != SEGFS_NOW)
		return rc == FATE_THEN;
	return rc == FATE_KEEP ? 2 : 1;
}

static int key_step(struct revert *revert, uint64_t object, uint64_t key, bool dead)
{
	struct op *op = revert->op;
	struct entry then = {0}, now = {0};
	int had, has, rc = revert->dry ? 0 : change_begin(op);

	had = rc ? rc : find_side(revert, revert->target, object, key, &then);
	has = had < 0 ? had : find_side(revert, SEGFS_NOW, object, key, &now);
	if (has < 0)
		return has;
	if (has == 2 && had) {
		revert->culprit = now.record.span;
		return -EBUSY;
	}
	if (has == 2 || (has && (now.record.create == op->engine->pending ||
	                         (had && now.record.create == then.record.create))))
		return 0;
	/* A key that has a record at both times comes up twice, and is counted once. */
	if (revert->dry && had && !dead)
		return 0;
	revert->cost += REVERT_RECORD_COST / 2;
	if (has && !revert->dry)
		rc = change_delete(op, &now.record);
	if (!rc && had)
		rc = copy_record(revert, &then);
	return rc || revert->dry ? rc : change_commit(op, PURPOSE_REPAIR);
}

int revert_key(struct revert *revert, uint64_t object, uint64_t key, bool dead)
{
	int rc;

	PERSIST(rc, key_step(revert, object, key, dead));
	return rc;
}

/* Makes the inode's counts agree with the names that there are now. */
static int recount(struct op *op, struct segfs_stat *st)
{
	struct key cursor = names_of(st->ino, SEGFS_NOW);
	bool dir = S_ISDIR(st->mode);
	uint64_t count = 0, subdirs = 0;
	struct entry entry;
	int rc = 0;

	for (uint64_t key = 0; !rc; key++) {
		PERSIST(rc, dir ? op_next(op, st->ino, &key, KEY_CONTENT_LAST, &entry)
		                : path_next_name(op, &cursor, &entry));
		count += !rc;
		subdirs += !rc && entry.data_length && S_ISDIR(named_file_type(&entry));
		op_move_on(op);
	}
	if (dir)
		st->size = count;
	if (st->nlink)
		st->nlink = (uint32_t)min64(dir ? 2 + subdirs : count, SEGFS_LINK_MAX);
	return rc == -ENOENT ? 0 : rc;
}

static int store_step(struct op *op, struct inode *inode)
{
	struct inode now = {0};
	int rc = change_begin(op);

	if (!rc)
		rc = inode_load(op, inode->st.ino, &now);
	if ((rc && rc != -ENOENT) || now.record.create == op->engine->pending)
		return rc;
	inode->record = now.record;
	inode->stored = now.stored;
	rc = inode_put(op, inode);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int revert_inode(struct revert *revert, uint64_t ino, bool dead)
{
	struct op *op = revert->op;
	struct inode inode;
	int rc = 0, fate;

	if (!engine_redacts(op->engine))
		return revert_key(revert, ino, KEY_INODE, dead);
	if (revert->dry) {
		PERSIST(rc, fate_check_directory(op, revert->target, ino, &revert->culprit));
		revert->cost += REVERT_RECORD_COST;
	}
	PERSIST(fate, fate_of(op, revert->target, ino, &inode));
	if (rc || fate < 0)
		return rc ? rc : fate;
	if (fate == FATE_GONE || revert->dry)
		return revert_key(revert, ino, KEY_INODE, dead);
	if (fate == FATE_KEEP)
		PERSIST(rc, inode_load(op, ino, &inode));
	if (!rc)
		rc = recount(op, &inode.st);
	if (!rc)
		PERSIST(rc, store_step(op, &inode));
	return rc;
}

static int load_windows(struct revert *revert, uint64_t ino, uint64_t start)
{
	const struct inode untrimmed = {.st.ino = ino};
	struct op *op = revert->op;
	struct inode inode;
	int rc = fate_of(op, revert->target, ino, &inode);

	revert->then.records.count = revert->then.fragments.count = revert->now.records.count = 0;
	if (rc < 0 || rc == FATE_KEEP)
		return rc < 0 ? rc : 0;
	op->at = revert->target;
	rc = rc == FATE_THEN ? window_load(op, &inode, start, &revert->then) : 0;
	op->at = SEGFS_NOW;
	return rc ? rc : window_load(op, &untrimmed, start, &revert->now);
}

/* The record that the patch is all of; or NULL. */
static const struct record *whole_source(const struct window *window, const struct patch *patch)
{
	for (size_t i = 0; i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];
		const struct record *record = &window->records.at[fragment->source];

		if (fragment->from == patch->from && fragment->to == patch->to &&
		    record->key == patch->from && record->span == patch->to - patch->from &&
		    record->create > window->horizon)
			return record;
	}
	return NULL;
}

static int plan_patches(struct revert *revert)
{
	const struct window *then = &revert->then;
	struct patch *last = NULL;

	if (vec_reserve(&revert->patches, then->fragments.count))
		return -ENOMEM;
	for (size_t i = 0; i < then->fragments.count; i++) {
		const struct fragment *fragment = &then->fragments.at[i];

		if (!fragment_is_data(then, fragment))
			continue;
		if (!last || last->to != fragment->from) {
			last = &revert->patches.at[revert->patches.count++];
			*last = (struct patch){.from = fragment->from};
		}
		last->to = fragment->to;
	}
	return 0;
}

static int copy_whole(struct revert *revert, const struct record *record, struct patch *patch)
{
	struct engine *engine = revert->op->engine;
	int rc = log_make_readable(&engine->log, record);

	if (rc)
		return rc;
	pthread_mutex_unlock(&engine->lock);
	rc = payload_copy(&engine->vol, record, &patch->payload);
	pthread_mutex_lock(&engine->lock);
	if (rc)
		payload_free(&patch->payload);
	return rc && rc != -ENOMEM ? -EIO : rc;
}

static int fill_patch(struct revert *revert, uint64_t ino, struct patch *patch)
{
	const struct record *whole = whole_source(&revert->then, patch);
	int rc;

	if (revert->dry) {
		revert->cost +=
			REVERT_RECORD_COST +
			(whole ? whole->data_length : (patch->to - patch->from) * 129 / 128);
		return 0;
	}
	PERSIST(rc, whole ? copy_whole(revert, whole, patch)
	                  : gather_encode(revert->op, &revert->then, patch->from, patch->to,
	                                  &patch->payload));
	if (rc != -EIO || revert->op->engine->vol.failed)
		return rc;
	env_report(&revert->op->engine->vol.env,
	           "inode %" PRIu64 " is rolled back to damaged data; run segfs scrub", ino);
	return 0;
}

/* Deletes the live records newer than `kept`, and adds the patches. */
static int replace(struct revert *revert, uint64_t ino, uint64_t kept)
{
	struct op *op = revert->op;
	struct txn *txn = &op->engine->txn;
	int rc = change_begin(op);

	for (size_t i = 0; !rc && i < revert->now.records.count; i++)
		if (revert->now.records.at[i].create > kept)
			rc = change_delete(op, &revert->now.records.at[i]);
	for (size_t i = 0; !rc && i < revert->patches.count; i++) {
		struct patch *patch = &revert->patches.at[i];
		struct record extent = {.object = ino,
		                        .key = patch->from,
		                        .span = patch->to - patch->from,
		                        .type = RECORD_EXTENT,
		                        .flags = RECORD_BURIES};

		extent.flags |= patch->payload.bytes ? 0 : RECORD_LOST;
		rc = patch->payload.bytes ? txn_put_payload(txn, extent, &patch->payload)
		                          : txn_put(txn, extent, NULL, 0);
	}
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static bool is_overlaid(const struct record *old, const record_list *records, uint64_t since)
{
	for (size_t i = 0; i < records->count && records->at[i].create > since; i++)
		if (records->at[i].key < old->key + old->span &&
		    old->key < records->at[i].key + records->at[i].span)
			return true;
	return false;
}

/* Records with one TID cannot overlap, so if any must come back, all are written afresh. */
int revert_window(struct revert *revert, uint64_t ino, uint64_t start, bool dead)
{
	const record_list *then = &revert->then.records, *now = &revert->now.records;
	bool afresh = false, returning = false;
	int rc;

	PERSIST(rc, load_windows(revert, ino, start));
	if (rc || (now->count && now->at[0].create == revert->op->engine->pending))
		return rc;
	for (size_t i = 0; i < then->count; i++) {
		returning |= then->at[i].deleted != 0;
		/* Repacking counts on bytes never showing again once they have been hidden. */
		afresh |= returning || is_overlaid(&then->at[i], now, revert->target);
	}
	if (revert->dry && returning && !dead)
		return 0;
	if (afresh)
		rc = plan_patches(revert);
	for (size_t i = 0; !rc && i < revert->patches.count; i++)
		rc = fill_patch(revert, ino, &revert->patches.at[i]);
	if (revert->dry)
		revert->cost += now->count * REVERT_RECORD_COST;
	else if (!rc)
		PERSIST(rc, replace(revert, ino, afresh ? 0 : revert->target));
	while (revert->patches.count)
		payload_free(&revert->patches.at[--revert->patches.count].payload);
	return rc;
}

void revert_free(struct revert *revert)
{
	window_free(&revert->then);
	window_free(&revert->now);
	vec_free(&revert->patches);
}
