/* What a call does for its caller beside its transaction: holds, saves and sweeping. */
#include "segfs/fs/fs.h"
#include "segfs/object/sweep.h"

int call_leave(struct op *op, int rc)
{
	/* The change has been made. If sweeping fails, the next mount tries again. */
	if (!rc && op->unswept)
		sweep(op, op->unswept);
	return op_leave(op, rc);
}

int call_give(struct op *op, const struct inode *inode, unsigned flags, struct segfs_stat *st)
{
	if ((flags & SEGFS_HOLD) && op->at == SEGFS_NOW &&
	    counts_add(&op->engine->holds, inode->st.ino, 1))
		return -ENOMEM;
	if (st)
		*st = inode->st;
	return 0;
}

int call_begin_outside(struct op *op)
{
	return op->inside ? -EDEADLK : change_begin(op);
}

int call_begin_file(struct op *op, uint64_t ino, struct inode *inode)
{
	int rc = change_begin(op);

	if (!rc)
		rc = op_await(op, ino);
	return rc ? rc : inode_load_file(op, ino, inode);
}

int call_commit(struct op *op, const struct inode *inode, bool unsaved, enum purpose purpose)
{
	int rc = inode_store(op, inode);

	if (!rc && unsaved)
		rc = inode_unsave(op, inode->st.ino);
	if (!rc)
		rc = counts_reserve(&op->engine->holds);
	return rc ? rc : change_commit(op, purpose);
}

static int release(struct op *op, uint64_t ino)
{
	struct entry orphan;
	int rc = op_get(op, OBJECT_ORPHANS, ino, &orphan);

	if (!rc)
		op->unswept = ino;
	return rc == RETRY ? rc : 0;
}

int segfs_release(struct segfs *fs, uint64_t ino, uint64_t holds)
{
	struct engine *engine = &fs->engine;
	struct op op;
	int rc = op_enter(&op, engine, SEGFS_NOW);

	if (counts_get(&engine->holds, ino) < holds)
		return op_leave(&op, -EINVAL);
	if (!holds || counts_take(&engine->holds, ino, holds))
		return op_leave(&op, 0);
	while (rc == RETRY)
		rc = release(&op, ino);
	return call_leave(&op, rc);
}

static int save(struct op *op, uint64_t ino)
{
	const struct record mark = {.object = ino, .key = KEY_SAVE, .type = RECORD_SAVE};
	struct inode inode;
	struct entry old;
	/* Beginning may drop the lock. Its failure matters only if there is something to save. */
	int begun = change_begin(op), rc = inode_load(op, ino, &inode);

	if (rc || !S_ISREG(inode.st.mode))
		return rc;
	rc = op_get(op, ino, KEY_SAVE, &old);
	if (rc != -ENOENT)
		return rc;
	rc = begun ? begun : change_put(op, NULL, mark, NULL, 0);
	return rc ? rc : change_commit(op, PURPOSE_TIDY);
}

int segfs_save(struct segfs *fs, uint64_t ino)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = save(&op, ino);
	return op_leave(&op, rc);
}
