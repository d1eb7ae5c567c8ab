#include "replicate/desk.h"
#include "replicate/util.h"
#include "tools/cmd/commands.h"
#include "tools/host.h"
#include "tools/progress.h"
#include "tools/stop.h"
#include "tools/target.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* What is over this soon shows no progress. */
#define QUIET_MS 300

struct sending {
	const char *fs;
	struct when since;
	struct replicate_sink sink;
	int stop_fd;
	bool output_failed;
	uint64_t bytes, quiet_until;
};

static int take_option(void *since, int key, const char *value)
{
	(void)key;
	return when_parse(&command_send, value, since);
}

static int put(void *context, const void *frame, size_t length)
{
	struct sending *sending = context;

	for (size_t done = 0; done < length;) {
		int rc = fd_await(STDOUT_FILENO, POLLOUT, sending->stop_fd, NEVER);
		ssize_t written =
			rc ? 0 : write(STDOUT_FILENO, (const char *)frame + done, length - done);

		if (written < 0 && errno != EINTR && errno != EAGAIN)
			rc = last_error();
		if (rc) {
			sending->output_failed = true;
			return rc;
		}
		done += written < 0 ? 0 : (size_t)written;
	}
	sending->bytes += length;
	if (steady_now() > sending->quiet_until)
		progress_step("MiB sent", sending->bytes / MIB, 0);
	return 0;
}

static int explain_failure(const struct sending *sending, int rc, const struct segfs_error *err)
{
	progress_clear();
	if (rc == -ECANCELED)
		return cli_fail(rc, sending->fs, "stopped; the stream is not whole");
	if (rc && sending->output_failed)
		return cli_fail(rc, "standard output", NULL);
	if (rc == -ENOLINK)
		return cli_fail(rc, sending->fs, "it was closed; the stream is not whole");
	return rc ? cli_fail(rc, sending->fs, err->message) : 0;
}

static int send_as_reader(struct sending *sending)
{
	const struct when present = {0};
	struct segfs_error err = {0};
	struct replicate_hub *hub;
	struct target target;
	uint64_t at;
	int rc = target_open(&target, sending->fs);

	if (rc)
		return EXIT_FAILURE;
	rc = target_read(&target, &present, &at);
	if (rc)
		return target_finish(&target, rc);
	hub = replicate_hub_new(target.volume.fs, NULL);
	rc = hub ? replicate_hub_send(hub, &sending->since, &sending->sink, &err) : -ENOMEM;
	replicate_hub_free(hub);
	return target_finish(&target, explain_failure(sending, rc, &err));
}

static int run(int argc, char **argv)
{
	struct sending sending = {.sink = {&sending, put}, .quiet_until = steady_after(QUIET_MS)};
	struct segfs_error err = {0};
	char **operands;
	int fd, rc, status = cli_parse(&command_send, argc, argv, &sending.since, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (isatty(STDOUT_FILENO))
		return cli_usage(&command_send, "a stream is not for a terminal; redirect it");
	sending.fs = operands[0];
	sending.stop_fd = stop_begin();
	if (sending.stop_fd < 0)
		return EXIT_FAILURE;
	/* Only for speed; it may be no pipe. */
	(void)fcntl(STDOUT_FILENO, F_SETPIPE_SZ, SEGFS_FRAME_MAX);
	/* A reader would keep segments from the writer for as long as the pipe stalls. */
	fd = host_connect(sending.fs, HOST_REPLICATE, &err);
	if (fd < 0)
		return send_as_reader(&sending);
	rc = replicate_ask_send(fd, sending.stop_fd, &sending.since, &sending.sink, &err);
	close(fd);
	return explain_failure(&sending, rc, &err) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"since", required_argument, NULL, 's'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_send = {
	.name = "send",
	.synopsis = "[--since WHEN] FS",
	.summary = "write the files and their history as a stream",
	.help = "Syncs, and writes a stream for 'segfs receive' on standard output: the files,\n"
		"their history and the snapshots. It is not encrypted. FS is a mount point or\n"
		"a volume.\n\n"
		"  --since WHEN  only what came after it, for a slave that has all until then.\n"
		"                A TID may be one that has been pruned\n\n" WHEN_HELP,
	.example = "T=$(segfs send mnt | ssh backup segfs receive copy.img)\n"
		   "  segfs send --since \"$T\" mnt | ssh backup segfs receive copy.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
