#include "tools/remount.h"

#include "tools/cli.h"
#include "tools/fuse/daemon.h"
#include "tools/mounts.h"

#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

static unsigned long kernel_flags(unsigned flags)
{
	return (flags & DAEMON_READ_ONLY ? MS_RDONLY : 0UL) |
	       (flags & DAEMON_SUID ? 0UL : MS_NOSUID) | (flags & DAEMON_DEV ? 0UL : MS_NODEV) |
	       (flags & DAEMON_NOEXEC ? MS_NOEXEC : 0UL);
}

static int change(const char *dir, int fd, bool writer, unsigned flags)
{
	struct statvfs now;
	uint64_t tid;
	int rc;

	if (!writer && !(flags & DAEMON_READ_ONLY))
		return cli_fail(-EROFS, dir,
		                "it was mounted read-only; unmount it, and mount it again");
	if (fstatvfs(fd, &now))
		return cli_fail(last_error(), dir, NULL);
	if (flags & DAEMON_SYNC && !(now.f_flag & ST_SYNCHRONOUS))
		return cli_fail(-EINVAL, dir, "for sync, unmount it, and mount it again");
	if (!writer) {
		/* It may be showing the past. */
		flags &= now.f_flag & ST_NOSUID ? ~(unsigned)DAEMON_SUID : ~0U;
		flags &= now.f_flag & ST_NODEV ? ~(unsigned)DAEMON_DEV : ~0U;
	}
	if (mount(NULL, dir, NULL,
	          MS_REMOUNT | kernel_flags(flags) | (flags & DAEMON_SYNC ? MS_SYNCHRONOUS : 0UL),
	          NULL))
		return cli_fail(last_error(), dir,
		                errno == EBUSY   ? "busy: a process has a file open for writing"
		                : errno == EPERM ? "only root can remount"
		                                 : NULL);
	rc = writer ? control_sync(fd, &tid) : 0;
	if (rc)
		cli_error("%s: remounted, but the latest changes could not be made durable: %s",
		          dir, strerror(-rc));
	return rc;
}

int remount(const char *dir, unsigned flags)
{
	struct control_status status;
	struct mount_entry entry;
	int fd, rc = mounts_find_dir(dir, &entry);

	if (rc)
		return cli_fail(rc, dir, rc == -EMEDIUMTYPE ? "not a segfs mount point" : NULL);
	fd = control_open(entry.dir, &status);
	if (fd < 0)
		return cli_fail(fd, dir, control_strerror(fd));
	rc = change(entry.dir, fd, status.writer, flags);
	close(fd);
	return rc;
}
