#include "archive/export.h"

#include "archive/pack.h"
#include "archive/pax.h"
#include "archive/tour.h"

#define BUFFER_SIZE ((size_t)1 << 20)
/* libarchive passes over a hole 1 GiB at a time. */
#define DATA_OFFSET_MAX (INT64_C(16) << 50)

struct exporting {
	struct job *job;
	struct segfs *fs;
	uint64_t at;
	struct packer *packer;
	struct first_names *first_names;
	VEC(struct run) runs;
	char target[SEGFS_SYMLINK_MAX + 1], buffer[BUFFER_SIZE];
};

static int cannot_read(struct exporting *e, const char *path, int rc)
{
	if (rc == -EFBIG)
		return job_fail(e->job, rc, path, "it has data beyond 16 PiB; use segfs send");
	return rc && rc != -ECANCELED ? job_fail(e->job, rc, path, "%s", volume_strerror(rc)) : rc;
}

static int compare_xattrs(const void *a, const void *b)
{
	return strcmp(((const struct xattr *)a)->name, ((const struct xattr *)b)->name);
}

static int read_xattrs(struct exporting *e, struct member *member)
{
	char *names;
	ssize_t len = xattr_names(e->fs, e->at, member->st.ino, &names);
	int rc = len < 0 ? (int)len : 0;

	for (ssize_t i = 0; !rc && i < len; i += (ssize_t)strlen(names + i) + 1) {
		ssize_t size = segfs_getxattr(e->fs, e->at, member->st.ino, names + i, e->buffer,
		                              SEGFS_XATTR_VALUE_MAX);

		rc = size < 0 ? (int)size
		              : member_add_xattr(member, names + i, e->buffer, (size_t)size);
	}
	free(names);
	vec_sort(&member->xattrs, compare_xattrs);
	return rc;
}

/* GNU tar takes each run to start a new block of the archive, so runs are whole blocks. */
static int find_runs(struct exporting *e, const struct segfs_stat *st)
{
	int rc = 0;

	for (uint64_t offset = 0; !rc && offset < st->size;) {
		int64_t data = segfs_seek(e->fs, e->at, st->ino, offset, false);
		int64_t hole =
			data < 0 ? data : segfs_seek(e->fs, e->at, st->ino, (uint64_t)data, true);
		struct run run = {.from = (uint64_t)data / TAR_BLOCK * TAR_BLOCK};

		if (data == -ENXIO)
			break;
		if (hole <= data)
			return hole < 0 ? (int)hole : -EIO;
		if (hole > DATA_OFFSET_MAX)
			return -EFBIG;
		run.to = min64(tar_padded((uint64_t)hole), st->size);
		if (e->runs.count && run.from == offset)
			e->runs.at[e->runs.count - 1].to = run.to;
		else
			rc = vec_push(&e->runs, run);
		offset = run.to;
		if (!rc)
			rc = job_advance(e->job, 0);
	}
	return rc;
}

static int describe(struct exporting *e, struct member *member)
{
	int rc = first_names_match(&e->first_names, 0, member->st.ino, member);
	ssize_t len;

	e->runs.count = 0;
	if (rc || member->same_as)
		return rc;
	rc = read_xattrs(e, member);
	if (rc || !S_ISLNK(member->st.mode))
		return rc || !S_ISREG(member->st.mode) ? rc : find_runs(e, &member->st);
	len = segfs_readlink(e->fs, e->at, member->st.ino, e->target);
	member->target = e->target;
	return len < 0 ? (int)len : 0;
}

static int copy_run(struct exporting *e, const struct member *member, struct run run)
{
	int rc = 0;

	while (!rc && run.from < run.to) {
		size_t wanted = (size_t)min64(run.to - run.from, BUFFER_SIZE);
		ssize_t len = segfs_read(e->fs, e->at, member->st.ino, e->buffer, wanted, run.from);

		if (len <= 0)
			return cannot_read(e, member->path, len ? (int)len : -EIO);
		rc = packer_contents(e->packer, e->buffer, (size_t)len, run.from);
		run.from += (uint64_t)len;
	}
	return rc;
}

static int export_inode(struct exporting *e, uint64_t ino, const char *path)
{
	struct member member = {.path = path};
	int rc = segfs_getattr(e->fs, e->at, ino, 0, &member.st);

	if (!rc && S_ISSOCK(member.st.mode)) {
		job_warn(e->job, path, "left out: tar cannot hold a socket");
		return 0;
	}
	rc = cannot_read(e, path, rc ? rc : describe(e, &member));
	if (!rc)
		rc = packer_begin(e->packer, &member, e->runs.at, e->runs.count);
	for (size_t i = 0; !rc && i < e->runs.count; i++)
		rc = copy_run(e, &member, e->runs.at[i]);
	if (!rc)
		rc = packer_end(e->packer);
	member_free(&member);
	return rc;
}

static int export_directory(struct exporting *e, uint64_t dir)
{
	struct tour tour = {.fs = e->fs, .at = e->at};
	int rc = export_inode(e, dir, "./");

	if (!rc)
		rc = cannot_read(e, "./", tour_start(&tour, dir, "./"));
	while (!rc && (rc = tour_next(&tour)) > 0) {
		rc = export_inode(e, tour.ino, tour.path.at);
		if (!rc && S_ISDIR(tour.type) && (rc = tour_enter(&tour)))
			cannot_read(e, tour.path.at, rc);
	}
	tour_free(&tour);
	return rc;
}

int export_tree(struct job *job, struct segfs *fs, uint64_t at, const struct segfs_stat *top,
                const char *name)
{
	struct exporting *e = calloc(1, sizeof(*e));
	int rc;

	if (!e)
		return -ENOMEM;
	e->job = job;
	e->fs = fs;
	e->at = at;
	rc = packer_open(job, &e->packer);
	if (!rc)
		rc = S_ISDIR(top->mode) ? export_directory(e, top->ino)
		                        : export_inode(e, top->ino, name);
	if (!rc)
		rc = packer_finish(e->packer);
	packer_close(e->packer);
	first_names_free(e->first_names);
	free(e->runs.at);
	free(e);
	return rc;
}
