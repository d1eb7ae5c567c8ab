/* Attributes, and the kernel's references to inodes. */
#include "tools/fuse/adapter.h"

#include <stdlib.h>

#define SECTORS_PER_BLOCK (ADAPTER_BLOCK_SIZE / 512)
#define WRITTEN_FILE_CACHE_SECONDS 1.0

static struct timespec to_timespec(struct segfs_time time)
{
	return (struct timespec){.tv_sec = time.sec, .tv_nsec = time.nsec};
}

static struct segfs_time from_timespec(struct timespec time)
{
	return (struct segfs_time){.sec = time.tv_sec, .nsec = (uint32_t)time.tv_nsec};
}

static struct stat to_stat(const struct segfs_stat *st)
{
	uint64_t blocks = (st->data_bytes + ADAPTER_BLOCK_SIZE - 1) / ADAPTER_BLOCK_SIZE;

	return (struct stat){
		.st_ino = st->ino,
		.st_mode = st->mode,
		.st_nlink = st->nlink,
		.st_uid = st->uid,
		.st_gid = st->gid,
		.st_rdev = st->rdev,
		.st_size = (off_t)st->size,
		.st_blksize = ADAPTER_BLOCK_SIZE,
		.st_blocks = (blkcnt_t)(blocks * SECTORS_PER_BLOCK),
		.st_atim = to_timespec(st->atime),
		.st_mtim = to_timespec(st->mtime),
		.st_ctim = to_timespec(st->ctime),
	};
}

int adapter_stat(struct adapter *adapter, const struct node *node, struct segfs_stat *st)
{
	int rc = 0;

	if (node->kind == NODE_VIRTUAL)
		*st = virtual_stat(adapter, node->ino);
	else
		rc = segfs_getattr(adapter->fs, node->at, node->ino, 0, st);
	if (slave_has_lost(adapter, node))
		st->nlink = 0;
	return rc;
}

struct fuse_entry_param adapter_describe(struct adapter *adapter, const struct node *node,
                                         const struct segfs_stat *st)
{
	struct fuse_entry_param entry = {
		.ino = node->id,
		.generation = node->id == FUSE_ROOT_ID ? 0 : adapter->generation,
		.attr = to_stat(st),
		.attr_timeout = ADAPTER_CACHE_SECONDS,
		.entry_timeout = ADAPTER_CACHE_SECONDS,
	};

	if (node->kind == NODE_PAST) {
		view_disarm(node->at, &entry.attr);
	} else if (node->kind != NODE_LIVE) {
		entry.attr_timeout = 0;
	} else if (adapter->slave.following || (st->no_history && adapter->reader.of_present)) {
		/* See slave.h and present.c: it can change, even here. */
		entry.attr_timeout = entry.entry_timeout = 0;
	} else if (S_ISREG(st->mode) && writers_has(&adapter->writers, node->id)) {
		/*
		 * The kernel does not count the blocks that it caches, and keeps our count until
		 * the file is closed. tar --sparse takes a file without blocks for one hole, and
		 * would archive zeros.
		 */
		entry.attr.st_blocks += !entry.attr.st_blocks;
		entry.attr_timeout = WRITTEN_FILE_CACHE_SECONDS;
	}
	return entry;
}

static void drop_holds(struct adapter *adapter, uint64_t ino, uint64_t holds)
{
	/* There is nobody to tell. An orphan that cannot go now goes at the next mount. */
	if (adapter->hold && ino)
		(void)segfs_release(adapter->fs, ino, holds);
}

int adapter_enter(struct adapter *adapter, const struct node *dir, const struct segfs_stat *st,
                  struct node *node)
{
	int rc = nodes_enter(&adapter->nodes, dir->view, st->ino, node);

	if (rc && !dir->view)
		drop_holds(adapter, st->ino, 1);
	return rc;
}

void adapter_forget(struct adapter *adapter, uint64_t id, uint64_t lookups)
{
	drop_holds(adapter, nodes_forget(&adapter->nodes, id, lookups), lookups);
}

void op_forget(fuse_req_t req, fuse_ino_t id, uint64_t lookups)
{
	adapter_forget(adapter_of(req), id, lookups);
	fuse_reply_none(req);
}

void op_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
	for (size_t i = 0; i < count; i++)
		adapter_forget(adapter_of(req), forgets[i].ino, forgets[i].nlookup);
	fuse_reply_none(req);
}

