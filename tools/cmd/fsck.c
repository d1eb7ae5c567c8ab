#include "tools/cmd/fsck.h"

#include "tools/check.h"
#include "tools/cmd/commands.h"
#include "tools/misnamed.h"

struct fsck {
	const char *volume;
	struct segfs_check_options options;
	struct segfs_check_result result;
	bool json;
	json_t *findings; /* with --json; NULL once memory has run out */
};

static int take_option(void *context, int key, const char *value)
{
	struct fsck *fsck = context;

	(void)value;
	fsck->json |= key == 'j';
	fsck->options.repair |= key == 'r' || key == 'i';
	fsck->options.rebuild_index |= key == 'i';
	return EXIT_SUCCESS;
}

static void collect_finding(void *context, const struct segfs_finding *finding)
{
	struct fsck *fsck = context;
	json_t *item = check_json_file(finding->path, finding->ino, finding->at);
	int failed = json_object_set_new(item, "kind", json_string(check_kind_name(finding->kind)));

	failed |= json_object_set_new(item, "message", cli_json_bytes(finding->message));
	failed |= json_array_append_new(fsck->findings, item);
	if (failed) {
		json_decref(fsck->findings);
		fsck->findings = NULL;
	}
}

static int status_of(const struct segfs_check_result *result)
{
	if (result->remaining)
		return FSCK_UNCORRECTED;
	return result->rebuilt || result->findings[SEGFS_FINDING_MENDED] ? FSCK_CORRECTED
	                                                                 : FSCK_CLEAN;
}

static void print_summary(const struct fsck *fsck, int status)
{
	const struct segfs_check_result *result = &fsck->result;

	/* Nothing is counted on a volume that does not open. */
	if (result->segments)
		check_print_totals(result);
	if (result->rebuilt)
		puts("The index was rebuilt.");
	if (status == FSCK_UNCORRECTED)
		printf("Damaged: %" PRIu64 " fault%s %s.\n", result->remaining,
		       cli_plural(result->remaining),
		       fsck->options.repair ? "could not be repaired" : "found");
	else if (status == FSCK_CORRECTED)
		puts("Repaired: the volume can be mounted.");
	else
		puts("Clean: nothing to repair.");
	if (result->findings[SEGFS_FINDING_LOST])
		puts("Some data is lost, and reading it gives an I/O error. Replace the files "
		     "marked\n"
		     "'lost' from an earlier version or a backup; 'segfs scrub' lists each once.");
	if (status == FSCK_UNCORRECTED || result->findings[SEGFS_FINDING_LOST])
		puts("If it has a master or a slave, try 'segfs scrub --heal-from' first.");
	if (status == FSCK_UNCORRECTED && !fsck->options.repair)
		check_print_repair_advice(fsck->volume);
	else if (status == FSCK_UNCORRECTED)
		puts("Next: copy your files out through 'segfs mount -o ro', or '-o noindex'.");
	else if (status == FSCK_CORRECTED)
		puts("Next: mount it. Files that lost their names, if any, are in /lost+found.");
}

static int print_json(const struct fsck *fsck, int status)
{
	const struct segfs_check_result *result = &fsck->result;
	const char *verdict = status == FSCK_CORRECTED ? "repaired" : "clean";

	return cli_print_json(json_pack(
		"{s:o, s:s, s:b, s:I, s:b, s:o, s:O}", "volume", cli_json_bytes(fsck->volume),
		"status", status == FSCK_UNCORRECTED ? "damaged" : verdict, "rebuilt",
		result->rebuilt, "remaining", (json_int_t)result->remaining, "data_lost",
		result->findings[SEGFS_FINDING_LOST] > 0, "checked", check_json_totals(result),
		"findings", fsck->findings));
}

static int check(struct fsck *fsck)
{
	int status, rc = check_volume(fsck->volume, fsck->options, &fsck->result);

	if (rc)
		return rc == -ECANCELED ? FSCK_CANCELLED : FSCK_FAILED;
	status = status_of(&fsck->result);
	if (fsck->json)
		rc = print_json(fsck, status);
	else
		print_summary(fsck, status);
	return rc || cli_flush() ? status | FSCK_FAILED : status;
}

static int run(int argc, char **argv)
{
	struct fsck fsck = {.options.context = &fsck};
	char **operands;
	int status = cli_parse(&command_fsck, argc, argv, &fsck, &operands);

	if (status == EXIT_SUCCESS)
		return cli_flush() ? FSCK_FAILED : FSCK_CLEAN;
	if (status != CLI_PROCEED)
		return FSCK_USAGE;
	if (misnamed_check_volume(operands[0]))
		return FSCK_FAILED;
	fsck.volume = operands[0];
	fsck.options.finding = fsck.json ? collect_finding : check_print_finding;
	fsck.findings = json_array();
	status = check(&fsck);
	json_decref(fsck.findings);
	return status;
}

static const struct option options[] = {
	{"repair", no_argument, NULL, 'r'},
	{"rebuild-index", no_argument, NULL, 'i'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_fsck = {
	.name = "fsck",
	.synopsis = "[--repair] [--rebuild-index] [--json] VOLUME",
	.summary = "check a volume, and repair it",
	.help = "Checks every checksum, of the past too, and how files and names fit together.\n"
		"Without an option it changes nothing, and the volume may be mounted.\n"
		"A power loss needs no fsck.\n\n"
		"  --repair         keep all that is intact, and mark the rest as lost;\n"
		"                   the volume must not be in use\n"
		"  --rebuild-index  repair, and rebuild the index even if it seems right\n"
		"  --json           print JSON\n\n"
		"Exit status: 0 clean, 1 repaired, 4 faults remain, 8 could not check,\n"
		"16 bad usage, 32 interrupted.\n",
	.example = "segfs umount mnt && segfs fsck --repair disk.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
