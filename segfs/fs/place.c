#include "segfs/fs/place.h"

#include "segfs/object/sweep.h"

int place_find(struct op *op, uint64_t ino, const char *name, struct inode *dir,
               struct place *place)
{
	int rc = inode_load_directory(op, ino, dir);

	place->dir = dir;
	place->name = name_of(name);
	if (!rc)
		rc = dir->st.nlink ? name_check(place->name) : -ENOENT;
	return rc ? rc : named_find(op, ino, RECORD_ENTRY, place->name, &place->named);
}

int place_load_child(struct op *op, struct place *place)
{
	int rc;

	if (!place->named.found)
		return -ENOENT;
	rc = inode_load(op, place->named.record.span, &place->child);
	/* An entry that leads nowhere, or to its own directory or the root, is damage. */
	if (rc == -ENOENT || (!rc && (!place->child.st.nlink || place->child.st.ino == SEGFS_ROOT ||
	                              place->child.st.ino == place->dir->st.ino)))
		return -EIO;
	return rc;
}

int place_set(struct op *op, struct place *place, struct inode *inode)
{
	struct segfs_stat *dir = &place->dir->st;

	touch(op, place->dir);
	if (place->named.found) {
		dir->size = excess(dir->size, 1);
		dir->nlink -= S_ISDIR(place->child.st.mode) && dir->nlink > 2;
	}
	if (!inode)
		return change_delete(op, &place->named.record);
	if (S_ISDIR(inode->st.mode)) {
		if (dir->nlink >= SEGFS_LINK_MAX)
			return -EMLINK;
		dir->nlink++;
		inode->st.parent = dir->ino;
	}
	dir->size++;
	inode->st.ctime = op->now;
	return named_put_entry(op, &place->named, place->name, &inode->st);
}

int place_drop_child(struct op *op, struct place *place)
{
	struct inode *child = &place->child;
	uint64_t key;

	if (S_ISDIR(child->st.mode)) {
		int rc = op_next_key(op, child->st.ino, 0, KEY_CONTENT_LAST, &key);

		if (rc != -ENOENT)
			return rc ? rc : -ENOTEMPTY;
		child->st.nlink = 1;
	}
	child->st.ctime = op->now;
	return --child->st.nlink ? inode_store(op, child) : sweep_abandon(op, child);
}
