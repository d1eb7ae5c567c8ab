#include "snapshot/copy.h"

#include "snapshot/view.h"

#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#define CHUNK ((size_t)1 << 20)
#define XATTR_BYTES 65536

int held_open(int dir, const char *name, bool past, struct held *held)
{
	struct view_original original;
	int rc = 0;

	*held = (struct held){.fd = openat(dir, name, O_PATH | O_NOFOLLOW | O_CLOEXEC)};
	if (held->fd < 0)
		return failure();
	snprintf(held->path, sizeof(held->path), "/proc/self/fd/%d", held->fd);
	if (fstat(held->fd, &held->st) ||
	    (past && getxattr(held->path, VIEW_ORIGINAL_XATTR, &original, sizeof(original)) < 0)) {
		rc = failure();
		held_close(held);
	} else if (past) {
		held->st.st_ino = original.ino;
		held->st.st_mode = (mode_t)original.mode;
		held->st.st_rdev = original.rdev;
	}
	return rc;
}

void held_close(struct held *held)
{
	if (held->fd >= 0)
		close(held->fd);
	held->fd = -1;
}

static int read_all(int fd, char *buf, size_t len, off_t offset)
{
	for (size_t done = 0; done < len;) {
		ssize_t got = pread(fd, buf + done, len - done, offset + (off_t)done);

		if (got <= 0)
			return got ? failure() : -EIO;
		done += (size_t)got;
	}
	return 0;
}

static int write_all(int fd, const char *buf, size_t len, off_t offset)
{
	for (size_t done = 0; done < len;) {
		ssize_t put = pwrite(fd, buf + done, len - done, offset + (off_t)done);

		if (put < 0)
			return failure();
		done += (size_t)put;
	}
	return 0;
}

/* Writes a range to the other file, or compares it. `buf` has room for two chunks. */
static int transfer(int from, int to, off_t offset, size_t len, char *buf, bool compare)
{
	int rc = read_all(from, buf, len, offset);

	if (rc || !compare)
		return rc ? rc : write_all(to, buf, len, offset);
	rc = read_all(to, buf + CHUNK, len, offset);
	return rc ? rc : memcmp(buf, buf + CHUNK, len) != 0;
}

static int each_data_range(int from, int to, off_t size, const struct copy_progress *progress,
                           bool compare)
{
	char *buf = malloc(2 * CHUNK);
	int rc = buf ? 0 : -ENOMEM;
	off_t offset = 0, end = 0;

	while (!rc && offset < size) {
		size_t len;

		if (offset >= end) {
			offset = lseek(from, offset, SEEK_DATA);
			end = offset < 0 ? -1 : lseek(from, offset, SEEK_HOLE);
		}
		if (end < 0) {
			rc = errno == ENXIO ? 0 : failure();
			break;
		}
		len = min64((uint64_t)(end - offset), CHUNK);
		rc = transfer(from, to, offset, len, buf, compare);
		offset += (off_t)len;
		if (!rc && !progress->proceed(progress->context))
			rc = -ECANCELED;
	}
	free(buf);
	return rc;
}

int copy_contents(int from, int to, off_t size, const struct copy_progress *progress)
{
	int rc = each_data_range(from, to, size, progress, false);

	return rc || !ftruncate(to, size) ? rc : failure();
}

int contents_differ(int a, int b, off_t size, const struct copy_progress *progress)
{
	int rc = each_data_range(a, b, size, progress, true);

	return rc ? rc : each_data_range(b, a, size, progress, true);
}

struct attribute_copy {
	const struct held *from, *to;
	bool incomplete;
	char names[XATTR_BYTES], value[XATTR_BYTES], present[XATTR_BYTES];
};

/* Takes the result of a system call that is allowed to be refused. */
static int attempt(struct attribute_copy *copy, int result)
{
	if (!result)
		return 0;
	if (errno != EPERM && errno != EACCES && errno != EOPNOTSUPP && errno != EINVAL)
		return failure();
	copy->incomplete = true;
	return 0;
}

