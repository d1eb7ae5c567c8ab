#include "tools/cmd/commands.h"
#include "tools/size.h"
#include "tools/tally.h"
#include "tools/target.h"

#define SECONDS_PER_HOUR 3600

struct settings {
	struct request request;
	unsigned ranges; /* how many options have chosen one */
	bool between, json;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	settings->ranges += key == 'b' || key == 'w' || key == 'a';
	settings->between |= key == 'w';
	settings->json |= key == 'j';
	if (key == 'n')
		settings->request.verb = VERB_PRUNE_PLAN;
	if (key == 'a')
		settings->request.flags |= REQUEST_ALL;
	if (key == 'b' || key == 'w')
		return when_parse(&command_prune, value, &settings->request.when[1]);
	return EXIT_SUCCESS;
}

static int print_result(const struct settings *settings, const uint64_t figures[FIGURES])
{
	bool dry_run = settings->request.verb == VERB_PRUNE_PLAN;
	uint64_t records = figures[FIGURE_RECORDS], bytes = figures[FIGURE_BYTES];
	uint64_t distrusted = figures[FIGURE_DISTRUSTED_SECONDS];

	if (settings->json)
		return tally_print_json(json_pack("{s:b, s:I, s:I, s:I}", "dry_run", dry_run,
		                                  "records", (json_int_t)records, "bytes",
		                                  (json_int_t)bytes, "distrusted_seconds",
		                                  (json_int_t)distrusted),
		                        figures);
	printf("%s %s of history in %" PRIu64 " record%s.\n", dry_run ? "Would prune" : "Pruned",
	       size_format(bytes).text, records, cli_plural(records));
	if (distrusted >= SECONDS_PER_HOUR)
		printf("The clock has leapt ahead; retention does not yet count %" PRIu64
		       " hours of that.\n",
		       distrusted / SECONDS_PER_HOUR);
	if (dry_run)
		return 0;
	tally_print(figures);
	if (bytes)
		puts("Reclaimable space is freed when it is needed, or now by 'segfs repack'.");
	return 0;
}

/* The second WHEN of --between arrives as an operand, before FS or after it. */
static int take_operands(struct settings *settings, char **operands, int argc, char **argv,
                         const char **name)
{
	bool name_first = false;

	*name = operands[0];
	if (settings->ranges > 1)
		return cli_usage(&command_prune, "give only one of --before, --between and --all");
	if (!settings->between)
		return operands[1]
		               ? cli_usage(&command_prune, "unexpected argument '%s'", operands[1])
		               : EXIT_SUCCESS;
	if (!operands[1])
		return cli_usage(&command_prune, "--between takes two WHENs");
	for (int i = 1; i < argc && strncmp(argv[i], "--bet", strlen("--bet")) != 0; i++)
		name_first |= argv[i] == operands[0];
	*name = operands[!name_first];
	return when_parse(&command_prune, operands[name_first], &settings->request.when[0]);
}

/* Parsing reorders the words, so it gets a copy of them. */
static int parse(struct settings *settings, int argc, char **argv, const char **name)
{
	char **operands, **words = calloc((size_t)argc + 1, sizeof(*words));
	int status;

	if (!words) {
		cli_fail(-ENOMEM, "arguments", NULL);
		return EXIT_FAILURE;
	}
	memcpy(words, argv, (size_t)argc * sizeof(*words));
	status = cli_parse(&command_prune, argc, words, settings, &operands);
	if (status == CLI_PROCEED) {
		status = take_operands(settings, operands, argc, argv, name);
		status = status == EXIT_SUCCESS ? CLI_PROCEED : status;
	}
	free(words);
	return status;
}

static int run(int argc, char **argv)
{
	struct settings settings = {.request.verb = VERB_PRUNE};
	uint64_t figures[FIGURES] = {0};
	const char *name = NULL;
	struct target target;
	int rc, status = parse(&settings, argc, argv, &name);

	if (status != CLI_PROCEED)
		return status;
	if (target_open_for(&target, name, &settings.request))
		return EXIT_FAILURE;
	rc = target_request(&target, &settings.request, tally_take, figures);
	return target_finish(&target, rc ? rc : print_result(&settings, figures));
}

static const struct option options[] = {
	{"before", required_argument, NULL, 'b'},
	{"between", required_argument, NULL, 'w'},
	{"all", no_argument, NULL, 'a'},
	{"dry-run", no_argument, NULL, 'n'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_prune = {
	.name = "prune",
	.synopsis = "[--before WHEN | --between WHEN WHEN | --all] [--dry-run] [--json] FS",
	.summary = "give up history",
	.help = "Drops history for good; with no option, what the retention settings do not keep,\n"
		"as a mount does by itself. Snapshots, and past views that are mounted or in use,\n"
		"stay. FS is a mount point or a volume. On a mount, only root and its owner "
		"may.\n\n"
		"  --before WHEN        drop every state before that one\n"
		"  --between WHEN WHEN  drop those in between; the two themselves stay\n"
		"  --all                keep only the present\n"
		"  -n, --dry-run        only say how much space would come back\n"
		"  --json               print JSON, with sizes in bytes\n\n" WHEN_HELP,
	.example = "segfs prune --before '2 weeks ago' --dry-run mnt",
	.short_options = ":hn",
	.options = options,
	.operands = 1,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
