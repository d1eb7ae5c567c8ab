#include "tools/check.h"
#include "tools/cmd/commands.h"
#include "tools/target.h"

#include <search.h>

/* All findings about one path, or about one inode whose path is not known. */
struct casualty {
	char *path;
	uint64_t ino;
	uint64_t at; /* the latest affected: SEGFS_NOW sorts after every TID */
	bool fault;  /* otherwise a repair has already given it up */
};

struct scrub {
	char volume[PATH_MAX];
	struct segfs_check_result result;
	void *casualties;
	json_t *structures; /* messages that concern no file */
	json_t *files;
	uint64_t present, history;
	bool json, out_of_memory;
};

static int take_option(void *json, int key, const char *value)
{
	(void)key;
	(void)value;
	*(bool *)json = true;
	return EXIT_SUCCESS;
}

static int compare(const void *a, const void *b)
{
	const struct casualty *x = a, *y = b;

	if (x->path && y->path)
		return strcmp(x->path, y->path);
	if (x->path || y->path)
		return x->path ? -1 : 1;
	return (x->ino > y->ino) - (x->ino < y->ino);
}

static void free_casualty(void *casualty)
{
	free(((struct casualty *)casualty)->path);
	free(casualty);
}

static struct casualty *find_casualty(struct scrub *scrub, const struct segfs_finding *finding)
{
	struct casualty *fresh = calloc(1, sizeof(*fresh)), **slot = NULL;

	if (!fresh)
		return NULL;
	fresh->ino = finding->ino;
	fresh->path = finding->path ? strdup(finding->path) : NULL;
	if (fresh->path || !finding->path)
		slot = tsearch(fresh, &scrub->casualties, compare);
	if (!slot || *slot != fresh)
		free_casualty(fresh);
	return slot ? *slot : NULL;
}

static void collect(void *context, const struct segfs_finding *finding)
{
	struct scrub *scrub = context;
	struct casualty *casualty;

	if (finding->kind == SEGFS_FINDING_NOTE)
		return;
	if (!finding->ino) {
		if (json_array_append_new(scrub->structures, cli_json_bytes(finding->message)))
			scrub->out_of_memory = true;
		return;
	}
	casualty = find_casualty(scrub, finding);
	if (!casualty) {
		scrub->out_of_memory = true;
		return;
	}
	casualty->fault |= finding->kind == SEGFS_FINDING_FAULT;
	if (finding->at >= casualty->at) {
		casualty->at = finding->at;
		casualty->ino = finding->ino;
	}
}

static void list_casualty(const void *node, VISIT visit, void *context)
{
	const struct casualty *casualty = *(struct casualty *const *)node;
	const char *state = casualty->fault ? "damaged" : "lost";
	bool present = casualty->at == SEGFS_NOW;
	struct scrub *scrub = context;
	json_t *item;
	int failed;

	if (visit != postorder && visit != leaf)
		return;
	scrub->present += present;
	scrub->history += !present;
	if (!scrub->json) {
		printf("%-7s  %-12s  ", state, present ? "present" : "history only");
		check_print_file(casualty->path, casualty->ino);
		putchar('\n');
		return;
	}
	item = check_json_file(casualty->path, casualty->ino, casualty->at);
	failed = json_object_set_new(item, "state", json_string(state));
	failed |= json_object_set_new(item, "present", json_boolean(present));
	failed |= json_array_append_new(scrub->files, item);
	scrub->out_of_memory |= failed != 0;
}

static bool is_clean(const struct scrub *scrub)
{
	return !scrub->result.remaining && !scrub->result.findings[SEGFS_FINDING_LOST];
}

static void print_summary(const struct scrub *scrub)
{
	for (size_t i = 0; i < json_array_size(scrub->structures); i++) {
		printf("%-7s  %-12s  ", "damaged", "structure");
		cli_print_escaped(stdout, json_string_value(json_array_get(scrub->structures, i)));
		putchar('\n');
	}
	if (scrub->result.segments)
		check_print_totals(&scrub->result);
	if (is_clean(scrub))
		puts("Clean: no damage found.");
	if (scrub->casualties)
		printf("Affected: %" PRIu64 " file%s in the present, %" PRIu64
		       " only in history.\n",
		       scrub->present, cli_plural(scrub->present), scrub->history);
	if (scrub->present)
		puts("Replace those in the present from an earlier version or a backup.");
	if (scrub->result.remaining)
		check_print_repair_advice(scrub->volume);
	else if (!is_clean(scrub) && !scrub->present)
		puts("Nothing is left to repair; the lost versions stay unreadable.");
}

static int print_json(const struct scrub *scrub)
{
	const char *verdict = scrub->result.remaining ? "damaged" : "lost";

	return cli_print_json(json_pack(
		"{s:o, s:s, s:o, s:O, s:O}", "volume", cli_json_bytes(scrub->volume), "status",
		is_clean(scrub) ? "clean" : verdict, "checked", check_json_totals(&scrub->result),
		"files", scrub->files, "structures", scrub->structures));
}

static int verify(struct scrub *scrub)
{
	const struct segfs_check_options options = {
		.checksums_only = true, .context = scrub, .finding = collect};
	int rc = check_volume(scrub->volume, options, &scrub->result);

	if (rc)
		return rc;
	twalk_r(scrub->casualties, list_casualty, scrub);
	if (scrub->out_of_memory)
		return cli_fail(-ENOMEM, "cannot list all the damage", NULL);
	if (scrub->json)
		return print_json(scrub);
	print_summary(scrub);
	return 0;
}

static int run(int argc, char **argv)
{
	struct scrub scrub = {0};
	char **operands;
	int rc, status = cli_parse(&command_scrub, argc, argv, &scrub.json, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (target_find_volume(operands[0], scrub.volume))
		return EXIT_FAILURE;
	scrub.structures = json_array();
	scrub.files = json_array();
	rc = verify(&scrub);
	json_decref(scrub.structures);
	json_decref(scrub.files);
	tdestroy(scrub.casualties, free_casualty);
	return rc || cli_flush() || !is_clean(&scrub) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_scrub = {
	.name = "scrub",
	.synopsis = "[--json] FS",
	.summary = "verify every checksum and name the damaged files",
	.help = "Reads all that is stored, of the past too, and names each damaged file once.\n"
		"It changes nothing, and exits with 1 if anything is damaged or lost.\n"
		"FS is a mount point or a volume; either way the volume must be readable.\n\n"
		"  --json  print JSON\n",
	.example = "segfs scrub mnt",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
