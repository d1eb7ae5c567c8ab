#include "tools/cmd/commands.h"
#include "tools/report.h"
#include "tools/target.h"

static int take_option(void *json, int key, const char *value)
{
	(void)key;
	(void)value;
	*(bool *)json = true;
	return EXIT_SUCCESS;
}

static int take_row(void *tids, const struct row *row)
{
	if (row->kind >= ROLLBACK_ROWS)
		return -EPROTO;
	((uint64_t *)tids)[row->kind] = row->tid;
	return 0;
}

static int print_result(const char *name, const uint64_t tids[ROLLBACK_ROWS], bool json)
{
	if (json)
		return cli_print_json(json_pack("{s:o, s:o, s:o}", "tid",
		                                cli_json_tid(tids[ROLLBACK_AFTER]), "target",
		                                cli_json_tid(tids[ROLLBACK_TARGET]), "before",
		                                cli_json_tid(tids[ROLLBACK_BEFORE])));
	fputs("Rolled back to ", stdout);
	report_tid(tids[ROLLBACK_TARGET]);
	fputs(".\nTo take this back: segfs rollback ", stdout);
	cli_print_word(stdout, name);
	printf(" " TID_FORMAT "\n", tids[ROLLBACK_BEFORE]);
	return 0;
}

static int run(int argc, char **argv)
{
	struct request request = {.verb = VERB_ROLLBACK};
	uint64_t tids[ROLLBACK_ROWS] = {0};
	struct target target;
	bool json = false;
	char **operands;
	int rc, status = cli_parse(&command_rollback, argc, argv, &json, &operands);

	if (status != CLI_PROCEED)
		return status;
	status = when_parse(&command_rollback, operands[1], &request.when[0]);
	if (status != EXIT_SUCCESS)
		return status;
	if (target_open_for(&target, operands[0], &request))
		return EXIT_FAILURE;
	rc = target_request(&target, &request, take_row, tids);
	return target_finish(&target, rc ? rc : print_result(target.name, tids, json));
}

static const struct option options[] = {
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_rollback = {
	.name = "rollback",
	.synopsis = "[--json] FS WHEN",
	.summary = "make a past state of the whole filesystem the present",
	.help = "Makes all of FS as it was at WHEN, in one new transaction. Later history and\n"
		"snapshots stay, so a rollback can be taken back. A program that has a changed\n"
		"file open goes on reading what it had, and cannot write until it reopens it.\n"
		"FS is a mount point or a volume. On a mount, only root and its owner may.\n\n"
		"  --json  print the TIDs as JSON\n\n" WHEN_HELP,
	.example = "segfs rollback mnt before-upgrade",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.option = take_option,
	.run = run,
};
