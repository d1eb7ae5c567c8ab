#include "segfs/object/transient.h"

#include "segfs/index/changes.h"
#include "segfs/object/inode.h"

/* The TID since which the object had kept no history, as of `at`; or 0. */
static int find_switch(struct op *op, uint64_t at, uint64_t object, uint64_t *since)
{
	struct index *index = &op->engine->index;
	struct inode inode;
	struct entry entry;
	int rc = index_get(index, &op->pins, at, object, KEY_INODE, &entry);

	if (!rc)
		rc = inode_decode(&entry, &inode);
	*since = !rc && inode.st.no_history ? inode.switched : 0;
	/* The inode of a large file goes before its extents. */
	if (rc == -ENOENT &&
	    !(rc = index_get(index, &op->pins, at, OBJECT_ORPHANS, object, &entry)))
		*since = entry.record.span;
	return rc == -ENOENT || rc == -EIO ? 0 : rc;
}

/* A name goes with the inode that it leads to, and not with its directory. */
static bool goes_with_its_object(const struct record *record)
{
	return record->type != RECORD_INODE && record->type != RECORD_ENTRY &&
	       object_has_inode(record->object);
}

static uint64_t backdated(const struct record *dead, uint64_t since)
{
	bool transient = (dead->flags & RECORD_TRANSIENT) ||
	                 (since && dead->create >= since && goes_with_its_object(dead));

	return transient ? dead->create : dead->deleted;
}

int transients_erase(struct op *op)
{
	struct engine *engine = op->engine;
	struct txn *txn = &engine->txn;
	uint64_t object = 0, since = 0;

	/* During a rollback or a compound, and on a slave, others are reading the present as a
	 * past. */
	if (!engine->has_transients || engine->pending || engine->replica.slave ||
	    !LIST_EMPTY(&engine->watches))
		return 0;
	for (size_t i = 0; i < txn->deletes.count; i++) {
		struct record *doomed = &txn->deletes.at[i];

		if (doomed->deleted != txn->tid)
			continue;
		if (goes_with_its_object(doomed) && doomed->object != object) {
			int rc = find_switch(op, SEGFS_NOW, doomed->object, &since);

			if (rc)
				return rc;
			object = doomed->object;
		}
		doomed->deleted = backdated(doomed, since);
		if (doomed->deleted != txn->tid)
			engine->erased_tid = txn->tid;
	}
	return 0;
}

struct settling {
	struct tid_range range; /* of the deletions */
	record_list records;    /* each with the TID that it should have */
	uint64_t object;
	record_list keepers; /* those of its inode records that keep history */
};

/* A sender may have started since the record was chosen. */
static uint64_t settle_limit(const struct engine *engine)
{
	uint64_t limit = engine_tid(engine);
	const struct watch *watch;

	LIST_FOREACH (watch, &engine->watches, link)
		if (!watch->stale)
			limit = min64(limit, watch->since);
	return limit;
}

static int backdate(struct op *op, const struct settling *settling)
{
	struct engine *engine = op->engine;
	int rc = change_begin(op);

	for (size_t i = 0; !rc && i < settling->records.count; i++)
		rc = txn_delete_at(&engine->txn, &settling->records.at[i],
		                   settling->records.at[i].deleted);
	if (rc || settling->range.latest > settle_limit(engine))
		return rc ? rc : -ECANCELED;
	if (settling->records.count)
		engine->erased_tid = max64(engine->erased_tid, settling->range.latest);
	return change_commit(op, PURPOSE_DELETE);
}

