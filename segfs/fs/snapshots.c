/* Named snapshots: a small record each, which keeps a TID from being pruned. */
#include "segfs/fs/fs.h"

static int find(struct op *op, const char *name, struct named *named)
{
	int rc = name_check(name_of(name));

	return rc ? rc : named_find(op, OBJECT_SNAPSHOTS, RECORD_SNAPSHOT, name_of(name), named);
}

static int create(struct op *op, const char *name, uint64_t at, uint64_t *tid)
{
	struct named named;
	int rc = call_begin_outside(op);

	if (!rc)
		rc = engine_has_tid(op->engine, at) ? find(op, name, &named) : -ERANGE;
	if (!rc && !engine_tid(op->engine))
		rc = -ERANGE;
	if (rc || named.found)
		return rc ? rc : -EEXIST;
	*tid = at == SEGFS_NOW ? engine_tid(op->engine) : at;
	engine_note_snapshots(op->engine);
	rc = named_put_snapshot(op, &named, name_of(name), *tid, 0);
	if (at != SEGFS_NOW)
		pthread_cond_signal(&op->engine->tidy_due);
	return rc ? rc : change_commit(op, PURPOSE_TIDY);
}

int segfs_snapshot_create(struct segfs *fs, const char *name, uint64_t at, uint64_t *tid)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = create(&op, name, at, tid);
	return op_leave(&op, rc);
}

static int drop(struct op *op, const char *name)
{
	struct named named;
	int rc = call_begin_outside(op);

	if (!rc)
		rc = find(op, name, &named);
	engine_note_snapshots(op->engine);
	if (!rc)
		rc = named.found ? change_delete(op, &named.record) : -ENOENT;
	pthread_cond_signal(&op->engine->tidy_due);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int segfs_snapshot_delete(struct segfs *fs, const char *name)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = drop(&op, name);
	return op_leave(&op, rc);
}

static int describe(const struct entry *entry, struct segfs_snapshot *snapshot)
{
	struct name name;

	if (entry->record.type != RECORD_SNAPSHOT || named_name(entry, &name) || name_check(name))
		return -EIO;
	snapshot->tid = entry->record.span;
	snapshot->created = named_snapshot_created(entry);
	if (!snapshot->created)
		snapshot->created = entry->record.create;
	snapshot->next = entry->record.key + 1;
	memcpy(snapshot->name, name.bytes, name.length);
	snapshot->name[name.length] = '\0';
	return 0;
}

/* A slave learns of a snapshot before it has its TID whole. */
static bool has_come(const struct engine *engine, const struct entry *entry)
{
	return !engine->replica.slave || entry->record.span <= engine->replica.shown;
}

int segfs_snapshot_find(struct segfs *fs, const char *name, struct segfs_snapshot *snapshot)
{
	struct named named = {0};
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = find(&op, name, &named);
	if (!rc)
		rc = named.found && has_come(&fs->engine, &named.entry)
		             ? describe(&named.entry, snapshot)
		             : -ENOENT;
	return op_leave(&op, rc);
}

int segfs_snapshot_next(struct segfs *fs, uint64_t cookie, struct segfs_snapshot *snapshot)
{
	struct entry entry = {0};
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY) {
		rc = op_next(&op, OBJECT_SNAPSHOTS, &cookie, KEY_CONTENT_LAST - 1, &entry);
		if (!rc && !has_come(&fs->engine, &entry)) {
			cookie++;
			rc = RETRY;
		}
	}
	return op_leave(&op, rc ? rc : describe(&entry, snapshot));
}
