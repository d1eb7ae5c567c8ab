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

/* Ends a change that took a hold on `st`, and counts the lookup. */
static int settle_entry(struct adapter *adapter, int rc, const struct node *dir,
                        const struct segfs_stat *st, struct node *node)
{
	if (!rc)
		rc = adapter_enter(adapter, dir, st, node);
	if (rc)
		return rc;
	rc = settle(adapter, 0);
	if (rc)
		adapter_forget(adapter, node->id, 1);
	return rc;
}

static void send_entry(fuse_req_t req, const struct fuse_entry_param *entry)
{
	struct adapter *adapter = adapter_of(req);

	/* The kernel never forgets an entry that it did not receive. */
	if (fuse_reply_entry(req, entry))
		adapter_forget(adapter, entry->ino, 1);
}

static void reply_entry(fuse_req_t req, int rc, const struct node *node,
                        const struct segfs_stat *st)
{
	struct fuse_entry_param entry;

	if (rc) {
		reply_status(req, rc);
		return;
	}
	entry = adapter_describe(adapter_of(req), node, st);
	send_entry(req, &entry);
}

/*
 * The kernel asks for "." and ".." only to turn a file handle back into a file. A handle into the
 * past, or from before a rollback, lasts only while the kernel has the node.
 */
static void look_up_dots(fuse_req_t req, const struct node *from, bool parent)
{
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st = {.parent = from->ino};
	int rc = from->kind == NODE_LIVE ? 0 : -ESTALE;
	struct node node;

	if (!rc && parent)
		rc = adapter_stat(adapter, from, &st);
	if (!rc && parent && !S_ISDIR(st.mode))
		rc = -ENOTDIR;
	if (!rc)
		rc = segfs_getattr(adapter->fs, from->at, st.parent, adapter->hold, &st);
	if (!rc)
		rc = adapter_enter(adapter, from, &st, &node);
	if (!rc && !parent && node.id != from->id) {
		adapter_forget(adapter, node.id, 1);
		rc = -ESTALE;
	}
	reply_entry(req, rc, &node, &st);
}

/* A failure is not cached: a TID may yet be reached, and a snapshot made. */
static void look_up_past(fuse_req_t req, const struct node *parent, const char *name)
{
	struct fuse_entry_param entry;
	int rc = view_lookup(req, parent, name, &entry);

	if (rc)
		reply_status(req, rc);
	else
		send_entry(req, &entry);
}

void op_lookup(fuse_req_t req, const struct node *parent, const char *name)
{
	static const struct fuse_entry_param absent = {.entry_timeout = ADAPTER_CACHE_SECONDS};
	struct adapter *adapter = adapter_of(req);
	bool changing = adapter->slave.following && parent->kind != NODE_PAST;
	struct segfs_stat st;
	struct node node;
	int rc = -ENOENT;

	if (!strcmp(name, ".") || !strcmp(name, "..")) {
		look_up_dots(req, parent, name[1] == '.');
		return;
	}
	if (too_long(name))
		rc = -ENAMETOOLONG;
	else if (parent->kind != NODE_VIRTUAL)
		rc = present_lookup(adapter, parent, name, &st);
	if (!rc && changing && S_ISDIR(st.mode))
		rc = nodes_enter_directory(&adapter->nodes, parent->id, st.ino, &node);
	else if (!rc)
		rc = adapter_enter(adapter, parent, &st, &node);
	if (rc != -ENOENT)
		reply_entry(req, rc, &node, &st);
	else if (parent->kind == NODE_VIRTUAL || view_reserves(adapter, parent, name))
		look_up_past(req, parent, name);
	else if (changing)
		reply_status(req, -ENOENT);
	else
		fuse_reply_entry(req, &absent);
}

/* For a name that is to be made or removed. No new file may pass itself off as the past. */
static int check_name(struct adapter *adapter, const struct node *dir, const char *name)
{
	struct segfs_stat st;
	int rc;

	if (too_long(name))
		return -ENAMETOOLONG;
	if (!view_reserves(adapter, dir, name))
		return 0;
	rc = segfs_lookup(adapter->fs, SEGFS_NOW, dir->ino, name, 0, &st);
	return rc == -ENOENT ? -EROFS : rc;
}

