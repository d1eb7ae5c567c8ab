#include "tools/control.h"

#include "tools/cli.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* A request that was in flight when the daemon died fails in its own way. */
static int request_error(void)
{
	return errno == ECONNABORTED ? -ENOTCONN : last_error();
}

int control_open(const char *dir, struct control_status *status)
{
	int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int rc;

	memset(status, 0, sizeof(*status));
	if (fd < 0)
		return request_error();
	if (ioctl(fd, CONTROL_STATUS, status)) {
		rc = request_error();
		close(fd);
		return rc;
	}
	status->info.label[SEGFS_LABEL_MAX] = '\0';
	return fd;
}

int control_sync(int fd, uint64_t *tid)
{
	/*
	 * This sends the cached pages and times on their way, but need not wait for the pages; the
	 * daemon does. Its result is no use: it repeats failures on files long since closed.
	 */
	(void)syncfs(fd);
	return ioctl(fd, CONTROL_SYNC, tid) ? request_error() : 0;
}

int control_segments(int fd, struct control_segments *batch)
{
	if (ioctl(fd, CONTROL_SEGMENTS, batch))
		return request_error();
	return batch->count <= CONTROL_SEGMENTS_MAX ? 0 : -EPROTO;
}

int volume_identify(const char *path, struct volume_id *id)
{
	struct stat st;

	if (stat(path, &st))
		return last_error();
	if (S_ISBLK(st.st_mode))
		*id = (struct volume_id){.dev = st.st_rdev};
	else
		*id = (struct volume_id){.dev = st.st_dev, .ino = st.st_ino};
	return 0;
}

uint64_t control_pid_namespace(void)
{
	struct stat st;

	return stat("/proc/self/ns/pid", &st) ? 0 : st.st_ino;
}

const char *control_strerror(int rc)
{
	switch (rc) {
	case -ENOTCONN:
		return "the mount's daemon has died; run 'segfs umount' on it and mount again";
	case -ENOTTY:
		return "not the root of a mount made by this version of segfs";
	default:
		return strerror(-rc);
	}
}
