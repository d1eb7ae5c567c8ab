#include "snapshot/diff.h"
#include "snapshot/path.h"
#include "tools/cmd/commands.h"
#include "tools/locate.h"
#include "tools/progress.h"
#include "tools/report.h"
#include "tools/target.h"

struct settings {
	const char *path;
	bool json;
	uint64_t printed;
};

static const char *const kind_names[] = {
	[DIFFERENCE_DELETED] = "deleted",
	[DIFFERENCE_ADDED] = "added",
	[DIFFERENCE_RENAMED] = "renamed",
	[DIFFERENCE_MODIFIED] = "modified",
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'p' && !*value)
		return cli_usage(&command_diff,
		                 "--path is empty; leave it out to compare everything");
	if (key == 'p')
		settings->path = value;
	settings->json |= key == 'j';
	return EXIT_SUCCESS;
}

static int print_row(void *context, const struct row *row)
{
	struct settings *settings = context;

	if (!row->path || row->kind >= ARRAY_SIZE(kind_names))
		return -EPROTO;
	if (progress_stopped())
		return -ECANCELED;
	if (settings->json)
		return report_json_item(
			&settings->printed,
			json_pack("{s:s, s:o, s:o*, s:s, s:I}", "change", kind_names[row->kind],
		                  "path", cli_json_bytes(row->path), "from",
		                  row->other ? cli_json_bytes(row->other) : NULL, "type",
		                  report_type(row->mode), "size", (json_int_t)row->size));
	printf("%-8s  ", kind_names[row->kind]);
	if (row->other) {
		report_path(row->other, row->mode);
		fputs(" -> ", stdout);
	}
	report_path(row->path, row->mode);
	putchar('\n');
	return 0;
}

/* A path that leads into the mount means that place. Any other is from the filesystem's root. */
static int choose_top(const struct target *target, const char *given, char top[PATH_MAX])
{
	struct mount_entry entry;
	int rc;

	if (target->mount_fd >= 0 && !locate_in_mount(given, &entry, top) &&
	    !strcmp(entry.dir, target->dir) && strcmp(given, "/") != 0)
		return 0;
	memcpy(top, "/", sizeof("/"));
	rc = path_append(top, given);
	return rc ? cli_fail(rc, given, NULL) : 0;
}

static int run(int argc, char **argv)
{
	struct request request = {.verb = VERB_DIFF};
	struct settings settings = {.path = "/"};
	struct target target;
	char **operands;
	int rc, status = cli_parse(&command_diff, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	status = when_parse(&command_diff, operands[1], &request.when[0]);
	if (status == EXIT_SUCCESS && operands[2])
		status = when_parse(&command_diff, operands[2], &request.when[1]);
	if (status != EXIT_SUCCESS)
		return status;
	if (target_open_for(&target, operands[0], &request))
		return EXIT_FAILURE;
	rc = choose_top(&target, settings.path, request.text);
	if (!rc)
		rc = target_request(&target, &request, print_row, &settings);
	if (!rc && settings.json)
		report_json_end(settings.printed);
	return target_finish(&target, rc);
}

static const struct option options[] = {
	{"path", required_argument, NULL, 'p'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_diff = {
	.name = "diff",
	.synopsis = "[--path P] [--json] FS WHEN [WHEN]",
	.summary = "list the paths that differ between two moments",
	.help = "Prints a line for each path that was added, deleted, modified or renamed between\n"
		"the first WHEN and the second, or the present. FS is a mount point or a volume.\n"
		"On a mount, only root and the mount's owner may.\n\n"
		"  --path P  only P and what lies under it: a path into the mount, or one from\n"
		"            the root of FS\n"
		"  --json    print an array\n\n" WHEN_HELP,
	.example = "segfs diff mnt '2 hours ago' --path src",
	.short_options = ":h",
	.options = options,
	.operands = 2,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
