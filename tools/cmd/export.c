#include "archive/export.h"
#include "tools/cmd/commands.h"
#include "tools/cmd/unmounted.h"
#include "tools/progress.h"

#include <unistd.h>

static int take_option(void *when, int key, const char *value)
{
	(void)key;
	return when_parse(&command_export, value, when);
}

static int write_archive(const struct found *found)
{
	const char *slash = strrchr(found->path, '/'), *why;
	struct transfer transfer;
	int rc = transfer_begin(&transfer, found->target.name, "MiB exported", STDOUT_FILENO);

	if (rc)
		return rc;
	rc = export_tree(&transfer.job, found->fs, found->at, &found->st,
	                 slash ? slash + 1 : found->path);
	progress_clear();
	if (!rc)
		return 0;
	why = transfer.job.err.message;
	if (!*why && transfer.stream_failed && rc != -ECANCELED)
		return cli_fail(rc, "standard output", NULL);
	cli_error("%s: %s; the archive is not whole", found->target.name,
	          rc == -ECANCELED ? "stopped"
	          : *why           ? why
	                           : volume_strerror(rc));
	return rc;
}

static int run(int argc, char **argv)
{
	struct when when = {0};
	struct found found;
	char **operands;
	int status = cli_parse(&command_export, argc, argv, &when, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (isatty(STDOUT_FILENO))
		return cli_usage(&command_export, "an archive is not for a terminal; redirect it");
	if (found_open(&found, operands[0], operands[1], &when, 0))
		return EXIT_FAILURE;
	return target_finish(&found.target, write_archive(&found));
}

static const struct option options[] = {
	{"at", required_argument, NULL, 'a'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_export = {
	.name = "export",
	.synopsis = "[--at WHEN] VOLUME [PATH]",
	.summary = "write a tree as a tar archive, with no mount",
	.help = "Writes PATH, by default the root, on standard output as a pax archive, with its\n"
		"holes, hard links, extended attributes and ACLs. Names are relative to PATH.\n"
		"The volume may be mounted, but need not be.\n\n"
		"  --at WHEN  export the past\n\n" WHEN_HELP,
	.example = "segfs export --at monday disk.img /home | zstd >home.tar.zst",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
