#include "replicate/util.h"
#include "tools/cmd/replicate.h"
#include "tools/locate.h"
#include "tools/progress.h"
#include "tools/replica.h"
#include "tools/stop.h"

#include <poll.h>
#include <unistd.h>

struct settings {
	struct network_settings network;
	struct replicate_follower_options follower;
	struct replica_volume replica;
	char name[WIRE_NAME_SIZE];
	bool mount_lost;
};

static int take_option(void *context, int key, const char *value)
{
	const struct command *command = &command_replicate_follow;
	struct settings *settings = context;
	struct replicate_address address;
	struct segfs_error err = {0};

	switch (key) {
	case 'f':
		settings->follower.from = value;
		if (replicate_address_parse(value, false, &address, &err))
			return cli_usage(command, "%s", err.message);
		return EXIT_SUCCESS;
	case 'n':
		if (!*value || strlen(value) >= sizeof(settings->name))
			return cli_usage(command, "a name has 1 to %d bytes", WIRE_NAME_SIZE - 1);
		text_copy(settings->name, sizeof(settings->name), value);
		return EXIT_SUCCESS;
	case 'm':
		settings->replica.dir = value;
		return EXIT_SUCCESS;
	case '1':
		settings->follower.once = true;
		return EXIT_SUCCESS;
	case 'k':
	case 'b':
	case 't':
		return network_option(command, &settings->network, key, value);
	default:
		return replica_option(command, &settings->replica, key, value);
	}
}

/* This machine's short name, and as much of the end of the volume's path as fits. */
static void choose_name(const char *volume, char name[WIRE_NAME_SIZE])
{
	char machine[HOST_NAME_MAX + 1] = "", path[PATH_MAX];
	const char *end = locate(volume, path) ? volume : path;
	size_t used;

	(void)gethostname(machine, sizeof(machine) - 1);
	used = min64(strcspn(machine, "."), WIRE_NAME_SIZE / 2);
	memcpy(name, machine, used);
	name[used++] = ':';
	text_copy(name + used, WIRE_NAME_SIZE - used,
	          end + excess(strlen(end), WIRE_NAME_SIZE - 1 - used));
}

static int on_promotion(void *context, struct segfs_error *err)
{
	struct settings *settings = context;
	int rc = settings->replica.mount ? follow_mount_promote(settings->replica.mount) : 0;

	host_offer(settings->replica.host, HOST_FOLLOWER, NULL, NULL);
	settings->mount_lost = rc != 0;
	return rc ? error_set(err, rc, "it is a master now, but not mounted; use 'segfs mount'")
	          : 0;
}

static int follow(struct settings *settings, struct replicate_received *received)
{
	struct replica_volume *replica = &settings->replica;
	struct segfs_error err = {0};
	int rc = replicate_follower_run(replica->follower, &replica->slave, received, &err);

	if (rc == -ECANCELED && !settings->follower.once)
		return 0;
	if (rc != REPLICATE_PROMOTED)
		return rc ? replica_fail(replica, rc, settings->follower.from, &err) : 0;
	progress_clear();
	cli_error("%s: promoted; it follows no more", replica->path);
	if (settings->mount_lost)
		return -EIO;
	/* This process is now the daemon of a writable mount. */
	rc = replica->mount ? fd_await(settings->follower.stop_fd, POLLIN, -1, NEVER) : 0;
	return rc ? cli_fail(rc, replica->dir, NULL) : 0;
}

static int open_and_follow(struct settings *settings)
{
	struct replica_volume *replica = &settings->replica;
	struct replicate_received received = {0};
	struct segfs_error err = {0};
	int closed, rc = replicate_follower_new(&settings->follower, &replica->follower, &err);

	if (rc)
		return cli_fail(rc, replica->path, err.message);
	rc = replica_prepare(replica);
	if (!rc)
		rc = follow(settings, &received);
	closed = replica_close(replica);
	replicate_follower_free(replica->follower);
	if (!rc && !closed && (settings->follower.once || replica->json))
		rc = replica_print(replica, &received);
	return rc ? rc : closed;
}

static int run(int argc, char **argv)
{
	const struct command *command = &command_replicate_follow;
	struct settings settings = {0};
	struct replicate_follower_options *follower = &settings.follower;
	char **operands;
	int status = cli_parse(command, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (!follower->from)
		return cli_usage(command, "--from is required");
	status = network_finish(command, &settings.network, &follower->key);
	if (status != EXIT_SUCCESS)
		return status;
	settings.replica.path = operands[0];
	if (!*settings.name)
		choose_name(operands[0], settings.name);
	follower->name = settings.name;
	follower->timeout_ms = settings.network.timeout_ms;
	follower->bwlimit = settings.network.bwlimit;
	follower->context = &settings;
	follower->promoted = on_promotion;
	follower->stop_fd = stop_begin();
	return follower->stop_fd < 0 || open_and_follow(&settings) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"from", required_argument, NULL, 'f'},
	{"mount", required_argument, NULL, 'm'},
	{"once", no_argument, NULL, '1'},
	{"name", required_argument, NULL, 'n'},
	NETWORK_OPTIONS,
	REPLICA_OPTIONS,
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate_follow = {
	.name = "replicate follow",
	.synopsis = "VOLUME --from HOST:PORT --key FILE [OPTION...]",
	.help = "Runs a slave until it is stopped, unmounted or promoted, creating VOLUME if\n"
		"need be. It reconnects, and goes on from where it was. It exits with 1 for a\n"
		"wrong key, another filesystem, or changes in VOLUME that the source lacks.\n\n"
		"  --from HOST:PORT    where 'segfs replicate serve' listens\n"
		"  --key FILE          the same key as there\n"
		"  --mount DIR         show the slave there, read-only, while it follows\n"
		"  --once              have the source sync, catch up, print the TID and exit\n"
		"  --name NAME         in the source's status; by default MACHINE:VOLUME\n"
		"  --bwlimit N         take at most N bytes a second, such as 10M\n"
		"  --timeout T         drop a source that is silent for so long "
		"(30s)\n" REPLICA_HELP,
	.example = "segfs replicate follow copy.img --from master:7440 --key key --mount copy",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
