#include "segfs/device/guard.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <linux/loop.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "segfs/base/util.h"
#include "segfs/device/locks.h"

static bool read_line(const char *path, char line[PATH_MAX])
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t len;

	if (fd < 0)
		return false;
	len = read(fd, line, PATH_MAX - 1);
	close(fd);
	if (len <= 0)
		return false;
	line[len - 1] = '\0';
	return true;
}

/* Whether someone has claimed a loop device that is backed by this image. */
static bool loop_is_busy(const struct stat *image)
{
	char path[PATH_MAX];
	bool busy = false;
	glob_t found;

	if (glob("/sys/block/loop*/loop/backing_file", GLOB_NOSORT, NULL, &found))
		return false;
	for (size_t i = 0; i < found.gl_pathc && !busy; i++) {
		const char *name = found.gl_pathv[i] + strlen("/sys/block/");
		struct stat st;
		int fd;

		if (!read_line(found.gl_pathv[i], path) || stat(path, &st) ||
		    st.st_dev != image->st_dev || st.st_ino != image->st_ino)
			continue;
		snprintf(path, sizeof(path), "/dev/%.*s", (int)strcspn(name, "/"), name);
		fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
		busy = fd < 0 && errno == EBUSY;
		if (fd >= 0)
			close(fd);
	}
	globfree(&found);
	return busy;
}

/* If the device is a loop over a whole image that we may open, becomes its writer too. */
static int lock_backing_file(struct guard *guard, int fd, const struct stat *st)
{
	struct flock range = {.l_type = F_WRLCK, .l_start = LOCK_WRITER, .l_len = LOCK_PINS};
	char attribute[80], backing[PATH_MAX];
	struct loop_info64 info = {0};
	struct stat image;

	snprintf(attribute, sizeof(attribute), "/sys/dev/block/%u:%u/loop/backing_file",
	         major(st->st_rdev), minor(st->st_rdev));
	if (!read_line(attribute, backing) || ioctl(fd, LOOP_GET_STATUS64, &info) ||
	    info.lo_offset || stat(backing, &image) || !S_ISREG(image.st_mode) ||
	    image.st_ino != info.lo_inode)
		return 0;
	guard->backing_fd = open(backing, O_RDWR | O_CLOEXEC);
	if (guard->backing_fd < 0 || !fcntl(guard->backing_fd, F_OFD_SETLK, &range))
		return 0;
	return errno == EAGAIN || errno == EACCES ? -EAGAIN : -errno;
}

int guard_take(struct guard *guard, int fd)
{
	char path[40];
	struct stat st;
	int rc;

	if (guard->exclusive_fd >= 0)
		return 0;
	if (fstat(fd, &st))
		return -errno;
	if (!S_ISBLK(st.st_mode))
		return loop_is_busy(&st) ? -EAGAIN : 0;
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	guard->exclusive_fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
	if (guard->exclusive_fd < 0)
		return errno == EBUSY ? -EAGAIN : -errno;
	rc = lock_backing_file(guard, fd, &st);
	if (rc)
		guard_drop(guard);
	return rc;
}

void guard_drop(struct guard *guard)
{
	if (guard->exclusive_fd >= 0)
		close(guard->exclusive_fd);
	if (guard->backing_fd >= 0)
		close(guard->backing_fd);
	*guard = (struct guard){-1, -1};
}