/* As far back as the first that is older than the range. */
static int list_keepers(struct op *op, struct settling *settling, uint64_t object)
{
	struct entry entry;
	int rc = 0;

	settling->object = object;
	settling->keepers.count = 0;
	for (uint64_t at = settling->range.latest; !rc; at = entry.record.create - 1) {
		PERSIST(rc,
		        index_last(&op->engine->index, &op->pins, at, object, KEY_INODE, &entry));
		if (rc)
			break;
		if (entry.record.flags & RECORD_TRANSIENT)
			continue;
		rc = vec_push(&settling->keepers, entry.record);
		if (entry.record.create < settling->range.earliest)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

/*
 * A source can state any switch TID, and must not erase by that what a slave has shown. So it
 * does not count for a record that some kept TID sees with an inode that kept history.
 */
static int doubt_switch(struct op *op, struct settling *settling, const struct record *dead,
                        uint64_t *since)
{
	int rc = settling->object == dead->object ? 0 : list_keepers(op, settling, dead->object);

	for (size_t i = 0; i < settling->keepers.count; i++) {
		const struct record *keeper = &settling->keepers.at[i];
		/* An inferred deletion is put at the end of its gap, however early it was. */
		uint64_t together =
			gaps_skip(&op->engine->gaps, max64(keeper->create, dead->create));

		if (together < dead->deleted && together <= record_last_seen(keeper))
			*since = 0;
	}
	return rc;
}

/* A slave may have had to infer a deletion, and so be left with a record whose inode is erased. */
static int has_no_inode(struct op *op, const struct record *dead)
{
	struct entry inode;
	int rc = index_last(&op->engine->index, &op->pins, dead->deleted - 1, dead->object,
	                    KEY_INODE, &inode);

	if (rc)
		return rc == -ENOENT ? 1 : rc == -EIO ? 0 : rc;
	return inode.record.deleted &&
	       inode.record.deleted <= gaps_skip(&op->engine->gaps, dead->create);
}

static int consider(struct op *op, struct settling *settling, struct record dead)
{
	uint64_t since = 0, real = dead.deleted;
	int rc = 0;

	if (real < settling->range.earliest || real > settling->range.latest)
		return 0;
	if (goes_with_its_object(&dead))
		PERSIST(rc, find_switch(op, real - 1, dead.object, &since));
	if (!rc && since && op->engine->replica.slave)
		rc = doubt_switch(op, settling, &dead, &since);
	if (!rc && !since && goes_with_its_object(&dead) && op->engine->replica.slave)
		PERSIST(rc, has_no_inode(op, &dead));
	if (rc == 1) {
		since = dead.create;
		rc = 0;
	}
	dead.deleted = backdated(&dead, since);
	return rc || dead.deleted == real ? rc : vec_push(&settling->records, dead);
}

/* An object's inode has its last key, and orphans come last of all: the rest is judged by them. */
static int settle_objects(struct op *op, struct settling *settling, bool orphans)
{
	struct key next = {orphans ? OBJECT_ORPHANS : 0, 0, 0};
	bool done = false;
	int rc = 0;

	while (!rc && !done) {
		struct entry entry;

		rc = changes_next_dead(&op->engine->index, &op->pins, &next, settling->range,
		                       &entry);
		done = rc == -ENOENT || (!rc && orphans && entry.record.object != OBJECT_ORPHANS);
		if (done)
			rc = 0;
		else if (!rc && record_is_of_tree(&entry.record) &&
		         (entry.record.object == OBJECT_ORPHANS) == orphans)
			rc = consider(op, settling, entry.record);
		if (!rc && settling->records.count >= (done ? 1 : CHANGE_DELETES_MAX)) {
			PERSIST(rc, backdate(op, settling));
			settling->records.count = 0;
		}
	}
	return rc;
}

int transients_settle(struct op *op)
{
	struct engine *engine = op->engine;
	struct settling settling = {.range = {engine->settled_tid + 1, settle_limit(engine)}};
	int rc = 0;

	/* A sender would have to wait for a compound, which does this itself when it ends. */
	if (engine->read_only || engine->compound.unfinished ||
	    settling.range.earliest > settling.range.latest)
		return 0;
	op->mirroring = true;
	if (engine->has_transients)
		rc = settle_objects(op, &settling, false);
	if (engine->has_transients && !rc)
		rc = settle_objects(op, &settling, true);
	if (!rc)
		engine->settled_tid = max64(engine->settled_tid, settling.range.latest);
	vec_free(&settling.records);
	vec_free(&settling.keepers);
	return rc;
}
