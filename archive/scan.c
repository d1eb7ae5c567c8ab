#include "archive/scan.h"

#include <fcntl.h>
#include <fts.h>
#include <linux/limits.h>
#include <sys/xattr.h>
#include <unistd.h>

#define BUFFER_SIZE ((size_t)256 << 10)

struct scanning {
	struct job *job;
	struct planter *planter;
	struct first_names *first_names;
	size_t top_len;
	size_t image_count;
	struct stat images[SEGFS_DEVICES_MAX];
	char xattr_names[XATTR_LIST_MAX], target[PATH_MAX], buffer[BUFFER_SIZE];
};

static int cannot_read(struct scanning *s, const char *path, int error)
{
	return job_fail(s->job, error ? -error : -EIO, path, "cannot read it: %s", strerror(error));
}

static void find_images(struct scanning *s, struct segfs *fs)
{
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];
	size_t count = segfs_devices(fs, devices);

	for (size_t i = 0; i < count; i++) {
		const struct segfs_device *dev = segfs_device_at(fs, devices[i].index);

		if (dev && dev->name && !stat(dev->name, &s->images[s->image_count]))
			s->image_count++;
	}
}

static bool same_file(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool is_image(const struct scanning *s, const struct stat *st)
{
	for (size_t i = 0; S_ISREG(st->st_mode) && i < s->image_count; i++) {
		if (same_file(st, &s->images[i]))
			return true;
	}
	return false;
}

static int read_xattrs(struct scanning *s, const char *name, struct member *member)
{
	ssize_t len = llistxattr(name, s->xattr_names, sizeof(s->xattr_names));
	int rc = 0;

	if (len < 0)
		return errno == ENOTSUP ? 0 : cannot_read(s, member->path, errno);
	for (ssize_t i = 0; !rc && i < len; i += (ssize_t)strlen(s->xattr_names + i) + 1) {
		ssize_t size = lgetxattr(name, s->xattr_names + i, s->buffer, XATTR_SIZE_MAX);

		if (size >= 0)
			rc = member_add_xattr(member, s->xattr_names + i, s->buffer, (size_t)size);
		else if (errno != ENODATA)
			rc = cannot_read(s, member->path, errno);
	}
	return rc;
}

static int read_target(struct scanning *s, const char *name, struct member *member)
{
	ssize_t len = readlink(name, s->target, sizeof(s->target));

	if (len < 0 || (size_t)len == sizeof(s->target))
		return cannot_read(s, member->path, len < 0 ? errno : ENAMETOOLONG);
	s->target[len] = '\0';
	member->target = s->target;
	return 0;
}

/* Moves *from to the next data, and gives where that ends. Where holes cannot be found, none is. */
static uint64_t find_data(int fd, uint64_t *from, uint64_t size)
{
	off_t data = lseek(fd, (off_t)*from, SEEK_DATA), hole;

	if (data < 0 && errno == ENXIO)
		*from = size;
	if (data < 0)
		return size;
	*from = min64((uint64_t)data, size);
	hole = lseek(fd, data, SEEK_HOLE);
	return hole > data ? min64((uint64_t)hole, size) : size;
}

/* A file that shrinks meanwhile ends where its bytes did. */
static int copy_contents(struct scanning *s, int fd, bool sparse, struct member *member)
{
	uint64_t from = 0, to = sparse ? 0 : member->st.size;
	int rc = 0;

	while (!rc && from < member->st.size) {
		ssize_t len;

		if (from == to) {
			to = find_data(fd, &from, member->st.size);
			continue;
		}
		len = pread(fd, s->buffer, (size_t)min64(to - from, BUFFER_SIZE), (off_t)from);
		if (len < 0)
			return errno == EINTR ? -ECANCELED : cannot_read(s, member->path, errno);
		if (!len)
			member->st.size = from;
		rc = plant_contents(s->planter, s->buffer, (size_t)len, from);
		from += (uint64_t)len;
	}
	return rc;
}

static int copy_file(struct scanning *s, const FTSENT *entry, struct member *member)
{
	const struct stat *listed = entry->fts_statp;
	/* It may have become a FIFO since it was listed. */
	int fd =
		open(entry->fts_accpath, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
	struct stat st;
	int rc;

	if (fd < 0)
		return cannot_read(s, member->path, errno);
	if (fstat(fd, &st))
		rc = cannot_read(s, member->path, errno);
	else if (!S_ISREG(st.st_mode) || !same_file(&st, listed))
		rc = job_fail(s->job, -ESTALE, member->path,
		              "it was replaced meanwhile; try again");
	else
		rc = copy_contents(s, fd, st.st_blocks < (st.st_size + 511) / 512, member);
	if (!rc && !fstat(fd, &st) &&
	    (st.st_size != listed->st_size || st.st_mtim.tv_sec != listed->st_mtim.tv_sec ||
	     st.st_mtim.tv_nsec != listed->st_mtim.tv_nsec))
		job_warn(s->job, member->path, "it changed while it was being read");
	close(fd);
	return rc;
}

static struct segfs_stat convert(const struct stat *st)
{
	return (struct segfs_stat){
		.size = S_ISREG(st->st_mode) ? (uint64_t)st->st_size : 0,
		.rdev = st->st_rdev,
		.mode = st->st_mode,
		.nlink = (uint32_t)st->st_nlink,
		.uid = st->st_uid,
		.gid = st->st_gid,
		.atime = {st->st_atim.tv_sec, (uint32_t)st->st_atim.tv_nsec},
		.mtime = {st->st_mtim.tv_sec, (uint32_t)st->st_mtim.tv_nsec},
	};
}

static int copy_entry(struct scanning *s, const FTSENT *entry, const char *path)
{
	const struct stat *st = entry->fts_statp;
	struct member member = {.path = path, .st = convert(st)};
	int rc = first_names_match(&s->first_names, st->st_dev, st->st_ino, &member);

	if (member.same_as)
		member.st.size = 0;
	else if (!rc)
		rc = read_xattrs(s, entry->fts_accpath, &member);
	if (!rc && S_ISLNK(st->st_mode))
		rc = read_target(s, entry->fts_accpath, &member);
	if (!rc)
		rc = plant_begin(s->planter, &member);
	if (!rc && member.st.size)
		rc = copy_file(s, entry, &member);
	if (!rc)
		rc = plant_end(s->planter);
	member_free(&member);
	return rc;
}

static int visit(struct scanning *s, const FTSENT *entry)
{
	const char *path = entry->fts_level ? entry->fts_path + s->top_len + 1 : ".";

	/* That is how fts tells of a directory that it could list but not enter. */
	if (entry->fts_errno || entry->fts_info == FTS_NS || entry->fts_info == FTS_DNR ||
	    entry->fts_info == FTS_ERR)
		return cannot_read(s, path, entry->fts_errno);
	if (entry->fts_info == FTS_DC)
		return cannot_read(s, path, ELOOP);
	if (entry->fts_info == FTS_DP)
		return 0;
	if (!is_image(s, entry->fts_statp))
		return copy_entry(s, entry, path);
	job_warn(s->job, path, "left out: it is the volume itself");
	return 0;
}

static int compare_names(const FTSENT **a, const FTSENT **b)
{
	return strcmp((*a)->fts_name, (*b)->fts_name);
}

static int visit_all(struct scanning *s, char *top)
{
	FTS *tree = fts_open((char *[]){top, NULL}, FTS_PHYSICAL, compare_names);
	const FTSENT *entry;
	int rc = 0;

	if (!tree)
		return cannot_read(s, NULL, errno);
	s->top_len = strlen(top);
	for (errno = 0; !rc && (entry = fts_read(tree)); errno = 0)
		rc = visit(s, entry);
	if (!rc && errno)
		rc = cannot_read(s, NULL, errno);
	/* It fails only to go back to a working directory that nothing here needs. */
	(void)fts_close(tree);
	return rc;
}

int scan(struct job *job, struct segfs *fs, const char *directory, struct planter *planter)
{
	struct scanning *s = calloc(1, sizeof(*s));
	struct bytes top = {0};
	/* The dot follows a symbolic link to the directory, and no other. */
	int rc = s ? bytes_print(&top, "%s/.", directory) : -ENOMEM;

	if (!rc) {
		s->job = job;
		s->planter = planter;
		find_images(s, fs);
		rc = visit_all(s, top.at);
		first_names_free(s->first_names);
	}
	free(top.at);
	free(s);
	return rc;
}
