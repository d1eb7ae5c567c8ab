#include "archive/plant.h"

#include "archive/acl.h"
#include "snapshot/path.h"
#include "snapshot/when.h"

#include <unistd.h>

/* Contents are written in pieces that end at multiples of this, whatever sizes they come in. */
#define STAGE_SIZE ((size_t)128 << 10)
#define SET_TIMES (SEGFS_SET_ATIME | SEGFS_SET_MTIME)
#define SET_OWNERSHIP (SEGFS_SET_MODE | SEGFS_SET_UID | SEGFS_SET_GID)

struct level {
	uint64_t ino;
	bool bequeaths; /* it has a default ACL */
	char name[SEGFS_NAME_MAX + 1];
};

struct dated {
	uint64_t ino;
	struct segfs_time atime, mtime;
};

struct planter {
	struct job *job;
	struct segfs *fs;
	/* From the top to the last member's directory. The next member is seldom far off. */
	VEC(struct level) trail;
	VEC(struct dated) directories;

	const struct member *member;
	struct segfs_stat made; /* its inode; all zeros for a hard link */
	uint64_t written;       /* where its stored contents end */
	uint64_t stage_offset;
	size_t staged;
	char stage[STAGE_SIZE];
};

static int failed(struct planter *planter, int rc)
{
	if (!rc || rc == -ECANCELED)
		return rc;
	return job_fail(planter->job, rc, planter->member->path, "%s", volume_strerror(rc));
}

static int refuse(struct planter *planter, const char *reason)
{
	return job_fail(planter->job, -EPERM, planter->member->path, "refused: %s", reason);
}

static int make_directory(struct segfs *fs, uint64_t dir, const char *name, struct segfs_stat *st)
{
	const struct segfs_new what = {
		.mode = S_IFDIR | ACCESSPERMS, .umask = 022, .uid = geteuid(), .gid = getegid()};

	return segfs_create(fs, dir, name, &what, 0, st);
}

static int note_acl(struct planter *planter, struct level *level)
{
	ssize_t len = segfs_getxattr(planter->fs, SEGFS_NOW, level->ino, DEFAULT_ACL, NULL, 0);

	level->bequeaths = len > 0;
	return len < 0 && len != -ENODATA ? (int)len : 0;
}

static int push(struct planter *planter, uint64_t ino, const char *name)
{
	struct level level = {.ino = ino};
	int rc = note_acl(planter, &level);

	snprintf(level.name, sizeof(level.name), "%s", name);
	return rc ? rc : vec_push(&planter->trail, level);
}

static struct level *innermost(const struct planter *planter)
{
	return &planter->trail.at[planter->trail.count - 1];
}

/* As path_next(), passing over "." and giving -EXDEV for "..". */
static int next_name(const char **path, char name[SEGFS_NAME_MAX + 1])
{
	int rc;

	while ((rc = path_next(path, name)) > 0 && !strcmp(name, "."))
		continue;
	return rc > 0 && !strcmp(name, "..") ? -EXDEV : rc;
}

/* Makes the trail's level `depth` the directory of that name in the level before. */
static int descend(struct planter *planter, size_t depth, const char *name, bool make)
{
	uint64_t dir = planter->trail.at[depth - 1].ino;
	struct segfs_stat st;
	int rc;

	if (depth < planter->trail.count && !strcmp(planter->trail.at[depth].name, name))
		return 0;
	planter->trail.count = depth;
	rc = segfs_lookup(planter->fs, SEGFS_NOW, dir, name, 0, &st);
	if (rc == -ENOENT && make)
		rc = make_directory(planter->fs, dir, name, &st);
	if (!rc && !S_ISDIR(st.mode))
		rc = S_ISLNK(st.mode) ? -ELOOP : -ENOTDIR;
	return rc ? rc : push(planter, st.ino, name);
}

