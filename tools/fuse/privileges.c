/*
 * Clearing setuid and setgid bits when a file is written, truncated or chowned. With KILLPRIV_V2
 * the kernel says when, and in return stops asking for a file's capabilities before every write.
 * Without it, the kernel clears all but a setgid bit that the group cannot execute.
 */
#include "snapshot/view.h"
#include "tools/fuse/adapter.h"
#include "tools/fuse/loop.h"

/* Of struct fuse_setattr_in and fuse_write_in. libfuse 3.14 passes on neither. */
#define SETATTR_KILLS (UINT32_C(1) << 11)
#define WRITE_KILLS (UINT32_C(1) << 2)

/* The permissions that are left. An outsider to the group clears setgid in any case. */
static uint32_t disarmed(fuse_req_t req, const struct segfs_stat *st)
{
	uint32_t mode = st->mode & ALLPERMS & ~(uint32_t)S_ISUID;

	return (mode & S_IXGRP) || caller_loses_setgid(req, st) ? mode & ~(uint32_t)S_ISGID : mode;
}

/* The kernel lets anybody chown(-1, -1), since it no longer sees that as a change of mode. */
static bool is_a_strangers_chown(fuse_req_t req, unsigned mask, const struct segfs_stat *st)
{
	uid_t uid = fuse_req_ctx(req)->uid;

	return (mask == SEGFS_SET_CTIME || !S_ISREG(st->mode)) && uid && uid != st->uid;
}

/* Before a write, and for chown(-1, -1), the kernel sends a request that sets nothing. */
int privileges_for_setattr(fuse_req_t req, uint64_t ino, unsigned *mask, struct segfs_stat *values)
{
	const struct fuse_setattr_in *sent = (const struct fuse_setattr_in *)(loop_request() + 1);
	const unsigned clearing = SEGFS_SET_SIZE | SEGFS_SET_UID | SEGFS_SET_GID;
	struct adapter *adapter = adapter_of(req);
	bool ours = adapter->clears_privileges;
	struct segfs_stat st;
	uint32_t mode;
	int rc;

	if (ours ? !(sent->valid & SETATTR_KILLS) && (*mask & ~(unsigned)SEGFS_SET_CTIME)
	         : !(*mask & clearing) && (*mask & (SEGFS_SET_ATIME | SEGFS_SET_MTIME)))
		return 0;
	rc = segfs_getattr(adapter->fs, SEGFS_NOW, ino, 0, &st);
	if (rc || S_ISDIR(st.mode) || !(ours || caller_loses_setgid(req, &st)))
		return rc;
	mode = disarmed(req, &st);
	if (ours && mode != (st.mode & ALLPERMS) && is_a_strangers_chown(req, *mask, &st))
		return -EPERM;
	/* The kernel may have cleared setuid itself, in this same request. */
	if (mode != (st.mode & ALLPERMS) &&
	    (!(*mask & SEGFS_SET_MODE) || values->mode == (mode | S_ISGID))) {
		values->mode = mode;
		*mask |= SEGFS_SET_MODE;
	}
	return 0;
}

int privileges_for_write(fuse_req_t req, uint64_t ino)
{
	const struct fuse_in_header *request = loop_request();
	const struct fuse_write_in *write = (const struct fuse_write_in *)(request + 1);
	struct adapter *adapter = adapter_of(req);
	struct segfs_stat st;
	uint32_t mode;
	int rc;

	/* The kernel may not have noticed capabilities that a rollback has brought back. */
	rc = request->opcode == FUSE_FALLOCATE
	             ? segfs_removexattr(adapter->fs, ino, CAPABILITY_XATTR)
	             : 0;
	if (rc && rc != -ENODATA)
		return rc;
	/* No flag comes with fallocate. */
	if (!adapter->clears_privileges ||
	    (request->opcode == FUSE_WRITE ? !(write->write_flags & WRITE_KILLS) : !request->uid))
		return 0;
	rc = segfs_getattr(adapter->fs, SEGFS_NOW, ino, 0, &st);
	if (rc)
		return rc;
	mode = disarmed(req, &st);
	if (mode == (st.mode & ALLPERMS))
		return 0;
	rc = segfs_setattr(adapter->fs, ino, SEGFS_SET_MODE, &(struct segfs_stat){.mode = mode},
	                   NULL);
	return rc ? rc : 1;
}
