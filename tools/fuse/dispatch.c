/*
 * The table of operations. Each that touches a file passes the gate, which a rollback closes, and
 * gets its node ids turned into nodes. One that would change anything but a live node ends here.
 */
#include "tools/fuse/adapter.h"

/* Each failure means that the writer has moved the same bytes again, within a moment. */
#define ATTEMPTS_MAX 16

/* Of the request that this thread is serving. */
static _Thread_local struct {
	bool may_repeat, withheld;
	unsigned count;
	uint64_t renewals;
} attempt;

bool dispatch_may_repeat(void)
{
	return attempt.may_repeat || reader_is_trying();
}

void reply_status(fuse_req_t req, int64_t rc)
{
	attempt.withheld = rc == -EIO && attempt.may_repeat;
	if (!attempt.withheld)
		fuse_reply_err(req, (int)-rc);
}

static void enter(struct adapter *adapter)
{
	pthread_rwlock_rdlock(&adapter->gate);
	attempt.may_repeat = adapter->reader.volume && ++attempt.count < ATTEMPTS_MAX;
	attempt.withheld = false;
	attempt.renewals = adapter->reader.renewals;
}

/* True if the request has had no reply, and must be served again. */
static bool leave(struct adapter *adapter)
{
	pthread_rwlock_unlock(&adapter->gate);
	attempt.may_repeat = false;
	if (!attempt.withheld)
		attempt.count = 0;
	else if (reader_renew(adapter, attempt.renewals) <= 0)
		attempt.count = ATTEMPTS_MAX;
	return attempt.withheld;
}

enum need {
	LEAVING_NODE, /* any, even once the volume has been taken over */
	ANY_NODE,
	CURRENT_NODE, /* ESTALE makes the kernel walk the path again */
	LIVE_NODE,
};

/* Replies if it fails. */
static bool resolve(fuse_req_t req, fuse_ino_t id, enum need need, struct node *node)
{
	int rc = nodes_get(&adapter_of(req)->nodes, id, node);

	/* The root must stay open to `segfs info` and `segfs umount`. */
	if (!rc && need != LEAVING_NODE && (need != ANY_NODE || id != FUSE_ROOT_ID))
		rc = adapter_confirm(adapter_of(req));
	if (!rc && need >= CURRENT_NODE && node->kind == NODE_RETIRED &&
	    !adapter_of(req)->slave.following)
		rc = -ESTALE;
	if (!rc && need == LIVE_NODE && node->kind != NODE_LIVE)
		rc = -EROFS;
	if (!rc)
		rc = present_place(adapter_of(req), node);
	if (rc)
		reply_status(req, rc);
	return !rc;
}

/* Defines on_NAME(req, id, PARAMETERS), which runs `action` with `node` standing for `id`. */
#define GATED(name, need, action, ...)                                                             \
	static void on_##name(__VA_ARGS__)                                                         \
	{                                                                                          \
		struct adapter *adapter = adapter_of(req);                                         \
		struct node node;                                                                  \
                                                                                                   \
		do {                                                                               \
			enter(adapter);                                                            \
			if (resolve(req, id, need, &node))                                         \
				(action);                                                          \
		} while (leave(adapter));                                                          \
	}

#define NODE fuse_req_t req, fuse_ino_t id
#define HANDLE struct fuse_file_info *file

static void link_into(fuse_req_t req, const struct node *node, fuse_ino_t parent, const char *name)
{
	struct node dir;

	if (resolve(req, parent, LIVE_NODE, &dir))
		op_link(req, node, &dir, name);
}

static void rename_into(fuse_req_t req, const struct node *from_dir, const char *from_name,
                        fuse_ino_t parent, const char *to_name, unsigned flags)
{
	struct node to_dir;

	if (resolve(req, parent, LIVE_NODE, &to_dir))
		op_rename(req, from_dir, from_name, &to_dir, to_name, flags);
}

GATED(getattr, ANY_NODE, op_getattr(req, &node, file), NODE, HANDLE)
GATED(setattr, LIVE_NODE, op_setattr(req, &node, attr, to_set, file), NODE, struct stat *attr,
      int to_set, HANDLE)
