/* Attributes, and the kernel's references to inodes. */
#include "tools/fuse/adapter.h"

#define SECTORS_PER_BLOCK (ADAPTER_BLOCK_SIZE / 512)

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

struct fuse_entry_param adapter_entry(const struct adapter *adapter, const struct segfs_stat *st)
{
	return (struct fuse_entry_param){
		.ino = node_of(st->ino),
		.generation = st->ino == SEGFS_ROOT ? 0 : adapter->generation,
		.attr = to_stat(st),
		.attr_timeout = ADAPTER_CACHE_SECONDS,
		.entry_timeout = ADAPTER_CACHE_SECONDS,
	};
}

void adapter_drop_holds(struct adapter *adapter, uint64_t ino, uint64_t holds)
{
	/* There is nobody to tell. An orphan that cannot go now goes at the next mount. */
	if (adapter->hold)
		(void)segfs_release(adapter->fs, ino, holds);
}

void op_forget(fuse_req_t req, fuse_ino_t node, uint64_t lookups)
{
	adapter_drop_holds(adapter_of(req), ino_of(node), lookups);
	fuse_reply_none(req);
}

void op_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
	for (size_t i = 0; i < count; i++)
		adapter_drop_holds(adapter_of(req), ino_of(forgets[i].ino), forgets[i].nlookup);
	fuse_reply_none(req);
}

static void reply_attr(fuse_req_t req, int rc, const struct segfs_stat *st)
{
	struct stat attr;

	if (rc) {
		reply_status(req, rc);
		return;
	}
	attr = to_stat(st);
	fuse_reply_attr(req, &attr, ADAPTER_CACHE_SECONDS);
}

void op_getattr(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st;
	int rc = 0;

	/* With a handle, this is write(2) refreshing the mode: see refuse_write() in files.c. */
	if (file && file->fh)
		rc = writers_take_error(&adapter->writers, ino_of(node), WRITERS_NEXT_WRITE);
	if (!rc)
		rc = segfs_getattr(adapter->fs, adapter->at, ino_of(node), 0, &st);
	reply_attr(req, rc, &st);
}

void op_setattr(fuse_req_t req, fuse_ino_t node, struct stat *attr, int to_set,
                struct fuse_file_info *file)
{
	/* The kernel fills in the times also when it means "now". */
	const struct segfs_stat values = {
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

	(void)file;
	mask |= to_set & FUSE_SET_ATTR_MODE ? SEGFS_SET_MODE : 0;
	mask |= to_set & FUSE_SET_ATTR_UID ? SEGFS_SET_UID : 0;
	mask |= to_set & FUSE_SET_ATTR_GID ? SEGFS_SET_GID : 0;
	mask |= to_set & FUSE_SET_ATTR_SIZE ? SEGFS_SET_SIZE : 0;
	mask |= to_set & FUSE_SET_ATTR_ATIME ? SEGFS_SET_ATIME : 0;
	mask |= to_set & FUSE_SET_ATTR_MTIME ? SEGFS_SET_MTIME : 0;
	mask |= to_set & FUSE_SET_ATTR_CTIME ? SEGFS_SET_CTIME : 0;
	reply_attr(req, segfs_setattr(adapter_of(req)->fs, ino_of(node), mask, &values, &st), &st);
}

void op_readlink(fuse_req_t req, fuse_ino_t node)
{
	struct adapter *adapter = adapter_of(req);
	char target[SEGFS_SYMLINK_MAX + 1];
	ssize_t len = segfs_readlink(adapter->fs, adapter->at, ino_of(node), target);

	if (len < 0)
		reply_status(req, len);
	else
		fuse_reply_readlink(req, target);
}
