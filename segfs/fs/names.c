/* Making and removing names. */
#include "segfs/fs/acl.h"
#include "segfs/fs/place.h"

static int find_free(struct op *op, uint64_t ino, const char *name, struct inode *dir,
                     struct place *place)
{
	int rc = change_begin(op);

	if (!rc)
		rc = place_find(op, ino, name, dir, place);
	return rc || !place->named.found ? rc : -EEXIST;
}

static int make_inode(struct op *op, const struct inode *dir, const struct segfs_new *what,
                      struct inode *inode)
{
	struct record target = {.key = KEY_SYMLINK, .type = RECORD_SYMLINK};
	struct segfs_stat *st = &inode->st;
	int rc;

	*inode = (struct inode){0};
	st->mode = what->mode;
	st->nlink = S_ISDIR(what->mode) ? 2 : 1;
	st->uid = what->uid;
	st->gid = dir->st.mode & S_ISGID ? dir->st.gid : what->gid;
	st->rdev = S_ISCHR(what->mode) || S_ISBLK(what->mode) ? what->rdev : 0;
	st->atime = st->mtime = op->now;
	st->birth_tid = op->engine->txn.tid;
	st->no_history = dir->st.no_history;
	inode->switched = st->no_history ? st->birth_tid : 0;
	if (S_ISDIR(what->mode))
		st->mode |= dir->st.mode & S_ISGID;
	rc = change_new_object(op, &st->ino);
	if (rc || !S_ISLNK(what->mode))
		return rc ? rc : acl_inherit(op, dir->st.ino, inode, what->umask);
	st->size = strlen(what->target);
	target.object = st->ino;
	return change_put(op, NULL, target, what->target, st->size);
}

static int create(struct op *op, uint64_t ino, const char *name, const struct segfs_new *what,
                  struct inode *inode)
{
	struct place place;
	struct inode dir;
	int rc = find_free(op, ino, name, &dir, &place);

	if (!rc)
		rc = make_inode(op, &dir, what, inode);
	if (!rc)
		rc = place_set(op, &place, inode);
	if (!rc)
		rc = inode_store(op, &dir);
	return rc ? rc : call_commit(op, inode, false, PURPOSE_GROW);
}

int segfs_create(struct segfs *fs, uint64_t dir, const char *name, const struct segfs_new *what,
                 unsigned flags, struct segfs_stat *st)
{
	struct inode inode = {0};
	struct op op;
	int rc;

	if (!mode_is_valid(what->mode) || (S_ISLNK(what->mode) && !what->target))
		return -EINVAL;
	if (S_ISLNK(what->mode) && !what->target[0])
		return -ENOENT;
	if (S_ISLNK(what->mode) && strlen(what->target) > SEGFS_SYMLINK_MAX)
		return -ENAMETOOLONG;
	rc = op_enter(&op, &fs->engine, SEGFS_NOW);
	while (rc == RETRY)
		rc = create(&op, dir, name, what, &inode);
	return op_leave(&op, rc ? rc : call_give(&op, &inode, flags, st));
}

static int add_link(struct op *op, uint64_t ino, uint64_t dir_ino, const char *name,
                    struct inode *inode)
{
	struct place place;
	struct inode dir;
	int rc = find_free(op, dir_ino, name, &dir, &place);

	if (!rc)
		rc = inode_load(op, ino, inode);
	if (rc)
		return rc;
	if (S_ISDIR(inode->st.mode))
		return -EPERM;
	if (!inode->st.nlink || inode->st.nlink >= SEGFS_LINK_MAX)
		return inode->st.nlink ? -EMLINK : -ENOENT;
	inode->st.nlink++;
	rc = place_set(op, &place, inode);
	if (!rc)
		rc = inode_store(op, &dir);
	return rc ? rc : call_commit(op, inode, false, PURPOSE_GROW);
}

int segfs_link(struct segfs *fs, uint64_t ino, uint64_t dir, const char *name, unsigned flags,
               struct segfs_stat *st)
{
	struct inode inode = {0};
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = add_link(&op, ino, dir, name, &inode);
	return op_leave(&op, rc ? rc : call_give(&op, &inode, flags, st));
}

static int remove_step(struct op *op, uint64_t ino, const char *name, bool directory)
{
	struct place place;
	struct inode dir;
	int rc = change_begin(op);

	if (!rc)
		rc = place_find(op, ino, name, &dir, &place);
	if (!rc)
		rc = place_load_child(op, &place);
	if (!rc && S_ISDIR(place.child.st.mode) != directory)
		rc = directory ? -ENOTDIR : -EISDIR;
	if (!rc)
		rc = place_set(op, &place, NULL);
	if (!rc)
		rc = place_drop_child(op, &place);
	return rc ? rc : call_commit(op, &dir, false, PURPOSE_DELETE);
}

static int remove_name(struct segfs *fs, uint64_t dir, const char *name, bool directory)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = remove_step(&op, dir, name, directory);
	return call_leave(&op, rc);
}

int segfs_unlink(struct segfs *fs, uint64_t dir, const char *name)
{
	return remove_name(fs, dir, name, false);
}

int segfs_rmdir(struct segfs *fs, uint64_t dir, const char *name)
{
	return remove_name(fs, dir, name, true);
}
