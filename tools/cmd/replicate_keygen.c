#include "tools/cmd/replicate.h"

static int run(int argc, char **argv)
{
	struct segfs_error err = {0};
	char **operands;
	int rc, status = cli_parse(&command_replicate_keygen, argc, argv, NULL, &operands);

	if (status != CLI_PROCEED)
		return status;
	rc = replicate_key_create(operands[0], &err);
	if (rc)
		cli_fail(rc, operands[0], err.message);
	return rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_replicate_keygen = {
	.name = "replicate keygen",
	.synopsis = "FILE",
	.help = "Writes a new key, which only its owner can read. It never overwrites a file.\n"
		"Copy it to each slave's machine: whoever has it can read every file and all\n"
		"of their history, and can pose as the master.\n",
	.example = "segfs replicate keygen key && scp -p key backup:",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.run = run,
};