/* Ends the trail at the path's directory, and gives its last name: "" for the top itself. */
static int approach(struct planter *planter, const char *path, bool make,
                    char name[SEGFS_NAME_MAX + 1])
{
	char next[SEGFS_NAME_MAX + 1];
	size_t depth = 1;
	int rc;

	name[0] = '\0';
	if (path[0] == '/')
		return -EXDEV;
	while ((rc = next_name(&path, next)) > 0) {
		if (name[0] && (rc = descend(planter, depth++, name, make)))
			return rc;
		memcpy(name, next, strlen(next) + 1);
	}
	planter->trail.count = min64(planter->trail.count, depth);
	return rc;
}

static int make_way(struct planter *planter, const char *name, const struct segfs_stat *old)
{
	uint64_t dir = innermost(planter)->ino;
	int rc = S_ISDIR(old->mode) ? segfs_rmdir(planter->fs, dir, name)
	                            : segfs_unlink(planter->fs, dir, name);

	return rc == -ENOTEMPTY ? refuse(planter, "a directory that is not empty has that name")
	                        : rc;
}

static int find_original(struct planter *planter, struct segfs_stat *st)
{
	const struct member *member = planter->member;
	char name[SEGFS_NAME_MAX + 1];
	int rc = approach(planter, member->same_as, false, name);

	if (!rc && name[0])
		rc = segfs_lookup(planter->fs, SEGFS_NOW, innermost(planter)->ino, name, 0, st);
	if (rc == -EXDEV || rc == -ELOOP)
		return refuse(planter,
		              "a hard link by '/', '..' or a symbolic link may leave the target");
	if (rc == -ENOENT || rc == -ENOTDIR)
		return refuse(planter, "it is a hard link to a file that is missing");
	if (!rc && (!name[0] || S_ISDIR(st->mode)))
		return refuse(planter, "it is a hard link to a directory");
	/* Some archives repeat the contents with each name. */
	if (!rc && member->st.size && member->st.size != st->size)
		return refuse(planter, "it is a hard link, but has contents of its own");
	return rc;
}

static int make_link(struct planter *planter, uint64_t ino, const char *name)
{
	uint64_t dir = innermost(planter)->ino;
	struct segfs_stat old;
	int rc = segfs_lookup(planter->fs, SEGFS_NOW, dir, name, 0, &old);

	if (!rc && old.ino == ino)
		return 0;
	if (!rc)
		rc = make_way(planter, name, &old);
	return rc && rc != -ENOENT ? rc : segfs_link(planter->fs, ino, dir, name, 0, NULL);
}

/* Sets planter->made. Returns 1 if that is a directory which was already there. */
static int make_inode(struct planter *planter, const char *name)
{
	const struct member *member = planter->member;
	const struct segfs_new what = {
		.mode = member->st.mode | (S_ISLNK(member->st.mode) ? ACCESSPERMS : 0),
		.uid = member->st.uid,
		.gid = member->st.gid,
		.rdev = member->st.rdev,
		.target = member->target,
	};
	uint64_t dir = innermost(planter)->ino;
	struct segfs_stat *st = &planter->made;
	int rc;

	if (S_ISLNK(what.mode) && !what.target[0])
		return refuse(planter, "it is a symbolic link to nothing");
	/* Linux has 12 bits for the major number and 20 for the minor. */
	if ((S_ISCHR(what.mode) || S_ISBLK(what.mode)) && what.rdev > UINT32_MAX)
		return refuse(planter, "its device number is out of range");
	rc = segfs_create(planter->fs, dir, name, &what, 0, st);
	if (rc != -EEXIST)
		return rc;
	rc = segfs_lookup(planter->fs, SEGFS_NOW, dir, name, 0, st);
	if (!rc && S_ISDIR(st->mode) && S_ISDIR(what.mode))
		return 1;
	if (!rc)
		rc = make_way(planter, name, st);
	return rc ? rc : segfs_create(planter->fs, dir, name, &what, 0, st);
}

