/* Compares inodes with the names that lead to them, and links the nameless into lost+found. */
#include <inttypes.h>
#include <stdio.h>

#include "segfs/check/rules.h"
#include "segfs/fs/place.h"
#include "segfs/object/path.h"

#define LOST_AND_FOUND "lost+found"

/* The root will do, if that name is taken or there is no room for a directory. */
static uint64_t find_shelter(struct checker *checker)
{
	struct segfs_new what = {.mode = S_IFDIR | S_IRWXU};
	struct segfs_stat st;
	int rc;

	pthread_mutex_unlock(&checker->engine->lock);
	rc = segfs_lookup(checker->fs, SEGFS_NOW, SEGFS_ROOT, LOST_AND_FOUND, 0, &st);
	if (rc == -ENOENT && !segfs_getattr(checker->fs, SEGFS_NOW, SEGFS_ROOT, 0, &st)) {
		what.uid = st.uid;
		what.gid = st.gid;
		rc = segfs_create(checker->fs, SEGFS_ROOT, LOST_AND_FOUND, &what, 0, &st);
	}
	pthread_mutex_lock(&checker->engine->lock);
	return !rc && S_ISDIR(st.mode) ? st.ino : SEGFS_ROOT;
}

static int link_into(struct op *op, uint64_t shelter, const char *name, struct inode inode)
{
	struct place place;
	struct inode dir;
	int rc = change_begin(op);

	if (!rc)
		rc = place_find(op, shelter, name, &dir, &place);
	if (!rc)
		rc = place.named.found ? -EEXIST : place_set(op, &place, &inode);
	if (!rc)
		rc = inode_store(op, &dir);
	if (!rc)
		rc = inode_store(op, &inode);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int adopt(struct checker *checker, struct inode *inode, const char *why)
{
	uint64_t shelter = checker->mending ? find_shelter(checker) : 0;
	int rc = checker->mending ? -EEXIST : 0;

	inode->st.nlink = S_ISDIR(inode->st.mode) ? (uint32_t)max64(inode->st.nlink, 2) : 1;
	for (unsigned tries = 0; rc == -EEXIST; tries++) {
		char name[48];

		snprintf(name, sizeof(name), tries ? "#%" PRIu64 ".%u" : "#%" PRIu64, inode->st.ino,
		         tries);
		PERSIST(rc, link_into(&checker->op, shelter, name, *inode));
	}
	if (!rc)
		checker_found(checker, inode->st.ino, "%s", why);
	return rc;
}

/* A directory keeps only its newest name. Gives the directory that this is in. */
static int count_names(struct checker *checker, const struct inode *inode, uint64_t *names,
                       uint64_t *parent)
{
	struct key cursor = names_of(inode->st.ino, SEGFS_NOW);
	struct entry entry;
	int rc = 0;

	while (!rc) {
		PERSIST(rc, path_next_name(&checker->op, &cursor, &entry));
		if (!rc && *names && S_ISDIR(inode->st.mode)) {
			checker_found(checker, inode->st.ino, "it is a directory with two names");
			rc = mend_delete(checker, &entry.record);
		} else if (!rc && !(*names)++) {
			*parent = entry.record.object;
		}
		op_move_on(&checker->op);
	}
	return rc == -ENOENT ? 0 : rc;
}

static int check_listing(struct checker *checker, const struct inode *inode)
{
	struct record orphan = orphan_record(inode);
	struct entry entry;
	int rc;

	PERSIST(rc, op_get(&checker->op, OBJECT_ORPHANS, inode->st.ino, &entry));
	if (rc && rc != -ENOENT)
		return rc;
	if (inode_is_orphan(inode) == !rc)
		return 0;
	checker_found(checker, inode->st.ino, "the list of unfinished deletions is wrong about it");
	orphan.flags |= RECORD_BURIES;
	return rc ? mend_put(checker, orphan, false) : mend_delete(checker, &entry.record);
}

int rule_links(struct checker *checker, struct inode *inode)
{
	struct segfs_stat *st = &inode->st;
	bool root = st->ino == SEGFS_ROOT;
	uint64_t names = root, parent = SEGFS_ROOT;
	int rc = check_listing(checker, inode);

	if (!rc && !root)
		rc = count_names(checker, inode, &names, &parent);
	if (rc || (!names && !st->nlink))
		return rc;
	if (!names)
		return adopt(checker, inode, "it had lost its name");
	if (S_ISDIR(st->mode) ? st->parent == parent && st->nlink : st->nlink == names)
		return 0;
	checker_found(checker, st->ino, "its names are miscounted");
	if (S_ISDIR(st->mode))
		st->parent = parent;
	st->nlink =
		(uint32_t)(S_ISDIR(st->mode) ? max64(st->nlink, 2) : min64(names, SEGFS_LINK_MAX));
	return mend_store(checker, inode);
}

/* A loop of directories is found from its lowest inode number, so most walks end at once. */
int rule_reachable(struct checker *checker, struct inode *inode)
{
	uint64_t ino = inode->st.ino, left = checker->engine->index.totals.inodes;
	struct key cursor = names_of(ino, SEGFS_NOW);
	struct inode above = *inode;
	struct entry entry;
	int rc = 0;

	if (!S_ISDIR(inode->st.mode) || !inode->st.nlink || ino == SEGFS_ROOT)
		return 0;
	while (!rc && above.st.parent > ino && above.st.parent != SEGFS_ROOT && left--) {
		uint64_t parent = above.st.parent;

		PERSIST(rc, inode_load_directory(&checker->op, parent, &above));
		op_move_on(&checker->op);
	}
	if (rc || above.st.parent != ino)
		return rc == -ENOMEM ? rc : 0;
	PERSIST(rc, path_next_name(&checker->op, &cursor, &entry));
	if (!rc)
		rc = mend_delete(checker, &entry.record);
	return rc && rc != -ENOENT ? rc : adopt(checker, inode, "it was cut off from the root");
}
