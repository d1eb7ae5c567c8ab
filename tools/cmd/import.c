#include "archive/import.h"
#include "replicate/util.h"
#include "tools/cmd/commands.h"
#include "tools/cmd/unmounted.h"
#include "tools/misnamed.h"
#include "tools/progress.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

struct importing {
	const char *volume, *source, *path;
	bool json, from_directory, squeezed;
	struct transfer transfer;
};

static int take_option(void *context, int key, const char *value)
{
	(void)key;
	(void)value;
	((struct importing *)context)->json = true;
	return EXIT_SUCCESS;
}

static int refuse_mounted(const char *volume, const char *dir)
{
	cli_error("%s: in use: mounted on %s; unmount it first, or copy into the mount with tar or "
	          "'cp -a'",
	          volume, dir);
	return -EBUSY;
}

static int check_unmounted(const char *volume)
{
	struct mounts_of_volume mounts;
	struct mount_entry entry;
	struct stat st;

	if (!stat(volume, &st) && S_ISDIR(st.st_mode) && !mounts_find_dir(volume, &entry))
		return refuse_mounted(entry.volume, entry.dir);
	if (misnamed_check_volume(volume))
		return -EMEDIUMTYPE;
	mounts_find_volume(volume, &mounts);
	if (mounts.fd >= 0)
		close(mounts.fd);
	return mounts.writer && mounts.any ? refuse_mounted(volume, mounts.dir) : 0;
}

static int explain_failure(const struct importing *importing, int rc)
{
	const struct transfer *transfer = &importing->transfer;
	const char *why = transfer->job.err.message;

	if (rc == -ECANCELED)
		why = "stopped";
	else if (!*why)
		why = transfer->stream_failed ? strerror(-rc) : volume_strerror(rc);
	progress_clear();
	cli_error("%s: %s; nothing was imported%s", transfer->subject, why,
	          importing->squeezed ? ", but old history was pruned to make room" : "");
	return rc;
}

static int import_into(struct importing *importing, struct segfs *fs, uint64_t *tid)
{
	struct segfs_info info, after;
	int rc;

	segfs_info(fs, &info);
	if (info.slave)
		return cli_fail(-EROFS, importing->volume,
		                "it is a slave; import into its master, or promote it");
	rc = import_tree(&importing->transfer.job, fs,
	                 importing->from_directory ? importing->source : NULL, importing->path,
	                 tid);
	progress_clear();
	segfs_info(fs, &after);
	importing->squeezed = after.squeezed_tid > info.squeezed_tid;
	return rc ? explain_failure(importing, rc) : 0;
}

static int print_result(const struct importing *importing, uint64_t tid)
{
	const struct job *job = &importing->transfer.job;

	if (importing->json)
		return cli_print_json(json_pack("{s:o, s:I, s:I}", "tid", cli_json_tid(tid),
		                                "members", (json_int_t)job->members, "bytes",
		                                (json_int_t)job->bytes));
	printf(TID_FORMAT "\n", tid);
	return 0;
}

static int import_from(struct importing *importing, const char *subject, int fd)
{
	const struct segfs_options options = {.background = true, .wait_ms = VOLUME_WAIT_MS};
	struct transfer *transfer = &importing->transfer;
	struct volume volume;
	uint64_t tid = 0;
	struct stat st;
	int rc = fstat(fd, &st) ? cli_fail(last_error(), subject, NULL) : 0;

	if (rc || (rc = check_unmounted(importing->volume)) ||
	    (rc = transfer_begin(transfer, subject, "MiB imported", fd)))
		return rc;
	importing->from_directory = S_ISDIR(st.st_mode) && fd != STDIN_FILENO;
	transfer->size = S_ISREG(st.st_mode) ? (uint64_t)st.st_size : 0;
	/* What feeds a pipe may be reading this very volume, and would wait for its writer. */
	rc = fd_await(fd, POLLIN, transfer->stop_fd, NEVER);
	if (rc)
		return explain_failure(importing, rc);
	rc = volume_open(&volume, importing->volume, &options);
	if (rc)
		return rc;
	rc = import_into(importing, volume.fs, &tid);
	if (volume_close(&volume) || rc)
		return rc ? rc : -EIO;
	return print_result(importing, tid);
}

static int run(int argc, char **argv)
{
	struct importing importing = {0};
	char **operands;
	int fd, rc, status = cli_parse(&command_import, argc, argv, &importing, &operands);

	if (status != CLI_PROCEED)
		return status;
	importing.volume = operands[0];
	importing.source = operands[1];
	importing.path = operands[2] ? operands[2] : "/";
	if (!strcmp(importing.source, "-")) {
		if (isatty(STDIN_FILENO))
			return cli_usage(&command_import,
			                 "the archive must come from a pipe or a file");
		return import_from(&importing, "standard input", STDIN_FILENO) ? EXIT_FAILURE
		                                                               : EXIT_SUCCESS;
	}
	fd = open(importing.source, O_RDONLY | O_NOCTTY | O_CLOEXEC);
	if (fd < 0) {
		cli_fail(last_error(), importing.source, NULL);
		return EXIT_FAILURE;
	}
	rc = import_from(&importing, importing.source, fd);
	close(fd);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_import = {
	.name = "import",
	.synopsis = "[--json] VOLUME SOURCE [PATH]",
	.summary = "copy a directory or a tar archive in, with no mount",
	.help = "Copies what SOURCE holds into the directory PATH, by default the root, which is\n"
		"made if need be. SOURCE is a directory, a tar archive, compressed or not, or -\n"
		"for an archive on standard input. Files that are there are replaced, and stay\n"
		"in the history. It prints the TID.\n\n"
		"It is one transaction: after any failure the files are as they were. A member\n"
		"that is absolute, has '..' or leads through a symbolic link is refused. The\n"
		"volume must not be mounted for writing.\n\n"
		"  --json  print the TID, and the counts of members and bytes, as JSON\n",
	.example = "segfs import disk.img linux.tar.xz /src",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
