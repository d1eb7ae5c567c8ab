#include "tools/cmd/commands.h"
#include "tools/tally.h"
#include "tools/target.h"

struct settings {
	struct request request;
	const char *volume;
	bool json;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'v')
		settings->volume = value;
	if (key == 'o')
		settings->request.flags |= REQUEST_OFF;
	settings->json |= key == 'j';
	return EXIT_SUCCESS;
}

static int print_result(const struct settings *settings, const char *name, uint64_t changed)
{
	bool off = settings->request.flags & REQUEST_OFF;

	if (settings->json)
		return cli_print_json(
			json_pack("{s:o, s:b, s:I}", "path", cli_json_bytes(settings->request.text),
		                  "no_history", !off, "changed", (json_int_t)changed));
	cli_print_escaped(stdout, name);
	printf(" keeps %shistory from now on (%" PRIu64 " file%s changed).\n", off ? "" : "no ",
	       changed, cli_plural(changed));
	return 0;
}

static int run(int argc, char **argv)
{
	struct settings settings = {.request.verb = VERB_NO_HISTORY};
	uint64_t figures[FIGURES] = {0};
	struct target target;
	char **operands;
	int rc, status = cli_parse(&command_nohistory, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open_within(&target, settings.volume, operands[0], &settings.request))
		return EXIT_FAILURE;
	rc = target_request(&target, &settings.request, tally_take, figures);
	return target_finish(
		&target, rc ? rc : print_result(&settings, operands[0], figures[FIGURE_INODES]));
}

static const struct option options[] = {
	{"off", no_argument, NULL, 'o'},
	{"volume", required_argument, NULL, 'v'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_nohistory = {
	.name = "nohistory",
	.synopsis = "[--off] [--volume VOLUME] [--json] PATH",
	.summary = "keep no history of a file or tree",
	.help = "From now on keeps no history of PATH, of what is under it, or of what is created\n"
		"there. Past views, snapshots and digests leave those files out, and rollback and\n"
		"undo leave them alone. Their earlier history stays. On a mount, only root and\n"
		"its owner may.\n\n"
		"  --off            keep history again\n"
		"  --volume VOLUME  PATH is from the root of this volume, mounted or not\n"
		"  --json           print JSON\n",
	.example = "segfs nohistory mnt/.cache",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
