#include "snapshot/restore.h"

#include "snapshot/copy.h"
#include "snapshot/undo.h"
#include "snapshot/view.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <search.h>
#include <sys/random.h>
#include <sys/xattr.h>
#include <unistd.h>

struct job {
	struct restore *restore;
	struct copy_progress progress;
	int top_dir;
	dev_t device;
	unsigned depth;
	uint64_t spared;     /* files that were not removed; their directories stay too */
	void *links;         /* of struct first_link */
	char path[PATH_MAX]; /* from top_dir to what is being worked on */
	size_t top_length;
};

/* Where a file with several names was put first. */
struct first_link {
	ino_t original, now;
	char path[];
};

/* One name to restore. */
struct place {
	struct held old, now; /* now.fd is -1 if nothing is there */
	int dir;
	const char *name;
};

struct temporary {
	char name[sizeof(UNDO_PREFIX) + 16];
};

typedef int visitor(struct job *job, int from_dir, int to_dir, const char *name);

static bool proceed(void *context)
{
	const struct restore *restore = context;

	return restore->progress(restore->context, restore);
}

static int name_temporary(struct temporary *temporary)
{
	uint64_t number;

	if (getrandom(&number, sizeof(number), 0) < 0)
		return failure();
	snprintf(temporary->name, sizeof(temporary->name), UNDO_PREFIX "%016" PRIx64, number);
	return 0;
}

static int list_names(const struct held *dir, struct strings *names)
{
	DIR *stream = opendir(dir->path);
	int rc = 0;

	if (!stream)
		return failure();
	while (!rc) {
		const struct dirent *entry;

		errno = 0;
		entry = readdir(stream);
		if (!entry) {
			rc = -errno;
			break;
		}
		if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0 &&
		    !strings_keep(names, entry->d_name))
			rc = -ENOMEM;
	}
	closedir(stream);
	return rc;
}

/* Reports a failure, unless it is one that would repeat for every other path. */
static int carry_on(struct job *job, int rc)
{
	if (!rc || rc == -ECANCELED || rc == -ENOSPC || rc == -EROFS || rc == -ENOMEM ||
	    rc == -ENOTCONN || rc == -EDQUOT)
		return rc;
	job->restore->failures++;
	job->restore->failed(job->restore->context, job->path + job->top_length, rc);
	return 0;
}

static int visit_names(struct job *job, const struct strings *names, int from_dir, int to_dir,
                       visitor *visit)
{
	size_t len = strlen(job->path), room = sizeof(job->path) - len;
	int rc = 0;

	job->depth++;
	for (size_t i = 0; !rc && i < names->list.count; i++) {
		const char *name = names->list.at[i];

		/* This also bounds the recursion. */
		if ((size_t)snprintf(job->path + len, room, "/%s", name) >= room)
			rc = -ENAMETOOLONG;
		else
			rc = proceed(job->restore) ? visit(job, from_dir, to_dir, name)
			                           : -ECANCELED;
		rc = carry_on(job, rc);
	}
	job->depth--;
	job->path[len] = '\0';
	return rc;
}

/* An owner may change a directory that they have made read-only. Its mode is set afterwards. */
static bool make_writable(const struct held *dir)
{
	return geteuid() && dir->st.st_uid == geteuid() && (dir->st.st_mode & S_IRWXU) != S_IRWXU &&
	       !chmod(dir->path, (dir->st.st_mode & ALLPERMS) | S_IRWXU);
}

/* Such a file is missing from every view, and could never be brought back. */
static bool keeps_no_history(const struct held *file)
{
	return file->fd >= 0 && getxattr(file->path, NO_HISTORY_XATTR, NULL, 0) >= 0;
}

/* A purge has left no way to tell whether such a file was here. */
static bool is_omitted(const struct job *job, const struct held *file)
{
	char name[sizeof(OMITTED_XATTR) + 16];

	snprintf(name, sizeof(name), OMITTED_XATTR "%" PRIx64, job->restore->tid);
	return file->fd >= 0 && getxattr(file->path, name, NULL, 0) >= 0;
}

