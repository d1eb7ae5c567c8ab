/* Renaming and exchanging names. */
#include "segfs/fs/place.h"

struct renaming {
	uint64_t from_dir, to_dir;
	const char *from_name, *to_name;
	unsigned flags;
	struct inode dirs[2];
	struct place from, to;
};

/* -EINVAL if `dir` is the moved inode or lies under it. */
static int check_outside(struct op *op, const struct inode *moved, const struct inode *dir)
{
	uint64_t left = op->engine->index.totals.inodes;
	struct inode above = *dir;

	if (!S_ISDIR(moved->st.mode) || moved->st.parent == dir->st.ino)
		return 0;
	while (above.st.ino != moved->st.ino) {
		int rc;

		if (above.st.ino == SEGFS_ROOT)
			return 0;
		rc = left-- ? inode_load_directory(op, above.st.parent, &above) : -EIO;
		if (rc)
			return rc == -ENOENT || rc == -ENOTDIR ? -EIO : rc;
	}
	return -EINVAL;
}

static int find_both(struct op *op, struct renaming *renaming)
{
	struct place *from = &renaming->from, *to = &renaming->to;
	struct inode *to_dir = &renaming->dirs[renaming->to_dir != renaming->from_dir];
	int rc = place_find(op, renaming->from_dir, renaming->from_name, &renaming->dirs[0], from);

	if (!rc)
		rc = place_find(op, renaming->to_dir, renaming->to_name, to_dir, to);
	if (!rc)
		rc = place_load_child(op, from);
	if (!rc && (to->named.found || (renaming->flags & SEGFS_RENAME_EXCHANGE)))
		rc = place_load_child(op, to);
	if (!rc && to->named.found && (renaming->flags & SEGFS_RENAME_NOREPLACE))
		rc = -EEXIST;
	return rc ? rc : check_outside(op, &from->child, to->dir);
}

static int exchange(struct op *op, struct place *from, struct place *to)
{
	int rc = check_outside(op, &to->child, from->dir);

	if (!rc)
		rc = place_set(op, from, &to->child);
	return rc ? rc : inode_store(op, &to->child);
}

static int vacate(struct op *op, struct place *from, struct place *to)
{
	int rc = place_set(op, from, NULL);

	if (rc || !to->named.found)
		return rc;
	if (S_ISDIR(from->child.st.mode) != S_ISDIR(to->child.st.mode))
		return S_ISDIR(to->child.st.mode) ? -EISDIR : -ENOTDIR;
	return place_drop_child(op, to);
}

static int rename_step(struct op *op, struct renaming *renaming)
{
	struct place *from = &renaming->from, *to = &renaming->to;
	int rc = change_begin(op);

	if (!rc)
		rc = find_both(op, renaming);
	if (rc || (to->named.found && to->child.st.ino == from->child.st.ino))
		return rc;
	rc = renaming->flags & SEGFS_RENAME_EXCHANGE ? exchange(op, from, to)
	                                             : vacate(op, from, to);
	if (!rc)
		rc = place_set(op, to, &from->child);
	if (!rc)
		rc = inode_store(op, &from->child);
	if (!rc && from->dir != to->dir)
		rc = inode_store(op, from->dir);
	return rc ? rc : call_commit(op, to->dir, false, PURPOSE_TIDY);
}

int segfs_rename(struct segfs *fs, uint64_t from_dir, const char *from_name, uint64_t to_dir,
                 const char *to_name, unsigned flags)
{
	struct renaming renaming = {.from_dir = from_dir,
	                            .to_dir = to_dir,
	                            .from_name = from_name,
	                            .to_name = to_name,
	                            .flags = flags};
	struct op op;
	int rc;

	if (flags && flags != SEGFS_RENAME_NOREPLACE && flags != SEGFS_RENAME_EXCHANGE)
		return -EINVAL;
	rc = op_enter(&op, &fs->engine, SEGFS_NOW);
	while (rc == RETRY)
		rc = rename_step(&op, &renaming);
	return call_leave(&op, rc);
}