GATED(readlink, CURRENT_NODE, op_readlink(req, &node), NODE)
GATED(lookup, CURRENT_NODE, op_lookup(req, &node, name), NODE, const char *name)
GATED(mknod, LIVE_NODE, op_mknod(req, &node, name, mode, rdev), NODE, const char *name, mode_t mode,
      dev_t rdev)
GATED(mkdir, LIVE_NODE, op_mkdir(req, &node, name, mode), NODE, const char *name, mode_t mode)
GATED(symlink, LIVE_NODE, op_symlink(req, target, &node, name), fuse_req_t req, const char *target,
      fuse_ino_t id, const char *name)
GATED(create, LIVE_NODE, op_create(req, &node, name, mode, file), NODE, const char *name,
      mode_t mode, HANDLE)
GATED(link, LIVE_NODE, link_into(req, &node, parent, name), NODE, fuse_ino_t parent,
      const char *name)
GATED(unlink, LIVE_NODE, op_unlink(req, &node, name), NODE, const char *name)
GATED(rmdir, LIVE_NODE, op_rmdir(req, &node, name), NODE, const char *name)
GATED(rename, LIVE_NODE, rename_into(req, &node, name, parent, to_name, flags), NODE,
      const char *name, fuse_ino_t parent, const char *to_name, unsigned flags)
GATED(readdir, CURRENT_NODE, op_readdir(req, &node, size, offset, file), NODE, size_t size,
      off_t offset, HANDLE)
GATED(readdirplus, CURRENT_NODE, op_readdirplus(req, &node, size, offset, file), NODE, size_t size,
      off_t offset, HANDLE)
GATED(open, CURRENT_NODE, op_open(req, &node, file), NODE, HANDLE)
GATED(read, ANY_NODE, op_read(req, &node, size, offset, file), NODE, size_t size, off_t offset,
      HANDLE)
GATED(write, LIVE_NODE, op_write(req, &node, buf, size, offset, file), NODE, const char *buf,
      size_t size, off_t offset, HANDLE)
GATED(flush, ANY_NODE, op_flush(req, &node, file), NODE, HANDLE)
GATED(release, LEAVING_NODE, op_release(req, &node, file), NODE, HANDLE)
GATED(fsync, ANY_NODE, op_fsync(req, &node, data_only, file), NODE, int data_only, HANDLE)
GATED(fsyncdir, ANY_NODE, op_fsyncdir(req, &node, data_only, file), NODE, int data_only, HANDLE)
GATED(fallocate, LIVE_NODE, op_fallocate(req, &node, mode, offset, len, file), NODE, int mode,
      off_t offset, off_t len, HANDLE)
GATED(lseek, ANY_NODE, op_lseek(req, &node, offset, whence, file), NODE, off_t offset, int whence,
      HANDLE)
GATED(setxattr, LIVE_NODE, op_setxattr(req, &node, name, value, size, flags), NODE,
      const char *name, const char *value, size_t size, int flags)
GATED(getxattr, ANY_NODE, op_getxattr(req, &node, name, size), NODE, const char *name, size_t size)
GATED(listxattr, ANY_NODE, op_listxattr(req, &node, size), NODE, size_t size)
GATED(removexattr, LIVE_NODE, op_removexattr(req, &node, name), NODE, const char *name)

const struct fuse_lowlevel_ops adapter_operations = {
	.init = op_init,
	.statfs = op_statfs,
	.forget = op_forget,
	.forget_multi = op_forget_multi,
	.opendir = op_opendir,
	.releasedir = op_releasedir,
	.ioctl = op_ioctl,
	.getattr = on_getattr,
	.setattr = on_setattr,
	.readlink = on_readlink,
	.lookup = on_lookup,
	.mknod = on_mknod,
	.mkdir = on_mkdir,
	.symlink = on_symlink,
	.create = on_create,
	.link = on_link,
	.unlink = on_unlink,
	.rmdir = on_rmdir,
	.rename = on_rename,
	.readdir = on_readdir,
	.readdirplus = on_readdirplus,
	.open = on_open,
	.read = on_read,
	.write = on_write,
	.flush = on_flush,
	.release = on_release,
	.fsync = on_fsync,
	.fsyncdir = on_fsyncdir,
	.fallocate = on_fallocate,
	.lseek = on_lseek,
	.setxattr = on_setxattr,
	.getxattr = on_getxattr,
	.listxattr = on_listxattr,
	.removexattr = on_removexattr,
};
