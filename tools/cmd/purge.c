#include "tools/cmd/commands.h"
#include "tools/size.h"
#include "tools/tally.h"
#include "tools/target.h"

#include <poll.h>
#include <unistd.h>

struct settings {
	const char *volume;
	bool yes, json;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	if (key == 'v')
		settings->volume = value;
	settings->yes |= key == 'y';
	settings->json |= key == 'j';
	return EXIT_SUCCESS;
}

static int take_plan(void *figures, const struct row *row)
{
	if (!row->path)
		return tally_take(figures, row);
	fputs("Its history includes that of ", stderr);
	cli_print_escaped(stderr, row->path);
	fputs(", from before a rename.\n", stderr);
	return 0;
}

static int confirm(struct target *target, struct request plan, const char *name)
{
	struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
	uint64_t figures[FIGURES] = {0};
	char answer[16];
	int rc;

	if (!isatty(STDIN_FILENO))
		return cli_fail(
			-ECANCELED, name,
			"a purge cannot be undone, and there is no terminal to ask on; add --yes");
	plan.verb = VERB_PURGE_PLAN;
	rc = target_request(target, &plan, take_plan, figures);
	if (rc)
		return rc;
	fputs("Destroy every past version of ", stderr);
	cli_print_escaped(stderr, name);
	fprintf(stderr, " (%" PRIu64 " file%s), in snapshots too, for good? [y/N] ",
	        figures[FIGURE_INODES], cli_plural(figures[FIGURE_INODES]));
	fflush(stderr);
	/* Ctrl-C is being caught, and would restart a read. */
	if (poll(&input, 1, -1) > 0 && fgets(answer, sizeof(answer), stdin) &&
	    (!strcasecmp(answer, "y\n") || !strcasecmp(answer, "yes\n")))
		return 0;
	return cli_fail(-ECANCELED, name, "not confirmed; nothing was purged");
}

static int print_result(const char *path, const uint64_t figures[FIGURES], bool json)
{
	uint64_t files = figures[FIGURE_INODES], present = figures[FIGURE_PRESENT];

	if (json)
		return tally_print_json(json_pack("{s:o, s:I, s:I, s:I, s:I}", "path",
		                                  cli_json_bytes(path), "files", (json_int_t)files,
		                                  "still_present", (json_int_t)present, "records",
		                                  (json_int_t)figures[FIGURE_RECORDS], "bytes",
		                                  (json_int_t)figures[FIGURE_BYTES]),
		                        figures);
	printf("Purged the past of %" PRIu64 " file%s (%s), and erased it.\n", files,
	       cli_plural(files), size_format(figures[FIGURE_BYTES]).text);
	tally_print(figures);
	if (present)
		printf("Not erased: the present contents of %" PRIu64
		       " file%s, here or under another name.\n"
		       "For those, delete the file and purge it again.\n",
		       present, cli_plural(present));
	return 0;
}

static int run(int argc, char **argv)
{
	struct request request = {.verb = VERB_PURGE};
	uint64_t figures[FIGURES] = {0};
	struct settings settings = {0};
	struct target target;
	char **operands;
	int rc, status = cli_parse(&command_purge, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_open_within(&target, settings.volume, operands[0], &request))
		return EXIT_FAILURE;
	rc = settings.yes ? 0 : confirm(&target, request, operands[0]);
	if (rc)
		return target_finish(&target, rc);
	rc = target_request(&target, &request, tally_take, figures);
	/* Even one that was stopped may have destroyed the past. */
	mounts_refresh_readers(target.volume_path);
	return target_finish(&target, rc ? rc : print_result(request.text, figures, settings.json));
}

static const struct option options[] = {
	{"yes", no_argument, NULL, 'y'},
	{"volume", required_argument, NULL, 'v'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_purge = {
	.name = "purge",
	.synopsis = "[--yes] [--volume VOLUME] [--json] PATH",
	.summary = "destroy the past of a file or tree, and erase its bytes",
	.help = "Destroys every past version of PATH and of all that has been under it, in\n"
		"snapshots too, and overwrites their bytes on the volume. This cannot be undone.\n"
		"The present is never changed: to be rid of a file, delete it and then purge it.\n"
		"On a mount, only root and its owner may.\n\n"
		"  -y, --yes        do not ask first\n"
		"  --volume VOLUME  PATH is from the root of this volume, mounted or not\n"
		"  --json           print JSON, with sizes in bytes\n",
	.example = "rm mnt/secret.key && segfs purge mnt/secret.key",
	.short_options = ":hy",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
