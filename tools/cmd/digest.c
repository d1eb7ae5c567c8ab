#include "tools/digest.h"
#include "tools/cmd/commands.h"
#include "tools/target.h"

struct settings {
	struct when when;
	bool json;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'a')
		return when_parse(&command_digest, value, &settings->when);
	settings->json = true;
	return EXIT_SUCCESS;
}

static int print_digest(struct target *target, const struct settings *settings)
{
	char hex[DIGEST_HEX_SIZE];
	uint64_t at, after;
	int rc = target_read(target, &settings->when, &at);

	if (rc)
		return rc;
	/* Read by its TID, the present too leaves out what keeps no history. */
	segfs_nearest(target->volume.fs, at, &at, &after);
	rc = digest_tree(target->volume.fs, at, target->name, hex);
	if (rc)
		return rc;
	if (!settings->json) {
		puts(hex);
		return 0;
	}
	return cli_print_json(json_pack("{s:s, s:o}", "digest", hex, "tid", cli_json_tid(at)));
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	struct target target;
	char **operands;
	int status = cli_parse(&command_digest, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open(&target, operands[0]))
		return EXIT_FAILURE;
	return target_finish(&target, print_digest(&target, &settings));
}

static const struct option options[] = {
	{"at", required_argument, NULL, 'a'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_digest = {
	.name = "digest",
	.synopsis = "[--at WHEN] [--json] FS",
	.summary = "print one SHA-256 over names, contents and attributes",
	.help = "Prints one SHA-256 over the names, contents and attributes of every file.\n"
		"It does not depend on layout, inode numbers, holes, atime or ctime, and it\n"
		"leaves out files that keep no history.\n"
		"FS is a mount point or a volume; either way the volume must be readable.\n\n"
		"  --at WHEN  digest the past\n"
		"  --json     print the digest and its TID as JSON\n\n" WHEN_HELP,
	.example = "segfs digest --at \"$(segfs sync mnt)\" disk.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
