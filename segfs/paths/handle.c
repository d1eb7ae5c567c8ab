/* Open files and directories, on the public calls alone. */
#include <sys/stat.h>
#include <unistd.h>

#include "segfs/base/util.h"
#include "segfs/paths/names.h"

#define FOR_CREATING (SEGFS_OPEN_CREATE | SEGFS_OPEN_EXCLUSIVE)
#define FOR_WRITING (SEGFS_OPEN_WRITE | SEGFS_OPEN_TRUNCATE | FOR_CREATING)
#define FOR_RESOLVING (SEGFS_NO_FOLLOW | SEGFS_NO_SYMLINKS)
/* Another thread may create or remove the name in between; a dangling link looks the same. */
#define CREATE_TRIES 8

struct segfs_file {
	struct segfs *fs;
	uint64_t at, ino;
	uint64_t position; /* in a directory, the cookie */
	bool directory, writable;
};

/* Holds the inode, if it is of the present. */
static int find(const struct segfs_file *file, const char *path, unsigned flags, uint32_t mode,
                struct segfs_stat *st)
{
	unsigned how = (flags & FOR_RESOLVING) | SEGFS_HOLD;
	int rc = -ENOENT;

	if (flags & SEGFS_OPEN_EXCLUSIVE)
		return names_create(file->fs, path, mode, how, st);
	for (int i = 0; i < CREATE_TRIES; i++) {
		rc = segfs_resolve(file->fs, file->at, SEGFS_ROOT, path, how, st);
		if (rc != -ENOENT || !(flags & SEGFS_OPEN_CREATE))
			break;
		rc = names_create(file->fs, path, mode, how, st);
		if (rc != -EEXIST)
			break;
	}
	return rc;
}

static int prepare(struct segfs_file *file, const struct segfs_stat *st, unsigned flags)
{
	file->directory = S_ISDIR(st->mode);
	if (file->directory)
		return flags & FOR_WRITING ? -EISDIR : 0;
	if (!S_ISREG(st->mode))
		return S_ISLNK(st->mode) ? -ELOOP : -ENXIO;
	file->writable = flags & FOR_WRITING;
	return (flags & SEGFS_OPEN_TRUNCATE) && st->size ? segfs_file_truncate(file, 0) : 0;
}

static int let_go(struct segfs_file *file)
{
	int rc = 0;

	if (file->at != SEGFS_NOW)
		segfs_unpin(file->fs, file->at);
	else if (file->ino)
		rc = segfs_release(file->fs, file->ino, 1);
	free(file);
	return rc;
}

int segfs_file_open(struct segfs *fs, uint64_t at, const char *path, unsigned flags, uint32_t mode,
                    struct segfs_file **file)
{
	struct segfs_file *opened;
	struct segfs_stat st;
	int rc;

	*file = NULL;
	if (flags & ~(unsigned)(FOR_WRITING | FOR_RESOLVING))
		return -EINVAL;
	if (at != SEGFS_NOW && (flags & FOR_WRITING))
		return -EROFS;
	opened = calloc(1, sizeof(*opened));
	rc = !opened ? -ENOMEM : at == SEGFS_NOW ? 0 : segfs_pin(fs, at);
	if (rc) {
		free(opened);
		return rc;
	}
	*opened = (struct segfs_file){.fs = fs, .at = at};
	rc = find(opened, path, flags, S_IFREG | (mode & ALLPERMS), &st);
	if (!rc) {
		opened->ino = st.ino;
		rc = prepare(opened, &st, flags);
	}
	if (rc)
		let_go(opened);
	else
		*file = opened;
	return rc;
}

int segfs_file_close(struct segfs_file *file)
{
	int saved = file->writable ? segfs_save(file->fs, file->ino) : 0, rc = let_go(file);

	return saved ? saved : rc;
}

uint64_t segfs_file_ino(const struct segfs_file *file)
{
	return file->ino;
}

ssize_t segfs_file_read(struct segfs_file *file, void *buf, size_t len)
{
	ssize_t done = segfs_read(file->fs, file->at, file->ino, buf, len, file->position);

	if (done > 0)
		file->position += (uint64_t)done;
	return done;
}

int segfs_file_write(struct segfs_file *file, const void *buf, size_t len)
{
	if (!file->writable)
		return -EBADF;
	for (size_t done = 0; done < len;) {
		ssize_t more = segfs_write(file->fs, file->ino, (const char *)buf + done,
		                           len - done, file->position, 0);

		if (more < 0)
			return (int)more;
		done += (size_t)more;
		file->position += (uint64_t)more;
	}
	return 0;
}

int64_t segfs_file_seek(struct segfs_file *file, int64_t offset, int whence)
{
	struct segfs_stat st = {.size = whence == SEEK_CUR ? file->position : 0};
	int64_t position;
	int rc = 0;

	if ((whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END) ||
	    (file->directory && (offset || whence != SEEK_SET)))
		return -EINVAL;
	if (whence == SEEK_END)
		rc = segfs_getattr(file->fs, file->at, file->ino, 0, &st);
	if (rc)
		return rc;
	if (__builtin_add_overflow(st.size, offset, &position))
		return -EOVERFLOW;
	if (position < 0)
		return -EINVAL;
	file->position = (uint64_t)position;
	return position;
}

int segfs_file_truncate(struct segfs_file *file, uint64_t size)
{
	const struct segfs_stat values = {.size = size};

	return file->writable ? segfs_setattr(file->fs, file->ino, SEGFS_SET_SIZE, &values, NULL)
	                      : -EBADF;
}

int segfs_file_next(struct segfs_file *file, struct segfs_dirent *entry)
{
	ssize_t count = segfs_readdir(file->fs, file->at, file->ino, file->position, entry, 1);

	if (count > 0)
		file->position = entry->next;
	return (int)count;
}
