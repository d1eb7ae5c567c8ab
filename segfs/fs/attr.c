/* An inode's attributes, its size among them. */
#include "segfs/fs/acl.h"
#include "segfs/object/cut.h"

static int getattr(struct op *op, uint64_t ino, unsigned flags, struct segfs_stat *st)
{
	struct inode inode;
	int rc = inode_load(op, ino, &inode);

	return rc ? rc : call_give(op, &inode, flags, st);
}

int segfs_getattr(struct segfs *fs, uint64_t at, uint64_t ino, unsigned flags,
                  struct segfs_stat *st)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = getattr(&op, ino, flags, st);
	return op_leave(&op, rc);
}

static void assign(const struct op *op, unsigned mask, const struct segfs_stat *values,
                   struct segfs_stat *st)
{
	if (mask & SEGFS_SET_MODE)
		st->mode = (st->mode & S_IFMT) | (values->mode & ALLPERMS);
	if (mask & SEGFS_SET_UID)
		st->uid = values->uid;
	if (mask & SEGFS_SET_GID)
		st->gid = values->gid;
	if (mask & SEGFS_SET_SIZE)
		st->size = values->size;
	if (!(mask & SEGFS_SET_KEEP_TIMES)) {
		st->ctime = op->now;
		if (mask & SEGFS_SET_SIZE)
			st->mtime = op->now;
	}
	if (mask & SEGFS_SET_ATIME)
		st->atime = values->atime;
	if (mask & SEGFS_SET_MTIME)
		st->mtime = values->mtime;
	if (mask & SEGFS_SET_CTIME)
		st->ctime = values->ctime;
}

static int setattr(struct op *op, struct cut *cut, struct inode *inode, uint64_t ino, unsigned mask,
                   const struct segfs_stat *values)
{
	uint64_t old_size;
	int rc;

	if (mask & SEGFS_SET_SIZE) {
		rc = call_begin_file(op, ino, inode);
		if (!rc)
			rc = cut_plan(op, cut, inode, values->size, UINT64_MAX);
	} else {
		rc = change_begin(op);
		if (!rc)
			rc = inode_load(op, ino, inode);
	}
	if (rc)
		return rc;
	old_size = inode->st.size;
	assign(op, mask, values, &inode->st);
	if ((inode->st.mode ^ inode->record.span) & ACCESSPERMS)
		rc = acl_follow_mode(op, inode);
	if (rc)
		return rc;
	return call_commit(op, inode, inode->st.size != old_size,
	                   inode->st.size < old_size ? PURPOSE_DELETE : PURPOSE_TIDY);
}

int segfs_setattr(struct segfs *fs, uint64_t ino, unsigned mask, const struct segfs_stat *values,
                  struct segfs_stat *st)
{
	struct cut cut = {0};
	struct inode inode;
	struct op op;
	int rc;

	if (((mask & SEGFS_SET_ATIME) && values->atime.nsec >= NSEC_PER_SEC) ||
	    ((mask & SEGFS_SET_MTIME) && values->mtime.nsec >= NSEC_PER_SEC) ||
	    ((mask & SEGFS_SET_CTIME) && values->ctime.nsec >= NSEC_PER_SEC))
		return -EINVAL;
	if ((mask & SEGFS_SET_SIZE) && values->size > SEGFS_FILE_SIZE_MAX)
		return -EFBIG;
	rc = op_enter(&op, &fs->engine, SEGFS_NOW);
	while (rc == RETRY) {
		rc = setattr(&op, &cut, &inode, ino, mask, values);
		if (!rc && st)
			*st = inode.st;
	}
	cut_free(&cut);
	return call_leave(&op, rc);
}

static int allocate(struct op *op, struct cut *cut, uint64_t ino, uint64_t from, uint64_t to,
                    unsigned flags)
{
	bool punch = flags & SEGFS_ALLOCATE_PUNCH, grows;
	struct inode inode;
	int rc = call_begin_file(op, ino, &inode);

	if (rc)
		return rc;
	grows = !(flags & SEGFS_ALLOCATE_KEEP_SIZE) && to > inode.st.size;
	if (punch)
		rc = cut_plan(op, cut, &inode, from, to);
	/* The range needs at least what the file's data could not cover. */
	else if (excess(to - from, from < inode.st.size ? inode.st.data_bytes : 0) >
	         space_attainable(op->engine))
		rc = -ENOSPC;
	if (rc || (!punch && !grows))
		return rc;
	if (grows)
		inode.st.size = to;
	if (!(flags & SEGFS_ALLOCATE_KEEP_TIMES))
		touch(op, &inode);
	return call_commit(op, &inode, true, grows ? PURPOSE_GROW : PURPOSE_DELETE);
}

int segfs_allocate(struct segfs *fs, uint64_t ino, uint64_t offset, uint64_t len, unsigned flags)
{
	struct cut cut = {0};
	struct op op;
	int rc;

	if (!len)
		return -EINVAL;
	if (offset > SEGFS_FILE_SIZE_MAX || len > SEGFS_FILE_SIZE_MAX - offset)
		return -EFBIG;
	rc = op_enter(&op, &fs->engine, SEGFS_NOW);
	while (rc == RETRY)
		rc = allocate(&op, &cut, ino, offset, offset + len, flags);
	cut_free(&cut);
	return call_leave(&op, rc);
}