static int strip_xattrs(struct planter *planter)
{
	char *names;
	ssize_t len = xattr_names(planter->fs, SEGFS_NOW, planter->made.ino, &names);
	int rc = len < 0 ? (int)len : 0;

	for (ssize_t i = 0; !rc && i < len; i += (ssize_t)strlen(names + i) + 1)
		rc = segfs_removexattr(planter->fs, planter->made.ino, names + i);
	free(names);
	return rc;
}

/* The ACL comes after the mode, because some archivers do not put its mask in the mode. */
static int set_attributes(struct planter *planter, bool has_others)
{
	const struct member *member = planter->member;
	const struct segfs_stat *made = &planter->made;
	struct segfs_stat st = member->st;
	int rc = has_others ? strip_xattrs(planter) : 0;

	if (S_ISLNK(st.mode))
		st.mode = made->mode;
	if (!rc && (made->mode != st.mode || made->uid != st.uid || made->gid != st.gid))
		rc = segfs_setattr(planter->fs, made->ino, SET_OWNERSHIP, &st, NULL);
	for (size_t i = 0; !rc && i < member->xattrs.count; i++) {
		const struct xattr *xattr = &member->xattrs.at[i];

		rc = segfs_setxattr(planter->fs, made->ino, xattr->name, xattr->value, xattr->len,
		                    0);
		if (rc == -E2BIG)
			return job_fail(planter->job, rc, member->path,
			                "its attribute %.60s is over 64 KiB", xattr->name);
		if (rc == -EINVAL || rc == -EACCES || rc == -EOPNOTSUPP || rc == -ERANGE)
			return job_fail(planter->job, rc, member->path,
			                "its attribute %.60s is not valid", xattr->name);
	}
	return rc;
}

static int plant_top(struct planter *planter)
{
	struct level *top = innermost(planter);
	int rc;

	if (!S_ISDIR(planter->member->st.mode) || planter->member->same_as)
		return refuse(planter, "a member that is no directory has no name");
	rc = segfs_getattr(planter->fs, SEGFS_NOW, top->ino, 0, &planter->made);
	if (!rc)
		rc = set_attributes(planter, true);
	return rc ? rc : note_acl(planter, top);
}

static void warn_if_reserved(struct planter *planter, const char *name)
{
	uint64_t tid;
	size_t stem;

	if ((innermost(planter)->ino == SEGFS_ROOT && !strcmp(name, ".segfs")) ||
	    when_split_name(name, &stem, &tid))
		job_warn(planter->job, planter->member->path,
		         "in a mount this name leads into the past; reach the file with -o nopast");
}

static int plant(struct planter *planter)
{
	const struct member *member = planter->member;
	struct segfs_stat original = {0};
	char name[SEGFS_NAME_MAX + 1];
	int rc = member->same_as ? find_original(planter, &original) : 0;

	if (rc)
		return rc;
	rc = approach(planter, member->path, true, name);
	if (rc == -EXDEV)
		return refuse(planter, "a path that is absolute or has '..' may leave the target");
	if (rc == -ELOOP)
		return refuse(planter, "a path through a symbolic link may leave the target");
	if (rc || !name[0])
		return rc ? rc : plant_top(planter);
	warn_if_reserved(planter, name);
	if (member->same_as)
		return make_link(planter, original.ino, name);
	rc = make_inode(planter, name);
	return rc < 0 ? rc : set_attributes(planter, rc || innermost(planter)->bequeaths);
}

int plant_begin(struct planter *planter, const struct member *member)
{
	int rc = job_advance(planter->job, 0);

	planter->member = member;
	planter->made = (struct segfs_stat){0};
	planter->written = 0;
	planter->job->members++;
	return rc ? rc : failed(planter, plant(planter));
}

static int store(struct planter *planter, const char *bytes, size_t len, uint64_t offset)
{
	for (size_t done = 0; done < len;) {
		ssize_t written = segfs_write(planter->fs, planter->made.ino, bytes + done,
		                              len - done, offset + done, SEGFS_WRITE_KEEP_TIMES);

		if (written < 0)
			return (int)written;
		done += (size_t)written;
		planter->written = offset + done;
	}
	return 0;
}

