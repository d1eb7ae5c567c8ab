/*
 * An image file or block device. Writes go through the page cache, so the kernel deals with sector
 * sizes, and cached pages are never stale.
 */
#include <fcntl.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "segfs/base/util.h"
#include "segfs/device/guard.h"
#include "segfs/device/locks.h"

/* A write this large is sent on its way at once, so that the next flush has less to do. */
#define EAGER_WRITE (512 * KIB)

struct file_device {
	struct segfs_device device;
	struct guard guard;
	int fd;
	int direct_fd; /* -1 if the host has no O_DIRECT */
	bool block;
	char path[];
};

static struct file_device *file_of(struct segfs_device *dev)
{
	return (struct file_device *)dev;
}

static int read_all(int fd, void *buf, size_t len, uint64_t offset)
{
	for (size_t done = 0; done < len;) {
		ssize_t n = pread(fd, (char *)buf + done, len - done, (off_t)(offset + done));

		if (n < 0 && errno == EINTR)
			continue;
		if (n <= 0)
			return n ? -errno : -EIO;
		done += (size_t)n;
	}
	return 0;
}

static int file_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	return read_all(file_of(dev)->fd, buf, len, offset);
}

/* The kernel first writes any dirty pages of the range. */
static int file_read_direct(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	return read_all(file_of(dev)->direct_fd, buf, len, offset);
}

static void file_uncache(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	posix_fadvise(file_of(dev)->fd, (off_t)offset, (off_t)len, POSIX_FADV_DONTNEED);
}

static int file_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                      uint64_t offset)
{
	int fd = file_of(dev)->fd;
	uint64_t at = offset;
	size_t done = 0; /* of iov[0] */

	for (;;) {
		ssize_t n;

		for (; count && done >= iov->iov_len; iov++, count--)
			done -= iov->iov_len;
		if (!count)
			break;
		if (done)
			n = pwrite(fd, (char *)iov->iov_base + done, iov->iov_len - done,
			           (off_t)at);
		else
			n = pwritev(fd, iov, (int)min64(count, IOV_MAX), (off_t)at);
		if (n < 0 && errno == EINTR)
			continue;
		if (n <= 0)
			return n ? -errno : -EIO;
		done += (size_t)n;
		at += (size_t)n;
	}
	if (at - offset >= EAGER_WRITE &&
	    sync_file_range(fd, (off_t)offset, (off_t)(at - offset), SYNC_FILE_RANGE_WRITE) &&
	    (errno == EIO || errno == ENOSPC))
		return -errno;
	return 0;
}

static int file_flush(struct segfs_device *dev)
{
	int rc = fdatasync(file_of(dev)->fd) ? -errno : 0;

	/* Linux keeps the pages it failed to write, as clean. Recovery must not believe them. */
	if (rc)
		posix_fadvise(file_of(dev)->fd, 0, 0, POSIX_FADV_DONTNEED);
	return rc;
}

static int file_discard(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	struct file_device *file = file_of(dev);
	uint64_t range[2] = {offset, len};

	if (file->block)
		return ioctl(file->fd, BLKDISCARD, range) ? -errno : 0;
	if (fallocate(file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
	              (off_t)len))
		return -errno;
	return 0;
}

static int file_erase(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	uint64_t range[2] = {offset, len};

	if (!file_of(dev)->block)
		return file_discard(dev, offset, len);
	/* The device would want whole sectors. */
	if ((offset | len) % (4 * KIB))
		return -EOPNOTSUPP;
	return ioctl(file_of(dev)->fd, BLKZEROOUT, range) ? -errno : 0;
}

static int file_lock(struct segfs_device *dev, enum segfs_lock how, uint64_t first, uint64_t count)
{
	struct file_device *file = file_of(dev);
	struct flock range = {.l_type = F_WRLCK, .l_start = (off_t)first, .l_len = (off_t)count};
	int rc;

	if (how == SEGFS_LOCK_TEST) {
		if (fcntl(file->fd, F_OFD_GETLK, &range))
			return -errno;
		return range.l_type == F_UNLCK ? 0 : -EAGAIN;
	}
	if (how != SEGFS_LOCK_EXCLUSIVE)
		range.l_type = how == SEGFS_LOCK_SHARED ? F_RDLCK : F_UNLCK;
	if (how == SEGFS_LOCK_RELEASE && first == LOCK_WRITER)
		guard_drop(&file->guard);
	if (fcntl(file->fd, F_OFD_SETLK, &range))
		return errno == EACCES ? -EAGAIN : -errno;
	if (how != SEGFS_LOCK_EXCLUSIVE || first != LOCK_WRITER)
		return 0;
	rc = guard_take(&file->guard, file->fd);
	range.l_type = F_UNLCK;
	if (rc && fcntl(file->fd, F_OFD_SETLK, &range))
		return -errno;
	return rc;
}

