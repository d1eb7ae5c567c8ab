#include "segfs/paths/names.h"

#include <sys/stat.h>
#include <unistd.h>

#include "segfs/base/util.h"

struct last_name {
	uint64_t dir;
	char name[SEGFS_NAME_MAX + 1];
	bool slash; /* follows it, so it must be a directory's */
};

static int split(struct segfs *fs, const char *path, unsigned flags, struct last_name *last)
{
	last->slash = *path && path[strlen(path) - 1] == '/';
	return segfs_resolve_parent(fs, SEGFS_NOW, SEGFS_ROOT, path, flags, &last->dir, last->name);
}

int names_create(struct segfs *fs, const char *path, uint32_t mode, unsigned flags,
                 struct segfs_stat *st)
{
	const struct segfs_new what = {.mode = mode, .uid = geteuid(), .gid = getegid()};
	struct last_name last;
	int rc = split(fs, path, flags, &last);

	if (rc)
		return rc == -EINVAL ? -EEXIST : rc;
	if (last.slash && !S_ISDIR(mode))
		return -EISDIR;
	return segfs_create(fs, last.dir, last.name, &what, flags & SEGFS_HOLD, st);
}

int segfs_mkdir(struct segfs *fs, const char *path, uint32_t mode)
{
	return names_create(fs, path, S_IFDIR | (mode & ALLPERMS), 0, NULL);
}

int segfs_remove(struct segfs *fs, const char *path)
{
	struct last_name last;
	int rc = split(fs, path, 0, &last);

	if (rc)
		return rc;
	rc = last.slash ? -EISDIR : segfs_unlink(fs, last.dir, last.name);
	return rc == -EISDIR ? segfs_rmdir(fs, last.dir, last.name) : rc;
}

int segfs_move(struct segfs *fs, const char *from, const char *to, unsigned rename_flags)
{
	struct last_name source, target;
	struct segfs_stat st;
	int rc = split(fs, from, 0, &source);

	if (!rc)
		rc = split(fs, to, 0, &target);
	if (!rc && (source.slash || target.slash)) {
		rc = segfs_lookup(fs, SEGFS_NOW, source.dir, source.name, 0, &st);
		if (!rc && !S_ISDIR(st.mode))
			rc = -ENOTDIR;
	}
	return rc ? rc
	          : segfs_rename(fs, source.dir, source.name, target.dir, target.name,
	                         rename_flags);
}