static int remove_name(struct job *job, int from_dir, int to_dir, const char *name)
{
	struct strings names = {0};
	struct held doomed;
	int rc = held_open(to_dir, name, false, &doomed);
	bool dir = S_ISDIR(doomed.st.st_mode), opened_up = false;
	uint64_t spared = job->spared;

	if (keeps_no_history(&doomed) || is_omitted(job, &doomed)) {
		job->spared++;
		held_close(&doomed);
		return 0;
	}
	if (!rc && doomed.st.st_dev != job->device)
		rc = -EXDEV;
	if (!rc && dir) {
		opened_up = make_writable(&doomed);
		rc = list_names(&doomed, &names);
	}
	if (!rc)
		rc = visit_names(job, &names, from_dir, doomed.fd, remove_name);
	strings_free(&names);
	if (opened_up && (rc || job->spared != spared) &&
	    chmod(doomed.path, doomed.st.st_mode & ALLPERMS) && !rc)
		rc = failure();
	held_close(&doomed);
	if (job->spared != spared)
		return rc;
	if (!rc && unlinkat(to_dir, name, dir ? AT_REMOVEDIR : 0))
		rc = failure();
	job->restore->removed += !rc;
	return rc;
}

static int remove_if_newer(struct job *job, int from_dir, int to_dir, const char *name)
{
	struct stat st;

	if (!fstatat(from_dir, name, &st, AT_SYMLINK_NOFOLLOW))
		return 0;
	return errno == ENOENT ? remove_name(job, from_dir, to_dir, name) : failure();
}

static int set_attributes(struct job *job, const struct held *old, const struct held *now)
{
	int rc = copy_attributes(old, now);

	job->restore->incomplete += rc > 0;
	return rc > 0 ? 0 : rc;
}

static int by_original(const void *a, const void *b)
{
	return compare64(((const struct first_link *)a)->original,
	                 ((const struct first_link *)b)->original);
}

static int remember_link(struct job *job, const struct place *place)
{
	size_t size = strlen(job->path) + 1;
	struct first_link *link, **slot;
	struct stat st;

	if (fstatat(place->dir, place->name, &st, AT_SYMLINK_NOFOLLOW))
		return failure();
	link = malloc(sizeof(*link) + size);
	if (!link)
		return -ENOMEM;
	link->original = place->old.st.st_ino;
	link->now = st.st_ino;
	memcpy(link->path, job->path, size);
	slot = tsearch(link, &job->links, by_original);
	if (!slot || *slot != link)
		free(link);
	return slot ? 0 : -ENOMEM;
}

/* Closes `to`. The attributes are set while it is open, so that the save has them. */
static int fill_file(struct job *job, const struct held *old, int to)
{
	struct held now = {.fd = to};
	int from = open(old->path, O_RDONLY | O_CLOEXEC);
	int rc = from < 0 || ftruncate(to, 0) || fstat(to, &now.st) ? failure() : 0;

	snprintf(now.path, sizeof(now.path), "/proc/self/fd/%d", to);
	if (!rc)
		rc = copy_contents(from, to, old->st.st_size, &job->progress);
	if (!rc)
		rc = set_attributes(job, old, &now);
	if (from >= 0)
		close(from);
	return close(to) && !rc ? failure() : rc;
}

static int make_special(struct job *job, const struct place *place, const char *name)
{
	const struct stat *st = &place->old.st;
	char target[PATH_MAX] = "";
	struct held made = {.fd = -1};
	int rc;

	if (S_ISLNK(st->st_mode))
		rc = readlinkat(place->old.fd, "", target, sizeof(target) - 1) < 0 ||
		     symlinkat(target, place->dir, name);
	else
		rc = mknodat(place->dir, name, (st->st_mode & S_IFMT) | S_IRUSR | S_IWUSR,
		             st->st_rdev);
	rc = rc ? failure() : held_open(place->dir, name, false, &made);
	if (rc)
		return rc;
	if ((made.st.st_mode ^ st->st_mode) & S_IFMT || made.st.st_nlink != 1)
		rc = -ESTALE;
	else
		rc = set_attributes(job, &place->old, &made);
	held_close(&made);
	return rc;
}

