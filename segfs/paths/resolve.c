/* Follows paths, on the public calls alone. */
#include <sys/stat.h>

#include "segfs/base/util.h"

/* As in Linux. */
#define SYMLINKS_MAX 40

struct walk {
	struct segfs *fs;
	uint64_t at;
	unsigned flags, symlinks;
	struct segfs_stat st; /* of where it has got to */
	const char *rest;
	char *spliced; /* what `rest` points into, once a link has been followed */
};

static int go_to(struct walk *walk, uint64_t ino)
{
	return segfs_getattr(walk->fs, walk->at, ino, 0, &walk->st);
}

static int copy_name(char name[SEGFS_NAME_MAX + 1], const char *start, size_t length)
{
	if (length > SEGFS_NAME_MAX)
		return -ENAMETOOLONG;
	memcpy(name, start, length);
	name[length] = '\0';
	return 0;
}

/* Puts the link's target in front of the rest. */
static int follow(struct walk *walk, uint64_t link)
{
	size_t rest = strlen(walk->rest) + 1;
	ssize_t length;
	char *path;

	if ((walk->flags & SEGFS_NO_SYMLINKS) || ++walk->symlinks > SYMLINKS_MAX)
		return -ELOOP;
	path = malloc(SEGFS_SYMLINK_MAX + rest);
	if (!path)
		return -ENOMEM;
	length = segfs_readlink(walk->fs, walk->at, link, path);
	if (length <= 0) {
		free(path);
		return length ? (int)length : -ENOENT;
	}
	memcpy(path + length, walk->rest, rest);
	free(walk->spliced);
	walk->rest = walk->spliced = path;
	return *path == '/' ? go_to(walk, SEGFS_ROOT) : 0;
}

static int step(struct walk *walk)
{
	char name[SEGFS_NAME_MAX + 1];
	struct segfs_stat child;
	size_t length;
	int rc;

	if (!S_ISDIR(walk->st.mode))
		return -ENOTDIR;
	walk->rest += strspn(walk->rest, "/");
	length = strcspn(walk->rest, "/");
	rc = copy_name(name, walk->rest, length);
	walk->rest += length;
	if (rc || !length || !strcmp(name, "."))
		return rc;
	if (!strcmp(name, ".."))
		return go_to(walk, walk->st.parent);
	rc = segfs_lookup(walk->fs, walk->at, walk->st.ino, name, 0, &child);
	if (rc)
		return rc;
	if (S_ISLNK(child.mode) && (*walk->rest || !(walk->flags & SEGFS_NO_FOLLOW)))
		return follow(walk, child.ino);
	walk->st = child;
	return 0;
}

/* 1 if the inode went just before it could be held. */
static int resolve(struct walk *walk, uint64_t dir, struct segfs_stat *st)
{
	int rc = go_to(walk, *walk->rest == '/' ? SEGFS_ROOT : dir);

	while (!rc && *walk->rest)
		rc = step(walk);
	free(walk->spliced);
	if (!rc && (walk->flags & SEGFS_HOLD)) {
		rc = segfs_getattr(walk->fs, walk->at, walk->st.ino, SEGFS_HOLD, &walk->st);
		if (rc == -ENOENT)
			return 1;
	}
	if (!rc && st)
		*st = walk->st;
	return rc;
}

int segfs_resolve(struct segfs *fs, uint64_t at, uint64_t dir, const char *path, unsigned flags,
                  struct segfs_stat *st)
{
	int rc = *path ? 1 : -ENOENT;

	/* A name that a rename replaces never stops leading somewhere. */
	while (rc == 1)
		rc = resolve(&(struct walk){.fs = fs, .at = at, .flags = flags, .rest = path}, dir,
		             st);
	return rc;
}

int segfs_resolve_parent(struct segfs *fs, uint64_t at, uint64_t dir, const char *path,
                         unsigned flags, uint64_t *parent, char name[SEGFS_NAME_MAX + 1])
{
	size_t end = strlen(path), start;
	struct segfs_stat st;
	char *leading;
	int rc;

	while (end && path[end - 1] == '/')
		end--;
	for (start = end; start && path[start - 1] != '/';)
		start--;
	rc = *path ? copy_name(name, path + start, end - start) : -ENOENT;
	if (rc || !*name || !strcmp(name, ".") || !strcmp(name, ".."))
		return rc ? rc : -EINVAL;
	leading = start ? strndup(path, start) : strdup(".");
	rc = leading ? segfs_resolve(fs, at, dir, leading, flags & SEGFS_NO_SYMLINKS, &st)
	             : -ENOMEM;
	free(leading);
	if (!rc)
		*parent = st.ino;
	return rc;
}
