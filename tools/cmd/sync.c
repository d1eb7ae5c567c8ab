#include "tools/cmd/commands.h"
#include "tools/target.h"

static int take_option(void *json, int key, const char *value)
{
	(void)key;
	(void)value;
	*(bool *)json = true;
	return EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	struct target target;
	bool json = false;
	char **operands;
	uint64_t tid;
	int rc, status = cli_parse(&command_sync, argc, argv, &json, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open(&target, operands[0]))
		return EXIT_FAILURE;
	rc = target_sync(&target, &tid);
	if (!rc && json)
		rc = cli_print_json(json_pack("{s:o}", "tid", cli_json_tid(tid)));
	else if (!rc)
		printf(TID_FORMAT "\n", tid);
	return target_finish(&target, rc);
}

static const struct option options[] = {
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_sync = {
	.name = "sync",
	.synopsis = "[--json] FS",
	.summary = "make everything durable and print the TID",
	.help = "Makes every write that has returned durable, also on files still open, and\n"
		"prints the TID that names this state. FS is a mount point or a volume.\n\n"
		"  --json  print the TID as JSON\n",
	.example = "T=$(segfs sync mnt) && segfs mount --at \"$T\" disk.img past",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
