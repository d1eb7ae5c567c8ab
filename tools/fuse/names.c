/* Looking up, making and removing names. */
#include "tools/fuse/adapter.h"

#include <stdio.h>
#include <string.h>

/* The kernel passes on longer names than any filesystem takes. */
static bool too_long(const char *name)
{
	return strlen(name) > SEGFS_NAME_MAX;
}

/* Ends a change to a directory. FUSE leaves the sync and dirsync mount options to us. */
static int settle(struct adapter *adapter, int rc)
{
	return !rc && adapter->sync_names ? segfs_sync(adapter->fs, NULL) : rc;
}

/* As settle(), for a change that took a hold on `st`. */
static int settle_held(struct adapter *adapter, int rc, const struct segfs_stat *st)
{
	if (rc)
		return rc;
	rc = settle(adapter, 0);
	if (rc)
		adapter_drop_holds(adapter, st->ino, 1);
	return rc;
}

static void reply_entry(fuse_req_t req, int rc, const struct segfs_stat *st)
{
	struct adapter *adapter = adapter_of(req);
	struct fuse_entry_param entry;

	if (rc) {
		reply_status(req, rc);
		return;
	}
	entry = adapter_entry(adapter, st);
	/* The kernel never forgets an entry that it did not receive. */
	if (fuse_reply_entry(req, &entry))
		adapter_drop_holds(adapter, st->ino, 1);
}

/* The kernel asks for "." and ".." only to turn a file handle back into a file. */
static int lookup_dots(struct adapter *adapter, uint64_t ino, bool parent, struct segfs_stat *st)
{
	if (parent) {
		int rc = segfs_getattr(adapter->fs, adapter->at, ino, 0, st);

		if (rc)
			return rc;
		if (!S_ISDIR(st->mode))
			return -ENOTDIR;
		ino = st->parent;
	}
	return segfs_getattr(adapter->fs, adapter->at, ino, adapter->hold, st);
}

void op_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
	static const struct fuse_entry_param absent = {.entry_timeout = ADAPTER_CACHE_SECONDS};
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st;
	int rc = -ENAMETOOLONG;

	if (!strcmp(name, ".") || !strcmp(name, "..")) {
		reply_entry(req, lookup_dots(adapter, ino_of(parent), name[1] == '.', &st), &st);
		return;
	}
	if (!too_long(name))
		rc = segfs_lookup(adapter->fs, adapter->at, ino_of(parent), name, adapter->hold,
		                  &st);
	if (rc == -ENOENT)
		fuse_reply_entry(req, &absent);
	else
		reply_entry(req, rc, &st);
}

static int make(fuse_req_t req, fuse_ino_t parent, const char *name, struct segfs_new what,
                struct segfs_stat *st)
{
	const struct fuse_ctx *caller = fuse_req_ctx(req);
	struct adapter *adapter = adapter_of(req);
	int rc;

	if (too_long(name))
		return -ENAMETOOLONG;
	what.uid = caller->uid;
	what.gid = caller->gid;
	what.umask = S_ISLNK(what.mode) ? 0 : caller->umask;
	rc = segfs_create(adapter->fs, ino_of(parent), name, &what, adapter->hold, st);
	return settle_held(adapter, rc, st);
}

void op_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev)
{
	const struct segfs_new what = {.mode = mode, .rdev = rdev};
	struct segfs_stat st;

	reply_entry(req, make(req, parent, name, what, &st), &st);
}

void op_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode)
{
	const struct segfs_new what = {.mode = S_IFDIR | (mode & ALLPERMS)};
	struct segfs_stat st;

	reply_entry(req, make(req, parent, name, what, &st), &st);
}

void op_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name)
{
	const struct segfs_new what = {.mode = S_IFLNK | ACCESSPERMS, .target = target};
	struct segfs_stat st;

	reply_entry(req, make(req, parent, name, what, &st), &st);
}

void op_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
               struct fuse_file_info *file)
{
	const struct segfs_new what = {.mode = S_IFREG | (mode & ALLPERMS)};
	struct adapter *adapter = adapter_of(req);
	struct fuse_entry_param entry;
	struct segfs_stat st;
	int rc = make(req, parent, name, what, &st);

	if (rc) {
		reply_status(req, rc);
		return;
	}
	/* Even a read-only handle has changed the file, by creating it. */
	rc = adapter_open_handle(adapter, st.ino, true, file);
	entry = adapter_entry(adapter, &st);
	if (rc) {
		adapter_drop_holds(adapter, st.ino, 1);
		reply_status(req, rc);
	} else if (fuse_reply_create(req, &entry, file)) {
		adapter_close_handle(adapter, st.ino, file);
		adapter_drop_holds(adapter, st.ino, 1);
	}
}

void op_link(fuse_req_t req, fuse_ino_t node, fuse_ino_t parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st;
	int rc = -ENAMETOOLONG;

	if (!too_long(name))
		rc = segfs_link(adapter->fs, ino_of(node), ino_of(parent), name, adapter->hold,
		                &st);
	reply_entry(req, settle_held(adapter, rc, &st), &st);
}

void op_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);

	reply_status(req, settle(adapter, segfs_unlink(adapter->fs, ino_of(parent), name)));
}

void op_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);

	reply_status(req, settle(adapter, segfs_rmdir(adapter->fs, ino_of(parent), name)));
}

void op_rename(fuse_req_t req, fuse_ino_t from_dir, const char *from_name, fuse_ino_t to_dir,
               const char *to_name, unsigned flags)
{
	struct adapter *adapter = adapter_of(req);
	unsigned how = 0;
	int rc;

	how |= flags & RENAME_NOREPLACE ? SEGFS_RENAME_NOREPLACE : 0;
	how |= flags & RENAME_EXCHANGE ? SEGFS_RENAME_EXCHANGE : 0;
	if (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_EXCHANGE))
		rc = -EINVAL;
	else if (too_long(to_name))
		rc = -ENAMETOOLONG;
	else
		rc = segfs_rename(adapter->fs, ino_of(from_dir), from_name, ino_of(to_dir), to_name,
		                  how);
	reply_status(req, settle(adapter, rc));
}