static int make_link(struct job *job, const struct first_link *first, int dir, const char *name)
{
	struct held file;
	int rc = held_open(job->top_dir, first->path, false, &file);

	if (!rc && file.st.st_ino != first->now)
		rc = -ESTALE;
	if (!rc && linkat(AT_FDCWD, file.path, dir, name, AT_SYMLINK_FOLLOW))
		rc = failure();
	held_close(&file);
	return rc;
}

/* Builds the file under a temporary name, and renames it into place. */
static int replace(struct job *job, const struct place *place, const struct first_link *first)
{
	struct temporary temporary;
	int fd, rc = name_temporary(&temporary);

	if (rc)
		return rc;
	if (first) {
		rc = make_link(job, first, place->dir, temporary.name);
	} else if (S_ISREG(place->old.st.st_mode)) {
		fd = openat(place->dir, temporary.name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
		            S_IRUSR | S_IWUSR);
		rc = fd < 0 ? failure() : fill_file(job, &place->old, fd);
	} else {
		rc = make_special(job, place, temporary.name);
	}
	if (!rc && place->now.fd >= 0 && S_ISDIR(place->now.st.st_mode))
		rc = remove_name(job, -1, place->dir, place->name);
	if (!rc && renameat(place->dir, temporary.name, place->dir, place->name))
		rc = failure();
	if (rc)
		(void)unlinkat(place->dir, temporary.name, 0);
	return rc;
}

/* 1 if what is there is not the same file but for its attributes. */
static int differs(struct job *job, const struct place *place)
{
	const struct stat *old = &place->old.st, *now = &place->now.st;
	int a, b, rc;

	if (place->now.fd < 0 || (old->st_mode ^ now->st_mode) & S_IFMT ||
	    old->st_size != now->st_size || (old->st_ino != now->st_ino && now->st_nlink > 1))
		return 1;
	if (!S_ISREG(old->st_mode))
		return old->st_ino != now->st_ino;
	a = open(place->old.path, O_RDONLY | O_CLOEXEC);
	if (a < 0)
		return failure();
	b = open(place->now.path, O_RDONLY | O_CLOEXEC);
	rc = b < 0 ? 1 : contents_differ(a, b, old->st_size, &job->progress);
	close(a);
	if (b >= 0)
		close(b);
	/* A damaged file is worth replacing. If the past is the damaged one, copying says so. */
	return rc == -EIO ? 1 : rc;
}

static bool must_rewrite(const struct place *place)
{
	const struct stat *old = &place->old.st, *now = &place->now.st;

	if (place->now.fd < 0 || !S_ISREG(old->st_mode) || !S_ISREG(now->st_mode))
		return false;
	return (old->st_ino == now->st_ino && now->st_nlink > 1) ||
	       (geteuid() && now->st_uid != geteuid()) ||
	       faccessat(place->dir, ".", W_OK, AT_EACCESS);
}

static int rewrite(struct job *job, const struct place *place)
{
	int fd = open(place->now.path, O_WRONLY | O_CLOEXEC);

	return fd < 0 ? failure() : fill_file(job, &place->old, fd);
}

/* What a program has written to it and not yet saved becomes a version, to come back to. */
static int save_present(const struct held *now)
{
	int rc, fd = now->fd >= 0 && S_ISREG(now->st.st_mode)
	                     ? open(now->path, O_RDONLY | O_CLOEXEC)
	                     : -1;

	if (fd < 0)
		return 0;
	rc = fsync(fd) ? failure() : 0;
	close(fd);
	return rc;
}

static int restore_file(struct job *job, const struct place *place)
{
	const struct first_link key = {.original = place->old.st.st_ino};
	struct first_link **first = tfind(&key, &job->links, by_original);
	int rc;

	if (first && place->now.fd >= 0 && place->now.st.st_ino == (*first)->now)
		return 0;
	rc = first ? 1 : differs(job, place);
	if (!rc) {
		rc = set_attributes(job, &place->old, &place->now);
	} else if (rc > 0) {
		/* A tree is taken back by its TID, which needs no versions. */
		rc = job->depth ? 0 : save_present(&place->now);
		if (!rc)
			rc = !first && must_rewrite(place)
			             ? rewrite(job, place)
			             : replace(job, place, first ? *first : NULL);
		job->restore->restored += !rc;
	}
	return rc || first || place->old.st.st_nlink < 2 ? rc : remember_link(job, place);
}

