#include "replicate/desk.h"
#include "replicate/follower.h"
#include "replicate/util.h"
#include "tools/cmd/replicate.h"
#include "tools/host.h"
#include "tools/target.h"

#include <unistd.h>

struct settings {
	bool force, json;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	(void)value;
	settings->force |= key == 'f';
	settings->json |= key == 'j';
	return EXIT_SUCCESS;
}

static int refuse(int rc, const char *fs, const struct segfs_error *err)
{
	if (rc != -EINPROGRESS)
		return cli_fail(rc, fs, err->message);
	cli_error("%s: %s; let it catch up, or pass --force", fs, err->message);
	return rc;
}

static int promote_idle(const char *fs, const char *path, bool force, uint64_t *fork)
{
	const struct segfs_options options = {.wait_ms = VOLUME_WAIT_MS};
	struct segfs_error err = {0};
	struct volume volume;
	int closed, rc = volume_open(&volume, path, &options);

	if (rc)
		return rc;
	rc = segfs_promote(volume.fs, force, fork, &err);
	if (rc)
		refuse(rc, fs, &err);
	closed = volume_close(&volume);
	return rc ? rc : closed;
}

/* A follower with no mount exits now. The next command should find the volume free. */
static void await_exit(const char *path)
{
	struct mounts_of_volume mounts;

	mounts_find_volume(path, &mounts);
	if (mounts.fd >= 0)
		close(mounts.fd);
	if (!mounts.writer)
		(void)volume_await_writer(path, VOLUME_WAIT_MS);
}

/* Its host is no follower, so it is a mount or a `receive`. */
static int refuse_host(const char *fs)
{
	struct replicate_status status;
	struct segfs_error err = {0};
	int fd = host_connect(fs, HOST_REPLICATE, &err);
	int rc = fd < 0 ? fd : replicate_ask_status(fd, &status, &err);

	if (fd >= 0)
		close(fd);
	if (rc)
		return cli_fail(rc, fs, err.message);
	return cli_fail(-EBUSY, fs,
	                status.slave ? "in use; let 'segfs receive' finish, or unmount it, first"
	                             : "it is a master already");
}

static int promote(const char *fs, bool force, uint64_t *fork)
{
	struct segfs_error err = {0};
	char path[PATH_MAX];
	int fd, rc = target_find_volume(fs, path);

	if (rc)
		return rc;
	fd = host_connect(fs, HOST_FOLLOWER, &err);
	if (fd == -ESRCH || fd == -ENOTCONN)
		return promote_idle(fs, path, force, fork);
	if (fd < 0)
		return fd == -EOPNOTSUPP ? refuse_host(fs) : cli_fail(fd, fs, err.message);
	rc = replicate_ask_promote(fd, force, fork, &err);
	close(fd);
	if (rc)
		return refuse(rc, fs, &err);
	await_exit(path);
	return 0;
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	uint64_t fork = 0;
	char **operands;
	int rc, status = cli_parse(&command_replicate_promote, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	rc = promote(operands[0], settings.force, &fork);
	if (!rc && settings.json)
		rc = cli_print_json(json_pack("{s:o}", "fork_tid", cli_json_tid(fork)));
	else if (!rc)
		printf(TID_FORMAT "\n", fork);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"force", no_argument, NULL, 'f'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate_promote = {
	.name = "replicate promote",
	.synopsis = "[--force] [--json] FS",
	.help = "Makes a slave a master, and prints the last TID that it has from the old one.\n"
		"Its follower exits; or with --mount, stays to serve that mount, now writable.\n"
		"Stop writing to the old master first. It can then follow the new one.\n\n"
		"  --force  even if files without history have yet to catch up\n"
		"  --json   print the TID as JSON\n",
	.example = "segfs replicate promote copy.img && segfs mount copy.img mnt",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
