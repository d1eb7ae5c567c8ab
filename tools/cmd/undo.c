#include "snapshot/undo.h"
#include "snapshot/clock.h"
#include "snapshot/path.h"
#include "snapshot/restore.h"
#include "snapshot/view.h"
#include "tools/cmd/commands.h"
#include "tools/locate.h"
#include "tools/progress.h"
#include "tools/report.h"
#include "tools/target.h"

#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#define DIRECTORY (O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)

struct undo {
	const char *out; /* NULL to restore in place */
	bool json;
	struct target target;
	struct request request;
	struct undo_source source;
	struct restore restore;
	int past; /* the root, at the source's TID */
};

/* A name in a directory. The root is "." in itself. */
struct spot {
	int dir;
	char name[SEGFS_NAME_MAX + 1];
};

static int take_option(void *context, int key, const char *value)
{
	struct undo *undo = context;

	if (key == 'a')
		return when_parse(&command_undo, value, &undo->request.when[0]);
	if (key == 'o')
		undo->out = value;
	undo->json |= key == 'j';
	return EXIT_SUCCESS;
}

static int take_source(void *context, const struct row *row)
{
	struct undo_source *source = context;

	if (!row->path)
		return -EPROTO;
	*source = (struct undo_source){row->tid, row->time, row->size, ""};
	snprintf(source->path, sizeof(source->path), "%s", row->path);
	return 0;
}

static const char *destination(const struct undo *undo)
{
	return undo->out ? undo->out : undo->target.name;
}

static bool show_progress(void *context, const struct restore *restore)
{
	(void)context;
	return progress_step("names restored", restore->restored, 0);
}

static const char *obstacle(int rc)
{
	if (rc == -E2BIG)
		return "too many extended attributes for Linux to list; use 'segfs export --at'";
	if (rc == -ENAMETOOLONG)
		return "the path is too long; use 'segfs export --at'";
	return control_strerror(rc);
}

static void show_failure(void *context, const char *path, int rc)
{
	progress_clear();
	cli_error("%s%s: cannot restore: %s", destination(context), path, obstacle(rc));
}

/* Makes a missing parent, like the directory that had its path if there was one. */
static int make_parent(int past, const char *path, const char *end, const struct spot *spot)
{
	char name[PATH_MAX];
	struct stat st;
	bool existed;

	snprintf(name, sizeof(name), ".%.*s", (int)(end - path), path);
	existed = !fstatat(past, name, &st, AT_SYMLINK_NOFOLLOW) && S_ISDIR(st.st_mode);
	return restore_parent(past, existed ? name : NULL, spot->dir, spot->name);
}

/* Walks from `root` to the last name, through no link. With `past`, makes what is missing. */
static int find_spot(int root, const char *path, const int *past, struct spot *spot)
{
	const char *rest = path;
	int rc = 0;

	*spot = (struct spot){openat(root, ".", DIRECTORY), "."};
	if (spot->dir < 0)
		return last_error();
	while (path[1] && (rc = path_next(&rest, spot->name)) > 0 && *rest) {
		int next = openat(spot->dir, spot->name, DIRECTORY);

		if (next < 0 && errno == ENOENT && past) {
			rc = make_parent(*past, path, rest, spot);
			if (rc)
				return rc;
			next = openat(spot->dir, spot->name, DIRECTORY);
		}
		if (next < 0)
			return last_error();
		close(spot->dir);
		spot->dir = next;
	}
	return rc < 0 ? rc : 0;
}

/* -EEXIST if something is there: outside the mount it could not be brought back. */
static int find_output(const char *out, struct spot *spot)
{
	char path[PATH_MAX], *slash;
	struct stat st;
	int rc = locate(out, path);

	if (rc)
		return rc;
	if (!lstat(path, &st))
		return -EEXIST;
	slash = strrchr(path, '/');
	snprintf(spot->name, sizeof(spot->name), "%s", slash + 1);
	slash[1] = '\0';
	spot->dir = open(path, DIRECTORY);
	return spot->dir < 0 ? last_error() : 0;
}