/* Sets or removes it, as the original has it. */
static int copy_xattr(struct attribute_copy *copy, const char *name)
{
	const char *source = strcmp(name, CAPABILITY_XATTR) ? name : VIEW_CAPABILITY_XATTR;
	ssize_t had = getxattr(copy->to->path, name, copy->present, XATTR_BYTES);
	ssize_t len = getxattr(copy->from->path, source, copy->value, XATTR_BYTES);

	if (len < 0 && errno != ENODATA)
		return attempt(copy, -1);
	if (len < 0)
		return had < 0 ? 0 : attempt(copy, removexattr(copy->to->path, name));
	if (had == len && !memcmp(copy->value, copy->present, (size_t)len))
		return 0;
	return attempt(copy, setxattr(copy->to->path, name, copy->value, (size_t)len, 0));
}

static int copy_listed_xattrs(struct attribute_copy *copy, const struct held *listed)
{
	ssize_t len = listxattr(listed->path, copy->names, XATTR_BYTES);
	int rc = len < 0 && errno != EOPNOTSUPP ? failure() : 0;

	for (ssize_t i = 0; !rc && i < len; i += (ssize_t)strlen(copy->names + i) + 1)
		rc = copy_xattr(copy, copy->names + i);
	return rc;
}

static int copy_owner(struct attribute_copy *copy)
{
	const struct stat *old = &copy->from->st, *now = &copy->to->st;
	int rc = 0;

	/* Apart, because a user may be allowed the group and not the owner. */
	if (old->st_gid != now->st_gid)
		rc = attempt(copy, chown(copy->to->path, (uid_t)-1, old->st_gid));
	if (!rc && old->st_uid != now->st_uid)
		rc = attempt(copy, chown(copy->to->path, old->st_uid, (gid_t)-1));
	return rc;
}

static int copy_mode_and_times(struct attribute_copy *copy)
{
	const struct stat *old = &copy->from->st;
	const struct timespec times[] = {old->st_atim, old->st_mtim};
	mode_t mode = old->st_mode & ALLPERMS;
	struct stat now;
	int rc = 0;

	if (fstat(copy->to->fd, &now))
		return failure();
	/* A program must not become setuid to someone else. */
	if (now.st_uid != old->st_uid)
		mode &= ~(mode_t)S_ISUID;
	if (now.st_gid != old->st_gid)
		mode &= ~(mode_t)S_ISGID;
	if (!S_ISLNK(now.st_mode) && (now.st_mode & ALLPERMS) != mode)
		rc = attempt(copy, chmod(copy->to->path, mode));
	if (!rc && (now.st_mtim.tv_sec != old->st_mtim.tv_sec ||
	            now.st_mtim.tv_nsec != old->st_mtim.tv_nsec ||
	            now.st_atim.tv_sec != old->st_atim.tv_sec ||
	            now.st_atim.tv_nsec != old->st_atim.tv_nsec))
		rc = attempt(copy, utimensat(AT_FDCWD, copy->to->path, times, 0));
	return rc;
}

int copy_attributes(const struct held *from, const struct held *to)
{
	struct attribute_copy *copy = malloc(sizeof(*copy));
	int rc;

	if (!copy)
		return -ENOMEM;
	copy->from = from;
	copy->to = to;
	copy->incomplete = false;
	/* The owner comes first: changing it clears setuid bits and capabilities. */
	rc = copy_owner(copy);
	if (!rc)
		rc = copy_listed_xattrs(copy, to);
	if (!rc)
		rc = copy_listed_xattrs(copy, from);
	if (!rc && S_ISREG(from->st.st_mode))
		rc = copy_xattr(copy, CAPABILITY_XATTR);
	if (!rc)
		rc = copy_mode_and_times(copy);
	if (!rc)
		rc = copy->incomplete;
	free(copy);
	return rc;
}
