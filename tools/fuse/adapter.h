/*
 * Translates FUSE requests into engine calls, from many threads at once.
 *
 * 1. nodes.h says what a node id means. dispatch.c turns ids into nodes, and holds the gate.
 * 2. On a writable mount each lookup that the kernel counts in the present is one engine hold.
 * 3. Every change comes through this mount, so the kernel may cache without limit. A rollback
 *    tells it what to drop. A slave's mount is otherwise: see slave.h.
 * 4. The kernel checks permissions, keeps file locks, and clears capabilities. For setuid and
 *    setgid bits, see privileges.c.
 * 5. With the writeback cache the kernel owns a regular file's size and times, but not its blocks.
 *
 * Nothing in struct adapter changes once requests flow, but for the parts with their own lock,
 * and as reader.h and slave.h say.
 */
#ifndef TOOLS_FUSE_ADAPTER_H
#define TOOLS_FUSE_ADAPTER_H

#include "tools/control.h"
#include "tools/fuse/acks.h"
#include "tools/fuse/flusher.h"
#include "tools/fuse/nodes.h"
#include "tools/fuse/reader.h"
#include "tools/fuse/slave.h"
#include "tools/fuse/watcher.h"
#include "tools/fuse/writers.h"
#include "tools/host.h"
#include "tools/jobs.h"

#include <errno.h>
#include <sys/queue.h>

#define ADAPTER_CACHE_SECONDS (365.0 * 24 * 3600)
#define ADAPTER_BLOCK_SIZE 4096
#define ADAPTER_SAVE_LOCKS 61

struct adapter {
	struct segfs *fs;
	uint64_t at;
	bool writable;
	bool writeback;         /* the kernel agreed to cache writes */
	bool sync_names;        /* changes to directories are durable when they return */
	bool clears_privileges; /* the kernel leaves that to us */
	bool may_preload;       /* the kernel takes pages that it has not asked for */
	bool past_hidden;
	unsigned hold; /* SEGFS_HOLD if writable */
	uint32_t generation;
	struct host *host; /* NULL unless the volume is open for writing */
	struct holdings *holdings;
	struct fuse_session *session;
	struct writers writers;
	struct flusher flusher;
	struct acks acks;
	struct nodes nodes;
	struct jobs jobs;
	struct reader reader;
	struct slave slave;
	struct watcher watcher;
	pthread_rwlock_t
		gate; /* shared by requests; a rollback or a slave's next TID holds it alone */
	/*
	 * By node id. Inside the gate, keeps a file from being opened while a release saves it, and
	 * from being opened or truncated while it is preloaded.
	 */
	pthread_mutex_t saving[ADAPTER_SAVE_LOCKS];
	pthread_mutex_t handles_lock;
	LIST_HEAD(, handle) handles;  /* that may change a file */
	_Atomic uint64_t last_handle; /* of a directory */
};

extern const struct fuse_lowlevel_ops adapter_operations;

void adapter_init(struct adapter *adapter, struct segfs *fs, uint64_t at, bool writable);
void adapter_destroy(struct adapter *adapter);

static inline struct adapter *adapter_of(fuse_req_t req)
{
	return fuse_req_userdata(req);
}

/* dispatch.c */
/* Replies with 0 or a negative errno; unless the request is to be repeated, as reader.h says. */
void reply_status(fuse_req_t req, int64_t rc);
/* Whether this thread would try again after -EIO, which is then not worth a report. */
bool dispatch_may_repeat(void);

/* adapter.c */
/* The TID that the mount shows, given the volume's. */
uint64_t adapter_shown(struct adapter *adapter, uint64_t tid);
/* -EIO for a writer that another host has, or may have, taken the volume from. */
int adapter_confirm(struct adapter *adapter);
/* Has the kernel ask again about the nodes that are not live, or about all. Not for a worker. */
int adapter_drop_caches(struct adapter *adapter, bool all);
/* These two are as segfs_info() and segfs_segments(), for use outside the gate. */
void adapter_info(struct adapter *adapter, struct segfs_info *info);
size_t adapter_segments(struct adapter *adapter, uint64_t slot, struct segfs_segment_info *out,
                        size_t max);
void op_init(void *context, struct fuse_conn_info *conn);
void op_statfs(fuse_req_t req, fuse_ino_t id);

/* caller.c */
/* Root, or the mount's owner. */
bool caller_is_admin(fuse_req_t req);
/* Free viewer->groups afterwards. */
void caller_describe(fuse_req_t req, struct viewer *viewer);
/* Whether the caller is known to be in another process than the thread `other`. */
bool caller_is_other_process(fuse_req_t req, pid_t other);
/* Whether the inode is setgid, and the caller neither root nor in its group. */
bool caller_loses_setgid(fuse_req_t req, const struct segfs_stat *st);

/* privileges.c. Each is for the request of its kind that this thread is serving. */
/* Adds to a setattr the clearing of the setuid and setgid bits that it implies. */
int privileges_for_setattr(fuse_req_t req, uint64_t ino, unsigned *mask, struct segfs_stat *values);
/* Clears those bits, if need be, before a write or fallocate. 1 if it has. */
int privileges_for_write(fuse_req_t req, uint64_t ino);

/* views.c */
/* Whether the name leads into the past, unless a file already has it. */
bool view_reserves(const struct adapter *adapter, const struct node *dir, const char *name);
/* Looks up a reserved name, or any in a virtual directory, and counts the lookup. */
int view_lookup(fuse_req_t req, const struct node *dir, const char *name,
                struct fuse_entry_param *entry);
