#include "snapshot/clock.h"
#include "tools/cmd/commands.h"
#include "tools/report.h"
#include "tools/size.h"
#include "tools/target.h"

struct settings {
	struct request request;
	bool json;
	uint64_t printed;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'a')
		return when_parse(&command_snapshot, value, &settings->request.when[0]);
	settings->json = true;
	return EXIT_SUCCESS;
}

static int print_created(void *context, const struct row *row)
{
	const struct settings *settings = context;

	if (settings->json)
		return cli_print_json(json_pack("{s:o, s:o}", "name",
		                                cli_json_bytes(settings->request.text), "tid",
		                                cli_json_tid(row->tid)));
	printf(TID_FORMAT "\n", row->tid);
	return 0;
}

static int print_listed(void *context, const struct row *row)
{
	struct settings *settings = context;

	if (!row->path)
		return -EPROTO;
	if (settings->json)
		return report_json_item(
			&settings->printed,
			json_pack("{s:o, s:o, s:o, s:o, s:I}", "name", cli_json_bytes(row->path),
		                  "tid", cli_json_tid(row->tid), "time", report_json_time(row->tid),
		                  "created", report_json_time(row->time), "unique_bytes",
		                  (json_int_t)row->size));
	printf(TID_FORMAT "  %s  %10s  ", row->tid, clock_local(row->tid).text,
	       size_format(row->size).text);
	cli_print_escaped(stdout, row->path);
	putchar('\n');
	return 0;
}

static int build_request(struct request *request, const char *action, const char *name)
{
	const struct command *command = &command_snapshot;
	struct segfs_error err = {0};

	if (!strcmp(action, "create"))
		request->verb = VERB_SNAPSHOT_CREATE;
	else if (!strcmp(action, "delete"))
		request->verb = VERB_SNAPSHOT_DELETE;
	else if (!strcmp(action, "list"))
		request->verb = VERB_SNAPSHOT_LIST;
	else
		return cli_usage(command, "'%s' is not create, list or delete", action);
	if (request->verb != VERB_SNAPSHOT_CREATE && request->when[0].kind != WHEN_PRESENT)
		return cli_usage(command, "--at goes only with create");
	if (request->verb == VERB_SNAPSHOT_LIST)
		return name ? cli_usage(command, "unexpected argument '%s'", name) : EXIT_SUCCESS;
	if (!name)
		return cli_usage(command, "usage: segfs snapshot %s FS NAME", action);
	if (request->verb == VERB_SNAPSHOT_CREATE && when_check_name(name, &err))
		return cli_usage(command, "%s", err.message);
	snprintf(request->text, sizeof(request->text), "%s", name);
	return EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	struct target target;
	char **operands;
	bool listing;
	int rc, status = cli_parse(&command_snapshot, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	status = build_request(&settings.request, operands[0], operands[2]);
	if (status != EXIT_SUCCESS)
		return status;
	if (target_open_for(&target, operands[1], &settings.request))
		return EXIT_FAILURE;
	listing = settings.request.verb == VERB_SNAPSHOT_LIST;
	rc = target_request(&target, &settings.request, listing ? print_listed : print_created,
	                    &settings);
	if (!rc && listing && settings.json)
		report_json_end(settings.printed);
	return target_finish(&target, rc);
}

static const struct option options[] = {
	{"at", required_argument, NULL, 'a'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_snapshot = {
	.name = "snapshot",
	.synopsis = "create FS NAME [--at WHEN] | list FS | delete FS NAME",
	.summary = "name a moment, and keep it from being pruned",
	.help = "A snapshot is a name for a TID. It serves as a WHEN, and its files are in\n"
		".segfs/snapshots/NAME under the mount's root. FS is a mount point or a volume.\n"
		"On a mount, only root and its owner may create and delete.\n\n"
		"  create     name the present, with every write that has returned; print the TID\n"
		"  list       print each snapshot's TID, time, size and name, oldest first. The\n"
		"             size is the history that only it keeps from being pruned\n"
		"  delete     forget the name\n"
		"  --at WHEN  with create, name that moment instead\n"
		"  --json     with create or list, print JSON\n\n" WHEN_HELP,
	.example = "segfs snapshot create mnt before-upgrade",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
