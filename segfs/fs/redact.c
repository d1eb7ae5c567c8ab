/* Keeping no history, and purging it. */
#include "segfs/fs/fs.h"
#include "segfs/object/path.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"
#include "segfs/repack/purge.h"

#define NAMES_MAX 256

static int rename_in_place(struct op *op, const struct inode *inode)
{
	struct key cursor = names_of(inode->st.ino, SEGFS_NOW);
	struct named named = {.found = true};
	struct name name;
	int rc;

	if (!S_ISDIR(inode->st.mode) && inode->st.nlink > NAMES_MAX)
		return -EMLINK;
	while (!(rc = path_next_name(op, &cursor, &named.entry))) {
		named.record = named.entry.record;
		rc = named_name(&named.entry, &name);
		if (!rc)
			rc = named_put_entry(op, &named, name, &inode->st);
		if (rc)
			return rc;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int switch_history(struct op *op, uint64_t ino, bool no_history)
{
	const struct record flag = {
		.object = OBJECT_SHARED, .key = SHARED_TRANSIENTS, .type = RECORD_SHARED};
	struct engine *engine = op->engine;
	struct inode inode;
	int rc = change_begin(op);

	if (!rc)
		rc = inode_load(op, ino, &inode);
	if (rc || inode.st.no_history == no_history)
		return rc;
	if (ino == SEGFS_ROOT || !inode.st.nlink)
		return ino == SEGFS_ROOT ? -EPERM : -ENOENT;
	/* Its orphan record says whether it keeps history. */
	if (inode.trim.tid) {
		rc = sweep(op, ino);
		return rc ? rc : RETRY;
	}
	inode.st.no_history = no_history;
	inode.switched = engine->txn.tid;
	rc = rename_in_place(op, &inode);
	if (!rc)
		rc = inode_store(op, &inode);
	if (!rc && !engine->has_transients)
		rc = change_put(op, NULL, flag, NULL, 0);
	if (!rc)
		rc = change_commit(op, PURPOSE_TIDY);
	engine->has_transients |= !rc;
	return rc;
}

int segfs_set_no_history(struct segfs *fs, uint64_t ino, bool no_history)
{
	struct op op;
	int rc;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, switch_history(&op, ino, no_history));
	return op_leave(&op, rc);
}

static int note_purging(struct op *op, bool purging)
{
	int rc = change_begin(op);

	if (!rc)
		rc = setting_put(op, LOCAL_PURGING, purging);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int purge(struct segfs *fs, const struct segfs_link *links, size_t count,
                 const struct segfs_progress *progress, struct segfs_purge_result *result)
{
	uint64_t resumed = 0;
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, &fs->cleaner, progress);
	PERSIST(rc, setting_get(&tidy.op, LOCAL_PURGING, &resumed));
	if (!rc && count && fs->engine.replica.slave)
		rc = -EROFS;
	result->resumed = resumed;
	if (!rc && count)
		PERSIST(rc, note_purging(&tidy.op, true));
	if (!rc)
		rc = purge_links(&tidy, links, count, result);
	if (!rc)
		rc = scour(&tidy, result);
	if (!rc && (count || resumed))
		PERSIST(rc, note_purging(&tidy.op, false));
	return tidy_end(&tidy, rc);
}

/* Beside a transaction of the caller's, it would erase what undoing that needs. */
int segfs_purge(struct segfs *fs, const struct segfs_link *links, size_t count,
                const struct segfs_progress *progress, struct segfs_purge_result *result)
{
	struct engine *engine = &fs->engine;
	struct op op;
	int rc;

	*result = (struct segfs_purge_result){0};
	op_enter(&op, engine, SEGFS_NOW);
	if (op.inside)
		return op_leave(&op, -EDEADLK);
	op_await_all(&op);
	engine->compound.barred++;
	rc = purge(fs, links, count, progress, result);
	engine->compound.barred--;
	pthread_cond_broadcast(&engine->unclaimed);
	return op_leave(&op, rc);
}