static void reply_attr(fuse_req_t req, int rc, const struct node *node, const struct segfs_stat *st)
{
	struct fuse_entry_param entry;

	if (rc) {
		reply_status(req, rc);
		return;
	}
	entry = adapter_describe(adapter_of(req), node, st);
	fuse_reply_attr(req, &entry.attr, entry.attr_timeout);
}

void op_getattr(fuse_req_t req, const struct node *node, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st;
	int rc = 0;

	/* With a handle, this is write(2) refreshing the mode: see refuse_write() in files.c. */
	if (file && file->fh)
		rc = node->kind == NODE_RETIRED
		             ? -ESTALE
		             : writers_take_error(&adapter->writers, node->id, WRITERS_NEXT_WRITE);
	if (!rc)
		rc = adapter_stat(adapter, node, &st);
	reply_attr(req, rc, node, &st);
}

/* After each unlink the kernel sends the file's times, which only it will ever look at. */
static bool is_moot(struct adapter *adapter, uint64_t ino, unsigned mask, struct segfs_stat *st)
{
	return adapter->writeback && mask == (SEGFS_SET_MTIME | SEGFS_SET_CTIME) &&
	       !segfs_getattr(adapter->fs, SEGFS_NOW, ino, 0, st) && S_ISREG(st->mode) &&
	       !st->nlink;
}

static int set_attributes(struct adapter *adapter, const struct node *node, unsigned mask,
                          const struct segfs_stat *values, struct segfs_stat *st)
{
	pthread_mutex_t *saving = &adapter->saving[node->id % ADAPTER_SAVE_LOCKS];
	int rc;

	if (is_moot(adapter, node->ino, mask, st))
		return 0;
	/* Any preload that read the old size ends before the kernel hears of the new one. */
	rc = segfs_setattr(adapter->fs, node->ino, mask, values, st);
	if (rc || !(mask & SEGFS_SET_SIZE))
		return rc;
	pthread_mutex_lock(saving);
	/* No close follows truncate(2). */
	if (!writers_has(&adapter->writers, node->id))
		(void)segfs_save(adapter->fs, node->ino);
	pthread_mutex_unlock(saving);
	return 0;
}

void op_setattr(fuse_req_t req, const struct node *node, struct stat *attr, int to_set,
                struct fuse_file_info *file)
{
	/* The kernel fills in the times also when it means "now". */
	struct segfs_stat values = {
		.mode = attr->st_mode & ALLPERMS,
		.uid = attr->st_uid,
		.gid = attr->st_gid,
		.size = (uint64_t)attr->st_size,
		.atime = from_timespec(attr->st_atim),
		.mtime = from_timespec(attr->st_mtim),
		.ctime = from_timespec(attr->st_ctim),
	};
	struct segfs_stat st;
	unsigned mask = 0;
	int rc;

	(void)file;
	mask |= to_set & FUSE_SET_ATTR_MODE ? SEGFS_SET_MODE : 0;
	mask |= to_set & FUSE_SET_ATTR_UID ? SEGFS_SET_UID : 0;
	mask |= to_set & FUSE_SET_ATTR_GID ? SEGFS_SET_GID : 0;
	mask |= to_set & FUSE_SET_ATTR_SIZE ? SEGFS_SET_SIZE : 0;
	mask |= to_set & FUSE_SET_ATTR_ATIME ? SEGFS_SET_ATIME : 0;
	mask |= to_set & FUSE_SET_ATTR_MTIME ? SEGFS_SET_MTIME : 0;
	mask |= to_set & FUSE_SET_ATTR_CTIME ? SEGFS_SET_CTIME : 0;
	/* The kernel has given the times if truncating changes them. */
	if (adapter_of(req)->writeback && (mask & SEGFS_SET_SIZE))
		mask |= SEGFS_SET_KEEP_TIMES;
	rc = privileges_for_setattr(req, node->ino, &mask, &values);
	if (!rc)
		rc = set_attributes(adapter_of(req), node, mask, &values, &st);
	reply_attr(req, rc, node, &st);
}

void op_readlink(fuse_req_t req, const struct node *node)
{
	struct adapter *adapter = adapter_of(req);
	char target[SEGFS_SYMLINK_MAX + 1];
	ssize_t len = segfs_readlink(adapter->fs, node->at, node->ino, target);

	if (len < 0)
		reply_status(req, len);
	else
		fuse_reply_readlink(req, target);
}
