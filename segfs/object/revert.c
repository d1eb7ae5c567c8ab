#include "segfs/object/revert.h"

#include <inttypes.h>

#include "segfs/base/env.h"

/* 1 if the object is to be as it was. One that had no name is not worth bringing back. */
static int load_then(struct revert *revert, uint64_t object, struct inode *inode)
{
	struct op *op = revert->op;
	int rc;

	*inode = (struct inode){.st.ino = object};
	if (!object_has_inode(object))
		return 1;
	op->at = revert->target;
	rc = inode_load(op, object, inode);
	op->at = SEGFS_NOW;
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return inode->st.nlink || !inode->record.deleted;
}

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

static int key_step(struct revert *revert, uint64_t object, uint64_t key)
{
	struct op *op = revert->op;
	struct index *index = &op->engine->index;
	struct entry then, now;
	struct inode inode;
	int had, has, rc = revert->dry ? 0 : change_begin(op);

	had = rc ? rc : load_then(revert, object, &inode);
	if (had < 0)
		return had;
	had = had ? index_get(index, &op->pins, revert->target, object, key, &then) : -ENOENT;
	if (had && had != -ENOENT)
		return had;
	has = index_get(index, &op->pins, SEGFS_NOW, object, key, &now);
	if (has && has != -ENOENT)
		return has;
	if (!has && (now.record.create == op->engine->pending ||
	             (!had && now.record.create == then.record.create)))
		return 0;
	if (!has && !revert->dry)
		rc = change_delete(op, &now.record);
	if (!rc && !had)
		rc = copy_record(revert, &then);
	return rc || revert->dry ? rc : change_commit(op, PURPOSE_REPAIR);
}

int revert_key(struct revert *revert, uint64_t object, uint64_t key)
{
	int rc;

	PERSIST(rc, key_step(revert, object, key));
	return rc;
}

static int load_windows(struct revert *revert, uint64_t ino, uint64_t start)
{
	const struct inode untrimmed = {.st.ino = ino};
	struct op *op = revert->op;
	struct inode inode;
	int rc = load_then(revert, ino, &inode);

	revert->then.records.count = revert->then.fragments.count = 0;
	op->at = revert->target;
	if (rc > 0)
		rc = window_load(op, &inode, start, &revert->then);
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
int revert_window(struct revert *revert, uint64_t ino, uint64_t start, bool for_dead)
{
	const record_list *then = &revert->then.records, *now = &revert->now.records;
	bool afresh = false, dead = false;
	int rc;

	PERSIST(rc, load_windows(revert, ino, start));
	if (rc || (now->count && now->at[0].create == revert->op->engine->pending))
		return rc;
	for (size_t i = 0; i < then->count; i++) {
		dead |= then->at[i].deleted != 0;
		/* Repacking counts on bytes never showing again once they have been hidden. */
		afresh |= dead || is_overlaid(&then->at[i], now, revert->target);
	}
	if (revert->dry && dead && !for_dead)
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
