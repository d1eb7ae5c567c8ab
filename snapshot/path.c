#include "snapshot/path.h"

int path_next(const char **path, char name[SEGFS_NAME_MAX + 1])
{
	size_t len;

	*path += strspn(*path, "/");
	len = strcspn(*path, "/");
	if (len > SEGFS_NAME_MAX)
		return -ENAMETOOLONG;
	memcpy(name, *path, len);
	name[len] = '\0';
	*path += len;
	return len > 0;
}

int path_append(char path[PATH_MAX], const char *more)
{
	char name[SEGFS_NAME_MAX + 1];
	int rc;

	while ((rc = path_next(&more, name)) > 0) {
		size_t len = path[1] ? strlen(path) : 0;

		if (!strcmp(name, "..")) {
			char *slash = strrchr(path, '/');

			slash[slash == path] = '\0';
		} else if (strcmp(name, ".") != 0) {
			if (len + 1 + strlen(name) >= PATH_MAX)
				return -ENAMETOOLONG;
			path[len] = '/';
			memcpy(path + len + 1, name, strlen(name) + 1);
		}
	}
	return rc;
}

bool path_within(const char *path, const char *top)
{
	size_t len = strlen(top);

	return len == 1 || (!strncmp(path, top, len) && (!path[len] || path[len] == '/'));
}

int path_lookup(struct segfs *fs, uint64_t at, const char *path, struct segfs_stat *st)
{
	char name[SEGFS_NAME_MAX + 1];
	int rc = segfs_getattr(fs, at, SEGFS_ROOT, 0, st);

	while (!rc && (rc = path_next(&path, name)) > 0)
		rc = S_ISDIR(st->mode) ? segfs_lookup(fs, at, st->ino, name, 0, st) : -ENOENT;
	return rc;
}

int path_of_name(struct segfs *fs, uint64_t at, uint64_t dir, const char *name, char path[PATH_MAX])
{
	int rc = segfs_path(fs, at, dir, path, PATH_MAX);

	return rc ? rc : path_append(path, name);
}

int path_directory_then(struct segfs *fs, uint64_t now, uint64_t dir, uint64_t at,
                        struct segfs_stat *st)
{
	char path[PATH_MAX], old[PATH_MAX], then[PATH_MAX];
	uint64_t elder = dir;
	int rc;

	/* Climbs to the nearest directory that was there then. */
	for (unsigned depth = 0;; depth++) {
		rc = segfs_getattr(fs, at, elder, 0, st);
		if (!rc && st->nlink)
			break;
		if (!rc || rc == -ENOENT)
			rc = depth < PATH_MAX ? segfs_getattr(fs, now, elder, 0, st) : -ELOOP;
		if (rc)
			return rc;
		elder = st->parent;
	}
	if (elder == dir)
		return 0;
	rc = segfs_path(fs, now, dir, path, sizeof(path));
	if (!rc)
		rc = segfs_path(fs, now, elder, old, sizeof(old));
	if (!rc)
		rc = segfs_path(fs, at, elder, then, sizeof(then));
	if (!rc)
		rc = path_within(path, old) ? path_append(then, path + strlen(old)) : -ENOENT;
	if (!rc)
		rc = path_lookup(fs, at, then, st);
	return rc || S_ISDIR(st->mode) ? rc : -ENOENT;
}

int path_renamed_to(struct segfs *fs, uint64_t ino, uint64_t ended, struct segfs_link *link)
{
	struct segfs_cursor cursor = {0};
	int rc = segfs_next_link(fs, ended, ino, &cursor, link);

	return rc || link->span.from == ended ? rc : -ENOENT;
}

bool path_keeps_no_history(struct segfs *fs, uint64_t ino)
{
	struct segfs_stat st;

	return !segfs_getattr(fs, SEGFS_NOW, ino, 0, &st) && st.no_history && st.nlink;
}