static void file_close(struct segfs_device *dev)
{
	guard_drop(&file_of(dev)->guard);
	if (file_of(dev)->direct_fd >= 0)
		close(file_of(dev)->direct_fd);
	close(file_of(dev)->fd);
	free(dev);
}

static int wrong_kind(struct segfs_error *err)
{
	return error_set(err, -EMEDIUMTYPE, "neither an image file nor a block device");
}

static int get_size(const struct file_device *file, uint64_t *size)
{
	struct stat st;

	if (file->block)
		return ioctl(file->fd, BLKGETSIZE64, size) ? -errno : 0;
	if (fstat(file->fd, &st))
		return -errno;
	*size = (uint64_t)st.st_size;
	return 0;
}

static int file_resize(struct segfs_device *dev, uint64_t size)
{
	struct file_device *file = file_of(dev);
	int rc = get_size(file, &dev->size);

	if (rc || size <= dev->size)
		return rc;
	if (file->block || size > INT64_MAX)
		return file->block ? -ENOTSUP : -EFBIG;
	if (ftruncate(file->fd, (off_t)size))
		return -errno;
	dev->size = size;
	return 0;
}

static int measure(struct file_device *file, struct segfs_error *err)
{
	struct stat st;
	int rc;

	if (fstat(file->fd, &st))
		return error_sys(err, -errno, "cannot open");
	file->block = S_ISBLK(st.st_mode);
	if (!file->block && !S_ISREG(st.st_mode))
		return wrong_kind(err);
	if (fcntl(file->fd, F_SETFL, 0))
		return error_sys(err, -errno, "cannot open");
	rc = get_size(file, &file->device.size);
	return rc ? error_sys(err, rc, "cannot get the device's size") : 0;
}

/* By descriptor, since the path may lead elsewhere by now. */
static void open_direct(struct file_device *file)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
	file->direct_fd = open(path, O_RDONLY | O_DIRECT | O_CLOEXEC | O_NOCTTY);
	if (file->direct_fd >= 0)
		file->device.read_direct = file_read_direct;
}

int segfs_device_open(const char *path, unsigned flags, struct segfs_device **dev,
                      struct segfs_error *err)
{
	struct file_device *file = malloc(sizeof(*file) + strlen(path) + 1);
	/* Without O_NONBLOCK a FIFO would hang instead of being refused. */
	int mode = O_CLOEXEC | O_NOCTTY | O_NONBLOCK, rc;

	if (!file)
		return error_sys(err, -ENOMEM, "cannot open");
	mode |= flags & SEGFS_DEVICE_WRITE ? O_RDWR : O_RDONLY;
	mode |= flags & SEGFS_DEVICE_CREATE ? O_CREAT : 0;
	*file = (struct file_device){
		.device = {.read = file_read,
	                   .write = file_write,
	                   .flush = file_flush,
	                   .discard = file_discard,
	                   .lock = file_lock,
	                   .close = file_close,
	                   .erase = file_erase,
	                   .resize = file_resize,
	                   .name = file->path,
	                   .uncache = file_uncache},
		.guard = {-1, -1},
		.fd = open(path, mode, 0666),
	};
	memcpy(file->path, path, strlen(path) + 1);
	if (file->fd >= 0)
		rc = measure(file, err);
	else
		rc = errno == EISDIR ? wrong_kind(err) : error_sys(err, -errno, "cannot open");
	if (rc) {
		if (file->fd >= 0)
			close(file->fd);
		free(file);
		return rc;
	}
	open_direct(file);
	*dev = &file->device;
	return 0;
}

int segfs_device_recreate(struct segfs_device *dev, uint64_t size, struct segfs_error *err)
{
	struct file_device *file = file_of(dev);

	if (dev->read != file_read || file->block)
		return error_set(err, -EINVAL, "only an image file can be given a size");
	if (size > INT64_MAX)
		return error_sys(err, -EFBIG, "cannot set the image's size");
	/* Grow first: if the host refuses the size, the old contents are still there. */
	if ((size > dev->size && ftruncate(file->fd, (off_t)size)) || ftruncate(file->fd, 0) ||
	    ftruncate(file->fd, (off_t)size))
		return error_sys(err, -errno, "cannot set the image's size");
	dev->size = size;
	return 0;
}
