#include "tools/cmd/fsck.h"

#include "tools/cmd/commands.h"
#include "tools/helpers/helpers.h"
#include "tools/misnamed.h"
#include "tools/volume.h"

struct settings {
	bool preen, force, yes, no;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	(void)value;
	settings->preen |= key == 'a' || key == 'p';
	settings->force |= key == 'f';
	settings->yes |= key == 'y';
	settings->no |= key == 'n';
	return EXIT_SUCCESS;
}

/* A boot must not read the whole volume, and a power loss leaves nothing to repair. */
static int preen(const char *path)
{
	const struct segfs_options options = {.read_only = true};
	struct volume volume;

	if (misnamed_check_volume(path))
		return FSCK_FAILED;
	return volume_open(&volume, path, &options) || volume_close(&volume) ? FSCK_FAILED
	                                                                     : FSCK_CLEAN;
}

static int run(int argc, char **argv)
{
	char *words[] = {"fsck", NULL, NULL, NULL, NULL};
	struct settings settings = {0};
	char **operands;
	int count = 1, status = cli_parse(&helper_fsck, argc, argv, &settings, &operands);

	if (status == CLI_PROCEED && settings.yes && settings.no)
		status = cli_usage(&helper_fsck, "give -y or -n, not both");
	if (status != CLI_PROCEED)
		return status == EXIT_SUCCESS ? FSCK_CLEAN : FSCK_USAGE;
	if (settings.preen && !settings.force && !settings.yes)
		return preen(operands[0]);
	if (settings.yes)
		words[count++] = "--repair";
	words[count++] = "--";
	words[count++] = operands[0];
	return command_fsck.run(count, words);
}

const struct command helper_fsck = {
	.name = "fsck.segfs",
	.synopsis = "[-a | -p | -n | -y] [-f] VOLUME",
	.help = "Checks for fsck(8). See 'segfs fsck --help' for the exit status.\n\n"
		"  -n      check everything, and change nothing; this is the default\n"
		"  -y      check everything, and repair\n"
		"  -a, -p  only see that the volume opens, as at boot\n"
		"  -f      with -a or -p, check everything all the same\n",
	.example = "fsck -t segfs -y /dev/sdb1",
	.short_options = ":hapnyfvC:",
	.options = helper_options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
