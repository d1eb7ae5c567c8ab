#include "tools/cmd/commands.h"
#include "tools/replica.h"
#include "tools/stop.h"

#include <unistd.h>

static int take_option(void *replica, int key, const char *value)
{
	return replica_option(&command_receive, replica, key, value);
}

static int run(int argc, char **argv)
{
	struct replicate_received received = {0};
	struct replica_volume replica = {0};
	struct segfs_error err = {0};
	char **operands;
	int rc, stop_fd, status = cli_parse(&command_receive, argc, argv, &replica, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (isatty(STDIN_FILENO))
		return cli_usage(&command_receive, "the stream must come from a pipe or a file");
	replica.path = operands[0];
	stop_fd = stop_begin();
	if (stop_fd < 0)
		return EXIT_FAILURE;
	rc = replica_prepare(&replica);
	if (!rc && (rc = replicate_receive(&replica.slave, STDIN_FILENO, stop_fd, &received, &err)))
		replica_fail(&replica, rc, "standard input", &err);
	if (replica_close(&replica) || rc || replica_print(&replica, &received))
		return EXIT_FAILURE;
	return EXIT_SUCCESS;
}

static const struct option options[] = {
	REPLICA_OPTIONS,
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_receive = {
	.name = "receive",
	.synopsis = "[OPTION...] VOLUME",
	.summary = "apply a stream to a slave",
	.help = "Applies what 'segfs send' wrote, from standard input, and prints the TID\n"
		"reached: the next --since. It creates VOLUME if need be, and never overwrites\n"
		"another filesystem. A stream that is cut short or altered is an error, and\n"
		"leaves VOLUME at a whole earlier TID.\n\n" REPLICA_HELP,
	.example = "segfs send mnt | segfs receive --size 2T /backup/copy.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
