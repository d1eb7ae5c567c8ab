/*
 * Translates FUSE requests into engine calls, from many threads at once.
 *
 * 1. A node id is the inode number, except for the root's.
 * 2. On a writable mount each lookup that the kernel counts is one engine hold.
 * 3. Every change comes through this mount, so the kernel may cache without limit.
 * 4. The kernel checks permissions, keeps file locks, and clears setuid bits and capabilities.
 *    It leaves us some cases of setgid.
 * 5. With the writeback cache the kernel owns a regular file's size and times, but not its blocks.
 *
 * Nothing in struct adapter changes once requests flow, but for the parts with their own lock.
 */
#ifndef TOOLS_FUSE_ADAPTER_H
#define TOOLS_FUSE_ADAPTER_H

#include "tools/control.h"
#include "tools/fuse/flusher.h"
#include "tools/fuse/writers.h"

#include <errno.h>

#define ADAPTER_CACHE_SECONDS (365.0 * 24 * 3600)
#define ADAPTER_BLOCK_SIZE 4096

struct adapter {
	struct segfs *fs;
	uint64_t at;
	bool writable;
	bool writeback;  /* the kernel agreed to cache writes */
	bool sync_names; /* changes to directories are durable when they return */
	unsigned hold;   /* SEGFS_HOLD if writable */
	uint32_t generation;
	struct volume_id volume;
	struct fuse_session *session;
	struct writers writers;
	struct flusher flusher;
};

extern const struct fuse_lowlevel_ops adapter_operations;

void adapter_init(struct adapter *adapter, struct segfs *fs, uint64_t at, bool writable);
void adapter_destroy(struct adapter *adapter);

static inline struct adapter *adapter_of(fuse_req_t req)
{
	return fuse_req_userdata(req);
}

static inline uint64_t ino_of(fuse_ino_t node)
{
	return node == FUSE_ROOT_ID ? SEGFS_ROOT : node;
}

static inline fuse_ino_t node_of(uint64_t ino)
{
	return ino == SEGFS_ROOT ? FUSE_ROOT_ID : ino;
}

/* Replies with 0 or a negative errno. */
static inline void reply_status(fuse_req_t req, int64_t rc)
{
	fuse_reply_err(req, (int)-rc);
}

/* inodes.c */
struct fuse_entry_param adapter_entry(struct adapter *adapter, const struct segfs_stat *st);
void adapter_drop_holds(struct adapter *adapter, uint64_t ino, uint64_t holds);
/* Whether the inode is setgid, and the caller neither root nor in its group. */
bool caller_loses_setgid(fuse_req_t req, const struct segfs_stat *st);
void op_forget(fuse_req_t req, fuse_ino_t node, uint64_t lookups);
void op_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets);
void op_getattr(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file);
void op_setattr(fuse_req_t req, fuse_ino_t node, struct stat *attr, int to_set,
                struct fuse_file_info *file);
void op_readlink(fuse_req_t req, fuse_ino_t node);

/* names.c */
void op_lookup(fuse_req_t req, fuse_ino_t parent, const char *name);
void op_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t rdev);
void op_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode);
void op_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name);
void op_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
               struct fuse_file_info *file);
void op_link(fuse_req_t req, fuse_ino_t node, fuse_ino_t parent, const char *name);
void op_unlink(fuse_req_t req, fuse_ino_t parent, const char *name);
void op_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name);
void op_rename(fuse_req_t req, fuse_ino_t from_dir, const char *from_name, fuse_ino_t to_dir,
               const char *to_name, unsigned flags);

/* readdir.c */
void op_readdir(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                struct fuse_file_info *file);
void op_readdirplus(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                    struct fuse_file_info *file);

/* files.c. A handle's fh is nonzero if it may change the file; it is then in adapter->writers. */
int adapter_open_handle(struct adapter *adapter, uint64_t ino, bool writes,
                        struct fuse_file_info *file);
void adapter_close_handle(struct adapter *adapter, uint64_t ino, const struct fuse_file_info *file);
/* Fetches every write from the kernel's cache, and fails if one was lost. Not for a worker. */
int adapter_fetch_all(struct adapter *adapter);
void op_open(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file);
void op_read(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
             struct fuse_file_info *file);
void op_write(fuse_req_t req, fuse_ino_t node, const char *buf, size_t size, off_t offset,
              struct fuse_file_info *file);
void op_flush(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file);
void op_release(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file);
void op_fsync(fuse_req_t req, fuse_ino_t node, int data_only, struct fuse_file_info *file);
void op_fsyncdir(fuse_req_t req, fuse_ino_t node, int data_only, struct fuse_file_info *file);
void op_fallocate(fuse_req_t req, fuse_ino_t node, int mode, off_t offset, off_t len,
                  struct fuse_file_info *file);
void op_lseek(fuse_req_t req, fuse_ino_t node, off_t offset, int whence,
              struct fuse_file_info *file);

/* xattrs.c */
void op_setxattr(fuse_req_t req, fuse_ino_t node, const char *name, const char *value, size_t size,
                 int flags);
void op_getxattr(fuse_req_t req, fuse_ino_t node, const char *name, size_t size);
void op_listxattr(fuse_req_t req, fuse_ino_t node, size_t size);
void op_removexattr(fuse_req_t req, fuse_ino_t node, const char *name);

/* ioctl.c */
void op_ioctl(fuse_req_t req, fuse_ino_t node, unsigned request, void *arg,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
              size_t out_size);

#endif