static int make(fuse_req_t req, const struct node *parent, const char *name, struct segfs_new what,
                struct node *node, struct segfs_stat *st)
{
	const struct fuse_ctx *caller = fuse_req_ctx(req);
	struct adapter *adapter = adapter_of(req);
	int rc = check_name(adapter, parent, name);

	what.uid = caller->uid;
	what.gid = caller->gid;
	what.umask = S_ISLNK(what.mode) ? 0 : caller->umask;
	if (!rc)
		rc = segfs_create(adapter->fs, parent->ino, name, &what, adapter->hold, st);
	return settle_entry(adapter, rc, parent, st, node);
}

static void make_and_reply(fuse_req_t req, const struct node *parent, const char *name,
                           struct segfs_new what)
{
	struct segfs_stat st;
	struct node node;
	int rc = make(req, parent, name, what, &node, &st);

	/* No close follows mknod(2). */
	if (!rc && S_ISREG(st.mode))
		(void)segfs_save(adapter_of(req)->fs, st.ino);
	reply_entry(req, rc, &node, &st);
}

void op_mknod(fuse_req_t req, const struct node *parent, const char *name, mode_t mode, dev_t rdev)
{
	make_and_reply(req, parent, name, (struct segfs_new){.mode = mode, .rdev = rdev});
}

void op_mkdir(fuse_req_t req, const struct node *parent, const char *name, mode_t mode)
{
	const struct segfs_new what = {.mode = S_IFDIR | (mode & ALLPERMS)};

	make_and_reply(req, parent, name, what);
}

void op_symlink(fuse_req_t req, const char *target, const struct node *parent, const char *name)
{
	const struct segfs_new what = {.mode = S_IFLNK | ACCESSPERMS, .target = target};

	make_and_reply(req, parent, name, what);
}

void op_create(fuse_req_t req, const struct node *parent, const char *name, mode_t mode,
               struct fuse_file_info *file)
{
	const struct segfs_new what = {.mode = S_IFREG | (mode & ALLPERMS)};
	struct adapter *adapter = adapter_of(req);
	struct fuse_entry_param entry;
	struct segfs_stat st;
	struct node node;
	int rc = make(req, parent, name, what, &node, &st);

	if (rc) {
		reply_status(req, rc);
		return;
	}
	/* Even a read-only handle has changed the file, by creating it. */
	rc = adapter_open_handle(req, &node, true, file);
	entry = adapter_describe(adapter, &node, &st);
	if (rc) {
		adapter_forget(adapter, node.id, 1);
		reply_status(req, rc);
	} else if (fuse_reply_create(req, &entry, file)) {
		adapter_close_handle(adapter, &node, file);
		adapter_forget(adapter, node.id, 1);
	}
}

void op_link(fuse_req_t req, const struct node *node, const struct node *parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);
	int rc = check_name(adapter, parent, name);
	struct segfs_stat st;
	struct node linked;

	if (!rc)
		rc = segfs_link(adapter->fs, node->ino, parent->ino, name, adapter->hold, &st);
	reply_entry(req, settle_entry(adapter, rc, parent, &st, &linked), &linked, &st);
}

void op_unlink(fuse_req_t req, const struct node *parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);
	int rc = check_name(adapter, parent, name);

	reply_status(req, rc ? rc : settle(adapter, segfs_unlink(adapter->fs, parent->ino, name)));
}

void op_rmdir(fuse_req_t req, const struct node *parent, const char *name)
{
	struct adapter *adapter = adapter_of(req);
	int rc = check_name(adapter, parent, name);

	reply_status(req, rc ? rc : settle(adapter, segfs_rmdir(adapter->fs, parent->ino, name)));
}

void op_rename(fuse_req_t req, const struct node *from_dir, const char *from_name,
               const struct node *to_dir, const char *to_name, unsigned flags)
{
	struct adapter *adapter = adapter_of(req);
	unsigned how = 0;
	int rc;

	how |= flags & RENAME_NOREPLACE ? SEGFS_RENAME_NOREPLACE : 0;
	how |= flags & RENAME_EXCHANGE ? SEGFS_RENAME_EXCHANGE : 0;
	if (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_EXCHANGE))
		rc = -EINVAL;
	else
		rc = check_name(adapter, from_dir, from_name);
	if (!rc)
		rc = check_name(adapter, to_dir, to_name);
	if (!rc)
		rc = segfs_rename(adapter->fs, from_dir->ino, from_name, to_dir->ino, to_name, how);
	reply_status(req, settle(adapter, rc));
}