static int restore_name(struct job *job, int from_dir, const char *from_name, int to_dir,
                        const char *to_name);

static int restore_child(struct job *job, int from_dir, int to_dir, const char *name)
{
	return restore_name(job, from_dir, name, to_dir, name);
}

/* It stays private until it is whole. */
static int make_directory(struct job *job, struct place *place)
{
	int rc = place->now.fd < 0 ? 0 : remove_name(job, -1, place->dir, place->name);

	held_close(&place->now);
	if (!rc && mkdirat(place->dir, place->name, S_IRWXU))
		rc = failure();
	if (!rc)
		rc = held_open(place->dir, place->name, false, &place->now);
	job->restore->restored += !rc;
	return rc || S_ISDIR(place->now.st.st_mode) ? rc : -ESTALE;
}

static int restore_directory(struct job *job, struct place *place)
{
	bool exists = place->now.fd >= 0 && S_ISDIR(place->now.st.st_mode), marked = false;
	struct strings old = {0}, now = {0};
	struct temporary mark;
	int rc = list_names(&place->old, &old);

	if (!rc && exists) {
		make_writable(&place->now);
		rc = list_names(&place->now, &now);
	} else if (!rc) {
		rc = make_directory(job, place);
	}
	/* See UNDO_PREFIX. Without the mark, only taking this back needs a TID. */
	if (!rc && exists && !job->depth && !name_temporary(&mark))
		marked = !mkdirat(place->now.fd, mark.name, S_IRWXU);
	if (!rc)
		rc = visit_names(job, &old, place->old.fd, place->now.fd, restore_child);
	if (!rc)
		rc = visit_names(job, &now, place->old.fd, place->now.fd, remove_if_newer);
	if (marked && unlinkat(place->now.fd, mark.name, AT_REMOVEDIR) && !rc)
		rc = failure();
	strings_free(&old);
	strings_free(&now);
	return rc ? rc : set_attributes(job, &place->old, &place->now);
}

static int restore_name(struct job *job, int from_dir, const char *from_name, int to_dir,
                        const char *to_name)
{
	struct place place = {.now.fd = -1, .dir = to_dir, .name = to_name};
	int rc = held_open(from_dir, from_name, true, &place.old);

	if (!rc)
		rc = listing_result(held_open(to_dir, to_name, false, &place.now));
	if (!rc && place.now.fd >= 0 && place.now.st.st_dev != job->device)
		rc = -EXDEV;
	if (!rc && keeps_no_history(&place.now))
		rc = job->depth ? 0 : -EPERM;
	else if (!rc)
		rc = S_ISDIR(place.old.st.st_mode) ? restore_directory(job, &place)
		                                   : restore_file(job, &place);
	held_close(&place.old);
	held_close(&place.now);
	return rc;
}

int restore_path(struct restore *restore, int from_dir, const char *from_name, int to_dir,
                 const char *to_name)
{
	struct job job = {.restore = restore, .progress = {proceed, restore}, .top_dir = to_dir};
	struct stat st;
	int rc;

	if (fstat(to_dir, &st))
		return failure();
	job.device = st.st_dev;
	snprintf(job.path, sizeof(job.path), "%s", to_name);
	job.top_length = strlen(job.path);
	rc = restore_name(&job, from_dir, from_name, to_dir, to_name);
	tdestroy(job.links, free);
	return rc;
}

int restore_parent(int from_dir, const char *from_name, int to_dir, const char *to_name)
{
	struct held old, now = {.fd = -1};
	int rc;

	if (mkdirat(to_dir, to_name, from_name ? S_IRWXU : ACCESSPERMS))
		return failure();
	if (!from_name)
		return 0;
	rc = held_open(from_dir, from_name, true, &old);
	if (!rc)
		rc = held_open(to_dir, to_name, false, &now);
	if (!rc && !S_ISDIR(now.st.st_mode))
		rc = -ESTALE;
	/* Something is about to be put into it. */
	if (geteuid())
		old.st.st_mode |= S_IRWXU;
	if (!rc)
		rc = copy_attributes(&old, &now);
	held_close(&old);
	held_close(&now);
	return rc < 0 ? rc : 0;
}
