#include "snapshot/clock.h"
#include "tools/cmd/commands.h"
#include "tools/codec.h"
#include "tools/size.h"
#include "tools/tally.h"
#include "tools/target.h"

struct settings {
	struct request request;
	bool json;
};

static int take_time_limit(struct request *request, const char *text)
{
	char seconds[64];

	snprintf(seconds, sizeof(seconds), "%s second", text);
	if ((clock_parse_duration(text, &request->time_limit) ||
	     clock_parse_duration(seconds, &request->time_limit)) &&
	    request->time_limit)
		return EXIT_SUCCESS;
	return cli_usage(&command_repack, "'%s' is not a length of time, such as 30s or 1h", text);
}

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;
	enum segfs_codec codec;

	switch (key) {
	case 'a':
		settings->request.flags |= REQUEST_ALL;
		break;
	case 'c':
		if (!codec_parse(value, &codec))
			return cli_usage(&command_repack, "'%s' is not none, lz4 or zstd", value);
		settings->request.flags |= REQUEST_RECOMPRESS;
		settings->request.codec = codec;
		break;
	case 't':
		return take_time_limit(&settings->request, value);
	default:
		settings->json = true;
	}
	return EXIT_SUCCESS;
}

static int print_result(const uint64_t figures[FIGURES], bool json)
{
	uint64_t emptied = figures[FIGURE_EMPTIED], skipped = figures[FIGURE_SKIPPED];

	if (json)
		return tally_print_json(
			json_pack("{s:b, s:b, s:I, s:I, s:I, s:I, s:I}", "finished",
		                  !figures[FIGURE_OUT_OF_TIME], "resumed",
		                  figures[FIGURE_RESUMED] != 0, "segments_emptied",
		                  (json_int_t)emptied, "segments_filled",
		                  (json_int_t)figures[FIGURE_FILLED], "segments_skipped",
		                  (json_int_t)skipped, "records_copied",
		                  (json_int_t)figures[FIGURE_RECORDS], "bytes_copied",
		                  (json_int_t)figures[FIGURE_BYTES]),
			figures);
	if (figures[FIGURE_RESUMED])
		puts("Went on from where the last run stopped.");
	printf("Repacked %" PRIu64 " segment%s into %" PRIu64 ", copying %s.\n", emptied,
	       cli_plural(emptied), figures[FIGURE_FILLED],
	       size_format(figures[FIGURE_BYTES]).text);
	tally_print(figures);
	if (skipped)
		printf("Skipped %" PRIu64
		       " segment%s: damaged, being read by another command, or for want of room.\n",
		       skipped, cli_plural(skipped));
	if (figures[FIGURE_OUT_OF_TIME])
		puts("Stopped at the time limit; run it again to go on.");
	return 0;
}

static int run(int argc, char **argv)
{
	struct settings settings = {.request.verb = VERB_REPACK};
	uint64_t figures[FIGURES] = {0};
	struct target target;
	char **operands;
	int rc, status = cli_parse(&command_repack, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open_for(&target, operands[0], &settings.request))
		return EXIT_FAILURE;
	rc = target_request(&target, &settings.request, tally_take, figures);
	return target_finish(&target, rc ? rc : print_result(figures, settings.json));
}

static const struct option options[] = {
	{"all", no_argument, NULL, 'a'},
	{"compress", required_argument, NULL, 'c'},
	{"time-limit", required_argument, NULL, 't'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_repack = {
	.name = "repack",
	.synopsis = "[--all] [--compress ALG] [--time-limit T] [--json] FS",
	.summary = "free reclaimable space, and defragment",
	.help = "Copies what is still needed out of segments that hold garbage or fragments, and\n"
		"frees them. No file, inode number or kept state changes. A mount does this by\n"
		"itself when space is short. If it is stopped, the same command goes on from "
		"there.\n"
		"FS is a mount point or a volume. On a mount, only root and its owner may.\n\n"
		"  --all           rewrite every segment\n"
		"  --compress ALG  rewrite all data with none, lz4 or zstd; for new data, see\n"
		"                  'segfs config'\n"
		"  --time-limit T  stop after so long (30s, 10m), but not before one round is "
		"done\n"
		"  --json          print JSON, with sizes in bytes\n",
	.example = "segfs repack --time-limit 5m mnt",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
