#include "replicate/address.h"
#include "tools/check.h"
#include "tools/cmd/commands.h"
#include "tools/heal.h"
#include "tools/size.h"
#include "tools/target.h"

#include <search.h>
#include <signal.h>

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

	struct healer healer; /* with --heal-from */
	void *earlier;        /* the casualties before healing */
	json_t *healed;       /* those that are none any more */
	json_t *repairs;      /* what a repair has said meanwhile */
	bool was_damaged;
};

static int take_option(void *context, int key, const char *value)
{
	struct scrub *scrub = context;

	scrub->json |= key == 'j';
	if (key == 'f')
		scrub->healer.address = value;
	if (key == 'k')
		scrub->healer.key_path = value;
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

static void collect_repair(void *context, const struct segfs_finding *finding)
{
	struct scrub *scrub = context;
	json_t *item;
	int failed;

	/* The scrub afterwards names the files that are damaged or lost. */
	if (finding->kind != SEGFS_FINDING_MENDED &&
	    (finding->kind != SEGFS_FINDING_LOST || finding->ino))
		return;
	item = check_json_file(finding->path, finding->ino, finding->at);
	failed = json_object_set_new(item, "message", cli_json_bytes(finding->message));
	failed |= json_array_append_new(scrub->repairs, item);
	scrub->out_of_memory |= failed != 0;
	if (!scrub->json)
		check_print_finding(NULL, finding);
}

static void print_casualty(const char *state, const struct casualty *casualty)
{
	printf("%-7s  %-12s  ", state, casualty->at == SEGFS_NOW ? "present" : "history only");
	check_print_file(casualty->path, casualty->ino);
	putchar('\n');
}

static void list_healed(const void *node, VISIT visit, void *context)
{
	const struct casualty *casualty = *(struct casualty *const *)node;
	struct scrub *scrub = context;

	/* One that had no path may have been given one since. */
	if ((visit != postorder && visit != leaf) || (!casualty->path && scrub->casualties) ||
	    tfind(casualty, &scrub->casualties, compare))
		return;
	if (!scrub->json)
		print_casualty("healed", casualty);
	if (json_array_append_new(scrub->healed,
	                          check_json_file(casualty->path, casualty->ino, casualty->at)))
		scrub->out_of_memory = true;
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
		print_casualty(state, casualty);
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

static void print_healing(const struct scrub *scrub)
{
	const struct segfs_heal_result *result = &scrub->healer.result;

	printf("Healed %s in %" PRIu64 " record%s, and %" PRIu64 " segment%s.%s\n",
	       size_format(result->bytes).text, result->records, cli_plural(result->records),
	       result->segments, cli_plural(result->segments),
	       result->repaired ? " The index was rebuilt." : "");
	if (result->unavailable)
		printf("The replica has no good copy of %" PRIu64 " record%s; another may have.\n",
		       result->unavailable, cli_plural(result->unavailable));
}

/* Only a repair can make an index anew, and that needs the volume to itself. */
static void print_advice(const struct scrub *scrub)
{
	if (!scrub->healer.in_use || !json_array_size(scrub->structures)) {
		check_print_repair_advice(scrub->volume);
		return;
	}
	fputs("Next: unmount the volume or stop its follower, and run\n  segfs scrub --heal-from=",
	      stdout);
	cli_print_word(stdout, scrub->healer.address);
	fputs(" --key ", stdout);
	cli_print_word(stdout, scrub->healer.key_path);
	putchar(' ');
	cli_print_word(stdout, scrub->volume);
	putchar('\n');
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
	if (scrub->was_damaged)
		print_healing(scrub);
	if (is_clean(scrub))
		puts(scrub->was_damaged ? "Clean: no damage is left." : "Clean: no damage found.");
	if (scrub->casualties)
		printf("Affected: %" PRIu64 " file%s in the present, %" PRIu64
		       " only in history.\n",
		       scrub->present, cli_plural(scrub->present), scrub->history);
	if (scrub->present)
		puts("Replace those in the present from an earlier version or a backup.");
	if (!is_clean(scrub) && !scrub->healer.client)
		puts("If it has a master or a slave, try --heal-from first.");
	if (scrub->result.remaining)
		print_advice(scrub);
	else if (!is_clean(scrub) && !scrub->present)
		puts("Nothing is left to repair; the lost versions stay unreadable.");
}

static json_t *json_healing(const struct scrub *scrub)
{
	const struct segfs_heal_result *result = &scrub->healer.result;

	return json_pack("{s:O, s:I, s:I, s:I, s:I, s:b, s:O}", "files", scrub->healed, "records",
	                 (json_int_t)result->records, "bytes", (json_int_t)result->bytes,
	                 "segments", (json_int_t)result->segments, "unavailable",
	                 (json_int_t)result->unavailable, "rebuilt", result->repaired, "repairs",
	                 scrub->repairs);
}

static int print_json(const struct scrub *scrub)
{
	const char *verdict = scrub->result.remaining ? "damaged" : "lost";
	json_t *report;

	if (is_clean(scrub))
		verdict = scrub->was_damaged ? "healed" : "clean";
	report = json_pack("{s:o, s:s, s:o, s:O, s:O}", "volume", cli_json_bytes(scrub->volume),
	                   "status", verdict, "checked", check_json_totals(&scrub->result), "files",
	                   scrub->files, "structures", scrub->structures);
	if (scrub->healer.client && json_object_set_new(report, "healed", json_healing(scrub))) {
		json_decref(report);
		report = NULL;
	}
	return cli_print_json(report);
}

static int verify(struct scrub *scrub)
{
	const struct segfs_check_options options = {
		.checksums_only = true, .context = scrub, .finding = collect};

	return check_volume(scrub->volume, options, &scrub->result);
}

static int heal(struct scrub *scrub, const char *fs)
{
	const struct segfs_check_options options = {.context = scrub, .finding = collect_repair};
	int rc;

	/* A pager that quits must not leave the volume half repaired. */
	signal(SIGPIPE, SIG_IGN);
	rc = healer_heal(&scrub->healer, fs, scrub->volume, options);
	scrub->was_damaged = true;
	scrub->earlier = scrub->casualties;
	scrub->casualties = NULL;
	json_array_clear(scrub->structures);
	return rc ? rc : verify(scrub);
}

static int scrub_and_report(struct scrub *scrub, const char *fs)
{
	/* A wrong key should be known before the whole volume is read. */
	int rc = scrub->healer.address ? healer_connect(&scrub->healer) : 0;

	if (!rc)
		rc = verify(scrub);
	if (!rc && scrub->healer.client && !is_clean(scrub))
		rc = heal(scrub, fs);
	if (rc)
		return rc;
	/* Nothing is known to be healed on a volume that does not open. */
	if (scrub->result.segments)
		twalk_r(scrub->earlier, list_healed, scrub);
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
	struct replicate_address address;
	struct segfs_error err;
	char **operands;
	int rc, status = cli_parse(&command_scrub, argc, argv, &scrub, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (!scrub.healer.address != !scrub.healer.key_path)
		return cli_usage(&command_scrub, "--heal-from and --key go together");
	if (scrub.healer.address &&
	    replicate_address_parse(scrub.healer.address, false, &address, &err))
		return cli_usage(&command_scrub, "--heal-from: %s", err.message);
	if (target_find_volume(operands[0], scrub.volume))
		return EXIT_FAILURE;
	scrub.structures = json_array();
	scrub.files = json_array();
	scrub.healed = json_array();
	scrub.repairs = json_array();
	rc = scrub_and_report(&scrub, operands[0]);
	replicate_client_close(scrub.healer.client);
	json_decref(scrub.structures);
	json_decref(scrub.files);
	json_decref(scrub.healed);
	json_decref(scrub.repairs);
	tdestroy(scrub.casualties, free_casualty);
	tdestroy(scrub.earlier, free_casualty);
	return rc || cli_flush() || !is_clean(&scrub) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"heal-from", required_argument, NULL, 'f'},
	{"key", required_argument, NULL, 'k'},
	{"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_scrub = {
	.name = "scrub",
	.synopsis = "[--heal-from HOST:PORT --key FILE] [--json] FS",
	.summary = "verify every checksum, and name or heal the damaged files",
	.help = "Reads all that is stored, of the past too, and names each damaged file once.\n"
		"It changes nothing unless it heals, and exits with 1 if any damage is left.\n"
		"FS is a mount point or a volume; either way the volume must be readable.\n\n"
		"  --heal-from HOST:PORT  fetch what is damaged from 'segfs replicate serve'\n"
		"                         on its master or one of its slaves\n"
		"  --key FILE             the key that they share\n"
		"  --json                 print JSON\n",
	.example = "segfs scrub mnt",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
