#include "segfs/object/sweep.h"

struct sweeping {
	uint64_t ino;
	uint64_t trim_tid, next; /* how far that trim has been swept */
	bool done;
	record_list records;
};

/* During a compound, other threads can still find the inode and take holds on it. */
static bool is_held(const struct op *op, uint64_t ino)
{
	return op->inside || counts_get(&op->engine->holds, ino) > 0;
}

/* All but the masters, which history needs, and the inode. */
static int collect_rest(struct op *op, uint64_t ino, record_list *records)
{
	records->count = 0;
	return op_collect(op, ino, 0, KEY_SAVE, CHANGE_DELETES_MAX, records);
}

static int delete_older(struct op *op, const record_list *records, uint64_t tid)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < records->count; i++)
		if (records->at[i].create < tid)
			rc = change_delete(op, &records->at[i]);
	return rc;
}

int sweep_abandon(struct op *op, const struct inode *inode)
{
	uint64_t ino = inode->st.ino;
	record_list records = {0};
	int rc;

	if (is_held(op, ino))
		return inode_store(op, inode);
	op->unswept = ino;
	rc = collect_rest(op, ino, &records);
	if (!rc && records.count == CHANGE_DELETES_MAX) {
		rc = inode_store(op, inode);
	} else if (!rc) {
		rc = delete_older(op, &records, TID_LIMIT);
		if (!rc)
			rc = change_delete(op, &inode->record);
		if (!rc && inode->trim.tid)
			rc = orphan_unlist(op, ino);
	}
	vec_free(&records);
	return rc;
}

/* The inode goes first, so that no view shows it with some of its records missing. */
static int reap(struct op *op, struct sweeping *sweeping, const struct inode *inode)
{
	bool last;
	int rc = collect_rest(op, sweeping->ino, &sweeping->records);

	last = sweeping->records.count < CHANGE_DELETES_MAX;
	if (!rc && inode)
		rc = change_delete(op, &inode->record);
	if (!rc)
		rc = delete_older(op, &sweeping->records, TID_LIMIT);
	if (!rc && last)
		rc = orphan_unlist(op, sweeping->ino);
	if (!rc)
		rc = change_commit(op, PURPOSE_DELETE);
	sweeping->done = !rc && last;
	return rc;
}

static int sweep_trim(struct op *op, struct sweeping *sweeping, struct inode *inode)
{
	const struct trim trim = inode->trim;
	record_list *records = &sweeping->records;
	uint64_t from = sweeping->trim_tid == trim.tid ? sweeping->next : trim.from;
	bool last, deleted;
	int rc = 0;

	records->count = 0;
	if (from < trim.to)
		rc = op_collect(op, sweeping->ino, from, trim.to - 1, CHANGE_DELETES_MAX, records);
	last = records->count < CHANGE_DELETES_MAX;
	if (!rc)
		rc = delete_older(op, records, trim.tid);
	if (rc)
		return rc;
	deleted = op->engine->txn.deletes.count > 0;
	if (last) {
		inode->trim = (struct trim){0};
		rc = inode_store(op, inode);
	}
	if (!rc)
		rc = change_commit(op, PURPOSE_DELETE);
	if (!rc && !last) {
		sweeping->trim_tid = trim.tid;
		sweeping->next = max64(records->at[records->count - 1].key, from + !deleted);
	}
	sweeping->done = !rc && last;
	return rc;
}

static int sweep_some(struct op *op, struct sweeping *sweeping)
{
	struct inode inode;
	int rc = change_begin(op);

	if (rc)
		return rc;
	rc = inode_load(op, sweeping->ino, &inode);
	if (rc)
		return rc == -ENOENT ? reap(op, sweeping, NULL) : rc;
	if (!inode.st.nlink && !is_held(op, sweeping->ino))
		return reap(op, sweeping, &inode);
	sweeping->done = !inode.trim.tid;
	return sweeping->done ? 0 : sweep_trim(op, sweeping, &inode);
}

int sweep(struct op *op, uint64_t ino)
{
	struct sweeping sweeping = {.ino = ino};
	int rc = 0;

	while (!sweeping.done && (!rc || rc == RETRY)) {
		rc = sweep_some(op, &sweeping);
		if (!rc)
			op_move_on(op);
	}
	vec_free(&sweeping.records);
	return rc;
}

int sweep_orphans(struct op *op)
{
	struct entry entry;
	uint64_t ino = 0;

	/* A slave's are swept by its master, and a compound's when it ends. */
	if (op->engine->replica.slave || op->engine->following || op->engine->compound.unfinished)
		return 0;
	for (;;) {
		int rc = op_next(op, OBJECT_ORPHANS, &ino, KEY_CONTENT_LAST, &entry);

		if (rc == RETRY)
			continue;
		if (rc)
			return rc == -ENOMEM ? rc : 0;
		if (object_counter(ino) >= FIRST_USER_COUNTER)
			rc = sweep(op, ino);
		if (rc == -ENOMEM)
			return rc;
		if (op->engine->vol.failed)
			return -EIO;
		ino++;
	}
}