uint64_t view_inode_number(uint64_t at, uint64_t ino);
/* Turns an inode's attributes into those that a view shows. */
void view_disarm(uint64_t at, struct stat *st);
/* Has the kernel forget what it only caches of idle views, or of all. Not for a worker. */
void views_drop(struct adapter *adapter, bool all);
/* The `drop_views` and `forget_past` of struct service. Not for a worker. */
void views_release(struct adapter *adapter);
int views_forget_past(struct adapter *adapter);
/* As segfs_getattr() and segfs_readdir(), for .segfs and the two directories in it. */
struct segfs_stat virtual_stat(struct adapter *adapter, uint64_t id);
ssize_t virtual_readdir(struct adapter *adapter, uint64_t id, uint64_t cookie,
                        struct segfs_dirent *out, size_t max);

/* present.c */
/* Whether the node's children may be at another moment than itself. */
bool present_is_mixed(const struct adapter *adapter, const struct node *node);
/* Sets the moment at which to read the node. */
int present_place(struct adapter *adapter, struct node *node);
/* As segfs_lookup() with adapter->hold, and segfs_readdir(), for any real directory. */
int present_lookup(struct adapter *adapter, const struct node *dir, const char *name,
                   struct segfs_stat *st);
ssize_t present_readdir(struct adapter *adapter, const struct node *dir, uint64_t cookie,
                        struct segfs_dirent *out, size_t max);

/* rollback.c: the `rollback` of struct service. Not for a worker. */
int adapter_rollback(struct adapter *adapter, uint64_t tids[ROLLBACK_ROWS]);

/* inodes.c */
int adapter_stat(struct adapter *adapter, const struct node *node, struct segfs_stat *st);
struct fuse_entry_param adapter_describe(struct adapter *adapter, const struct node *node,
                                         const struct segfs_stat *st);
/* Counts a lookup of an inode found in `dir`. A failure drops the hold that came with it. */
int adapter_enter(struct adapter *adapter, const struct node *dir, const struct segfs_stat *st,
                  struct node *node);
void adapter_forget(struct adapter *adapter, uint64_t id, uint64_t lookups);
void op_forget(fuse_req_t req, fuse_ino_t id, uint64_t lookups);
void op_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets);
void op_getattr(fuse_req_t req, const struct node *node, struct fuse_file_info *file);
void op_setattr(fuse_req_t req, const struct node *node, struct stat *attr, int to_set,
                struct fuse_file_info *file);
void op_readlink(fuse_req_t req, const struct node *node);

/* names.c */
void op_lookup(fuse_req_t req, const struct node *parent, const char *name);
void op_mknod(fuse_req_t req, const struct node *parent, const char *name, mode_t mode, dev_t rdev);
void op_mkdir(fuse_req_t req, const struct node *parent, const char *name, mode_t mode);
void op_symlink(fuse_req_t req, const char *target, const struct node *parent, const char *name);
void op_create(fuse_req_t req, const struct node *parent, const char *name, mode_t mode,
               struct fuse_file_info *file);
void op_link(fuse_req_t req, const struct node *node, const struct node *parent, const char *name);
void op_unlink(fuse_req_t req, const struct node *parent, const char *name);
void op_rmdir(fuse_req_t req, const struct node *parent, const char *name);
void op_rename(fuse_req_t req, const struct node *from_dir, const char *from_name,
               const struct node *to_dir, const char *to_name, unsigned flags);

/* readdir.c */
void op_readdir(fuse_req_t req, const struct node *node, size_t size, off_t offset,
                struct fuse_file_info *file);
void op_readdirplus(fuse_req_t req, const struct node *node, size_t size, off_t offset,
                    struct fuse_file_info *file);

/* files.c. A handle's fh is nonzero if it may change the file; it is then in adapter->writers. */
int adapter_open_handle(fuse_req_t req, const struct node *node, bool writes,
                        struct fuse_file_info *file);
/* For those whose release never came, because the mount ended first. */
void adapter_free_handles(struct adapter *adapter);
void adapter_close_handle(struct adapter *adapter, const struct node *node,
                          const struct fuse_file_info *file);
/* Fetches every write from the kernel's cache. If strict, fails if one was lost. Not for a worker.
 */
int adapter_fetch_all(struct adapter *adapter, bool strict);
void op_open(fuse_req_t req, const struct node *node, struct fuse_file_info *file);
void op_read(fuse_req_t req, const struct node *node, size_t size, off_t offset,
             struct fuse_file_info *file);
void op_write(fuse_req_t req, const struct node *node, const char *buf, size_t size, off_t offset,
              struct fuse_file_info *file);
void op_flush(fuse_req_t req, const struct node *node, struct fuse_file_info *file);
void op_release(fuse_req_t req, const struct node *node, struct fuse_file_info *file);
void op_fsync(fuse_req_t req, const struct node *node, int data_only, struct fuse_file_info *file);
void op_fsyncdir(fuse_req_t req, const struct node *node, int data_only,
                 struct fuse_file_info *file);
void op_fallocate(fuse_req_t req, const struct node *node, int mode, off_t offset, off_t len,
                  struct fuse_file_info *file);
void op_lseek(fuse_req_t req, const struct node *node, off_t offset, int whence,
              struct fuse_file_info *file);

/* xattrs.c */
void op_setxattr(fuse_req_t req, const struct node *node, const char *name, const char *value,
                 size_t size, int flags);
void op_getxattr(fuse_req_t req, const struct node *node, const char *name, size_t size);
void op_listxattr(fuse_req_t req, const struct node *node, size_t size);
void op_removexattr(fuse_req_t req, const struct node *node, const char *name);

/* ioctl.c */
void op_opendir(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *file);
void op_releasedir(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *file);
void op_ioctl(fuse_req_t req, fuse_ino_t id, unsigned request, void *arg,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
              size_t out_size);

#endif