static int store_staged(struct planter *planter)
{
	size_t len = planter->staged;

	planter->staged = 0;
	return store(planter, planter->stage, len, planter->stage_offset);
}

int plant_contents(struct planter *planter, const void *bytes, size_t len, uint64_t offset)
{
	int rc = job_advance(planter->job, len);

	if (!rc && offset != planter->stage_offset + planter->staged)
		rc = store_staged(planter);
	for (size_t done = 0, part; !rc && done < len; done += part) {
		const char *from = (const char *)bytes + done;
		uint64_t at = offset + done;
		bool completes;

		part = (size_t)min64(len - done, STAGE_SIZE - at % STAGE_SIZE);
		completes = (at + part) % STAGE_SIZE == 0 || at + part == planter->member->st.size;
		if (completes && !planter->staged) {
			rc = store(planter, from, part, at);
			continue;
		}
		if (!planter->staged)
			planter->stage_offset = at;
		memcpy(planter->stage + planter->staged, from, part);
		planter->staged += part;
		if (completes)
			rc = store_staged(planter);
	}
	return failed(planter, rc);
}

static int complete(struct planter *planter)
{
	const struct segfs_stat *st = &planter->member->st;
	const struct dated dated = {planter->made.ino, st->atime, st->mtime};
	unsigned mask = SET_TIMES;
	int rc;

	if (S_ISDIR(planter->made.mode))
		return vec_push(&planter->directories, dated);
	rc = store_staged(planter);
	if (S_ISREG(st->mode) && planter->written != st->size)
		mask |= SEGFS_SET_SIZE;
	if (!rc)
		rc = segfs_setattr(planter->fs, dated.ino, mask, st, NULL);
	return rc || !S_ISREG(st->mode) ? rc : segfs_save(planter->fs, dated.ino);
}

int plant_end(struct planter *planter)
{
	return planter->made.ino ? failed(planter, complete(planter)) : 0;
}

int plant_finish(struct planter *planter)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < planter->directories.count; i++) {
		const struct dated *dated = &planter->directories.at[i];
		const struct segfs_stat st = {.atime = dated->atime, .mtime = dated->mtime};

		rc = segfs_setattr(planter->fs, dated->ino, SET_TIMES, &st, NULL);
		/* A later member may have replaced it. */
		if (!rc || rc == -ENOENT)
			rc = job_advance(planter->job, 0);
	}
	return rc;
}

/* The caller chose this path, so it may have ".." and symbolic links. */
static int make_top(struct segfs *fs, const char *path, struct segfs_stat *st)
{
	char name[SEGFS_NAME_MAX + 1];
	int rc = *path ? 0 : -ENOENT;

	*st = (struct segfs_stat){.ino = SEGFS_ROOT};
	while (!rc && (rc = path_next(&path, name)) > 0) {
		uint64_t dir = st->ino;

		rc = segfs_resolve(fs, SEGFS_NOW, dir, name, 0, st);
		if (rc == -ENOENT)
			rc = make_directory(fs, dir, name, st);
		if (!rc && !S_ISDIR(st->mode))
			rc = -ENOTDIR;
	}
	return rc;
}

int plant_open(struct job *job, struct segfs *fs, const char *path, struct planter **opened)
{
	struct planter *planter = *opened = calloc(1, sizeof(*planter));
	struct segfs_stat top;
	int rc;

	if (!planter)
		return -ENOMEM;
	planter->job = job;
	planter->fs = fs;
	rc = make_top(fs, path, &top);
	if (rc)
		return job_fail(job, rc, NULL, "cannot make the directory '%.110s': %s", path,
		                volume_strerror(rc));
	return push(planter, top.ino, "");
}

void plant_close(struct planter *planter)
{
	if (!planter)
		return;
	free(planter->trail.at);
	free(planter->directories.at);
	free(planter);
}