static int print_contents(const struct undo *undo, const struct spot *from)
{
	int fd = openat(from->dir, from->name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
	char buf[1 << 16];
	struct stat st;
	ssize_t len = 1;
	int rc = fd < 0 || fstat(fd, &st) ? last_error() : S_ISREG(st.st_mode) ? 0 : -EINVAL;

	while (!rc && len && !ferror(stdout)) {
		len = read(fd, buf, sizeof(buf));
		if (len < 0 || progress_stopped())
			rc = len < 0 ? last_error() : -ECANCELED;
		else
			fwrite(buf, 1, (size_t)len, stdout);
	}
	if (fd >= 0)
		close(fd);
	if (rc == -EINVAL || rc == -ELOOP || rc == -ENXIO)
		return cli_fail(rc, undo->target.name, "only a file can go to standard output");
	return rc ? cli_fail(rc, undo->target.name, control_strerror(rc)) : 0;
}

static int copy_back(struct undo *undo, const struct spot *from)
{
	struct spot to = {.dir = -1};
	int rc = undo->out ? find_output(undo->out, &to)
	                   : find_spot(undo->target.mount_fd, undo->request.text, &undo->past, &to);

	undo->restore = (struct restore){.tid = undo->source.tid,
	                                 .context = undo,
	                                 .progress = show_progress,
	                                 .failed = show_failure};
	if (!rc)
		rc = restore_path(&undo->restore, from->dir, from->name, to.dir, to.name);
	progress_clear();
	if (to.dir >= 0)
		close(to.dir);
	if (rc == -EEXIST && undo->out)
		return cli_fail(rc, undo->out, "exists already; give -o a new name");
	if (rc == -EPERM && !undo->out &&
	    getxattr(undo->target.name, NO_HISTORY_XATTR, NULL, 0) >= 0)
		return cli_fail(rc, undo->target.name,
		                "keeps no history, so what it holds now would be lost; use -o");
	if (rc == -E2BIG && undo->restore.restored)
		cli_error("%s: only partly restored: %s", destination(undo), obstacle(rc));
	else if (rc && undo->restore.restored)
		cli_error("%s: only partly restored: %s; to finish, undo it with --at " TID_FORMAT,
		          destination(undo), control_strerror(rc), undo->source.tid);
	else if (rc)
		cli_error("%s: cannot restore: %s", destination(undo), obstacle(rc));
	return rc || !undo->restore.failures ? rc : -EIO;
}

static int print_result(const struct undo *undo, uint64_t before)
{
	const struct restore *done = &undo->restore;
	const struct undo_source *source = &undo->source;

	if (undo->json)
		return cli_print_json(json_pack(
			"{s:o, s:o, s:o, s:o, s:I, s:I, s:I, s:I}", "path",
			cli_json_bytes(source->path), "tid", cli_json_tid(source->tid), "time",
			report_json_time(source->time), "before", cli_json_tid(before), "restored",
			(json_int_t)done->restored, "removed", (json_int_t)done->removed,
			"incomplete", (json_int_t)done->incomplete, "left_out",
			(json_int_t)source->left_out));
	fputs("Restored ", stdout);
	cli_print_escaped(stdout, destination(undo));
	printf(" to its state of %s (" TID_FORMAT ")", clock_local(source->time).text, source->tid);
	if (!done->restored && !done->removed)
		fputs(": the contents were the same already", stdout);
	else if (done->restored != 1 || done->removed)
		printf(": %" PRIu64 " brought back, %" PRIu64 " removed", done->restored,
		       done->removed);
	puts(".");
	if (done->incomplete)
		printf("The owner or some attributes of %" PRIu64 " file%s could not be set.\n",
		       done->incomplete, cli_plural(done->incomplete));
	if (source->left_out)
		printf("Left out %" PRIu64 " name%s deleted a little earlier; to go further back, "
		       "use --at.\n",
		       source->left_out, cli_plural(source->left_out));
	if (!undo->out && done->removed)
		printf("What was removed is still there at " TID_FORMAT ".\n", before);
	return 0;
}

static int restore_from(struct undo *undo, const struct spot *from)
{
	uint64_t before = 0, after;
	int rc;

	if (undo->out && !strcmp(undo->out, "-"))
		return print_contents(undo, from);
	/* What is about to be overwritten must be in the history, and not only in a cache. */
	(void)control_sync(undo->target.mount_fd, &before);
	rc = copy_back(undo, from);
	if (!rc && !undo->out) {
		rc = control_sync(undo->target.mount_fd, &after);
		if (rc)
			cli_error("%s: cannot make the undo durable: %s", undo->target.name,
			          control_strerror(rc));
	}
	return rc ? rc : print_result(undo, before ? before : undo->target.status.info.tid);
}

static int carry_out(struct undo *undo)
{
	struct spot from = {.dir = -1};
	char view[32];
	int rc;

	if (undo->target.status.info.slave && !undo->out)
		return cli_fail(-EROFS, undo->target.name,
		                "it is a slave, and read-only; use -o to copy the past elsewhere");
	if (undo->target.status.past_hidden)
		return cli_fail(
			-EPERM, undo->target.name,
			"this mount has turned past views off (nopast); use 'segfs mount --at'");
	undo->request.verb = VERB_UNDO_SOURCE;
	rc = target_request(&undo->target, &undo->request, take_source, &undo->source);
	if (rc)
		return rc;
	snprintf(view, sizeof(view), "@@" TID_FORMAT, undo->source.tid);
	undo->past = openat(undo->target.mount_fd, view, DIRECTORY);
	rc = undo->past < 0 ? last_error() : find_spot(undo->past, undo->source.path, NULL, &from);
	if (rc)
		cli_error("%s: cannot read its past: %s", undo->target.name, control_strerror(rc));
	else
		rc = restore_from(undo, &from);
	if (from.dir >= 0)
		close(from.dir);
	if (undo->past >= 0)
		close(undo->past);
	return rc;
}

static int run(int argc, char **argv)
{
	struct undo undo = {0};
	char **operands;
	int status = cli_parse(&command_undo, argc, argv, &undo, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (undo.json && undo.out && !strcmp(undo.out, "-"))
		return cli_usage(&command_undo, "--json and '-o -' both need standard output");
	if (target_open_path(&undo.target, operands[0], undo.request.text))
		return EXIT_FAILURE;
	return target_finish(&undo.target, carry_out(&undo));
}

static const struct option options[] = {
	{"at", required_argument, NULL, 'a'},
	{"output", required_argument, NULL, 'o'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_undo = {
	.name = "undo",
	.synopsis = "[--at WHEN] [-o OUT] [--json] PATH",
	.summary = "bring back an earlier or deleted file or tree",
	.help = "Restores PATH, which lies in a mount: a file to its previous saved version, or\n"
		"to the last before it was deleted; a directory to its state before the last run\n"
		"of deletions. What it replaces stays in the history, so an undo can be undone.\n\n"
		"  --at WHEN  restore it as it was then; a directory loses what is newer\n"
		"  -o OUT     leave PATH alone and make a copy at OUT; - is standard output\n"
		"  --json     print the result as JSON\n\n" WHEN_HELP,
	.example = "segfs undo --at '10 minutes ago' mnt/project",
	.short_options = ":ho:",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
