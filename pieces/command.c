/* segfs pieces: its arguments, and what it prints. */
#include "pieces/command.h"

#include "pieces/batch.h"
#include "pieces/input.h"
#include "tools/progress.h"
#include "tools/size.h"
#include "tools/volume.h"

#include <limits.h>
#include <unistd.h>

#define BITS_DEFAULT 10

static const struct option options[] = {
	{"expires", required_argument, NULL, 'e'}, {"offset", required_argument, NULL, 'o'},
	{"length", required_argument, NULL, 'l'},  {"before", required_argument, NULL, 'b'},
	{"dry-run", no_argument, NULL, 'n'},       {"bits", required_argument, NULL, 'B'},
	{"allow-empty", no_argument, NULL, 'E'},   {"read-only", no_argument, NULL, 'r'},
	{"cache", required_argument, NULL, 'c'},   {"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},          {0},
};

/* The options that an action takes, and how many operands may follow its name. */
static const struct form {
	const char *name, *options, *operands;
	int least, most;
} forms[] = {
	{"put", "ce", "VOLUME NAMESPACE ID [FILE]", 3, 4},
	{"get", "col", "VOLUME NAMESPACE ID", 3, 3},
	{"exists", "cj", "VOLUME NAMESPACE ID...", 3, INT_MAX},
	{"delete", "c", "VOLUME NAMESPACE ID...", 3, INT_MAX},
	{"trash", "c", "VOLUME NAMESPACE ID...", 3, INT_MAX},
	{"restore", "c", "VOLUME NAMESPACE ID...", 3, INT_MAX},
	{"restore-all", "cjn", "VOLUME NAMESPACE", 2, 2},
	{"gc", "cjnb", "VOLUME NAMESPACE FILTER --before TIME", 3, 3},
	{"empty", "cjnb", "VOLUME NAMESPACE", 2, 2},
	{"stat", "cj", "VOLUME NAMESPACE", 2, 2},
	{"batch", "cr", "VOLUME NAMESPACE", 2, 2},
	{"filter", "BE", "NAMESPACE <IDS >FILTER", 1, 1},
};

struct settings {
	const char *given[UCHAR_MAX + 1]; /* by key, each option's value */
	struct order order;
	bool batch;
	uint64_t cache_size;
	char **ids; /* ends with NULL */
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	settings->given[key] = value ? value : "";
	return EXIT_SUCCESS;
}

static int refuse(const char *text, const char *expected)
{
	return expected ? cli_usage(&command_pieces, "'%s' is not %s", text, expected)
	                : EXIT_SUCCESS;
}

static int check_form(const struct settings *settings, char **operands)
{
	const struct form *form = forms;
	int count = 0;

	while (strcmp(form->name, operands[0]) != 0)
		if (++form == forms + ARRAY_SIZE(forms))
			return refuse(operands[0], "an action");
	while (operands[count + 1])
		count++;
	if (count < form->least || count > form->most ||
	    (!strcmp(form->name, "gc") && !settings->given['b']))
		return cli_usage(&command_pieces, "usage: segfs pieces %s %s", form->name,
		                 form->operands);
	for (const struct option *option = options; option->name; option++)
		if (settings->given[option->val] && !strchr(form->options, option->val))
			return cli_usage(&command_pieces, "--%s does not go with %s", option->name,
			                 form->name);
	return EXIT_SUCCESS;
}

static int run_filter(const struct settings *settings, const char *name)
{
	const char *text = settings->given['B'];
	uint64_t bits = BITS_DEFAULT;

	if (text && (parse_bytes(text, &bits) || !bits || bits > FILTER_BITS_MAX))
		return refuse(text, "a number of bits from 1 to 64");
	if (refuse(name, parse_namespace(name)))
		return EXIT_USAGE;
	if (isatty(STDOUT_FILENO))
		return cli_usage(&command_pieces, "a filter is not text; send it to a file");
	return input_to_filter(name, (unsigned)bits, settings->given['E']) ? EXIT_FAILURE
	                                                                   : EXIT_SUCCESS;
}

static int parse_values(struct settings *settings)
{
	struct order *order = &settings->order;
	const struct {
		int key;
		const char *(*parse)(const char *text, uint64_t *value);
		uint64_t *value;
	} values[] = {
		{'e', parse_expiry, &order->expires},      {'o', parse_bytes, &order->offset},
		{'l', parse_bytes, &order->length},        {'b', parse_cutoff, &order->before},
		{'c', parse_bytes, &settings->cache_size},
	};

	for (size_t i = 0; i < ARRAY_SIZE(values); i++) {
		const char *text = settings->given[values[i].key];

		if (text && refuse(text, values[i].parse(text, values[i].value)))
			return EXIT_USAGE;
	}
	if (settings->given['c'] && settings->cache_size < SEGFS_CACHE_MIN)
		return refuse(settings->given['c'], "a cache size of at least 64K");
	order->survey.dry_run = settings->given['n'];
	return EXIT_SUCCESS;
}

/* Everything is checked and read before the volume is opened. */
static int prepare(struct settings *settings, char **operands)
{
	struct order *order = &settings->order;
	const char *file = NULL;

	settings->batch = !order_begin(order, operands[0]);
	if (refuse(operands[2], parse_namespace(operands[2])) || parse_values(settings))
		return EXIT_USAGE;
	settings->ids = operands + 3;
	if (order->action == ACTION_GC)
		file = *settings->ids++;
	if (order->action == ACTION_PUT) {
		file = settings->ids[1];
		settings->ids[1] = NULL;
	}
	for (char **id = settings->ids; *id; id++)
		if (refuse(*id, parse_id(*id, &order->id)))
			return EXIT_USAGE;
	if ((order->action == ACTION_PUT || order->action == ACTION_GC) && input_load(order, file))
		return EXIT_FAILURE;
	return EXIT_SUCCESS;
}

/* Like the rest, it reports; but for a piece that is not there, which the output tells. */
static int print_presence(json_t *object, const char *id, int rc)
{
	const char *state = !rc ? "present" : rc == -EIDRM ? "trashed" : "absent";

	if (!object)
		printf("%s %s\n", id, state);
	else if (json_object_set_new(object, id, json_string(state)))
		return cli_fail(-ENOMEM, id, NULL);
	return rc;
}

static int run_for_each(struct settings *settings, struct slots *slots, struct piece *room)
{
	struct order *order = &settings->order;
	json_t *object = settings->given['j'] ? json_object() : NULL;
	int failed = 0;

	for (char **id = settings->ids; *id; id++) {
		ssize_t rc = parse_id(*id, &order->id) ? -EINVAL : order_obey(order, slots, room);

		if (order->action == ACTION_EXISTS && (!rc || rc == -ENOENT || rc == -EIDRM))
			rc = print_presence(object, *id, (int)rc);
		else if (rc < 0)
			cli_fail((int)rc, *id, order_explain(order, (int)rc));
		else if (order->action == ACTION_GET)
			fwrite(room->contents + order->offset, 1, (size_t)rc, stdout);
		failed = rc < 0 ? (int)rc : failed;
	}
	return settings->given['j'] && cli_print_json(object) ? -ENOMEM : failed;
}

static bool go_on(uint64_t done, uint64_t total)
{
	return progress_step("scanning", done, total);
}

static int run_for_all(struct order *order, struct slots *slots, struct piece *room)
{
	int rc;

	order->survey.go_on = go_on;
	progress_begin();
	rc = (int)order_obey(order, slots, room);
	progress_clear();
	return rc ? cli_fail(rc, slots->name, order_explain(order, rc)) : 0;
}

static void print_count(const char *what, struct piece_count count)
{
	printf("%s %" PRIu64 " piece%s, %s\n", what, count.pieces, cli_plural(count.pieces),
	       size_format(count.bytes).text);
}

static int print_survey(const struct order *order, bool json)
{
	static const char *const verbs[ACTION_COUNT][2] = {
		[ACTION_RESTORE_ALL] = {"restored", "would restore"},
		[ACTION_GC] = {"trashed", "would trash"},
		[ACTION_EMPTY] = {"deleted", "would delete"},
		[ACTION_STAT] = {"stored:"},
	};
	const struct survey *survey = &order->survey;
	const bool stat = order->action == ACTION_STAT;
	const struct piece_count count = stat ? survey->live : survey->changed;

	if (json)
		return cli_print_json(json_pack(stat ? "{s:I, s:I, s:I, s:I}" : "{s:I, s:I}",
		                                "pieces", (json_int_t)count.pieces, "bytes",
		                                (json_int_t)count.bytes, "trash_pieces",
		                                (json_int_t)survey->trash.pieces, "trash_bytes",
		                                (json_int_t)survey->trash.bytes));
	print_count(verbs[order->action][survey->dry_run], count);
	if (stat)
		print_count("trash:", survey->trash);
	return 0;
}

static int run_on(struct settings *settings, struct segfs *fs, const char *name)
{
	struct piece *room = malloc(sizeof(*room));
	struct slots slots;
	int rc = room ? slots_open(&slots, fs, name) : -ENOMEM;

	if (rc)
		cli_fail(rc, name, order_explain(&settings->order, rc));
	else if (settings->batch)
		rc = batch_run(&slots, room);
	else if (*settings->ids)
		rc = run_for_each(settings, &slots, room);
	else
		rc = run_for_all(&settings->order, &slots, room);
	free(room);
	return rc;
}

static int run_on_volume(struct settings *settings, const char *path, const char *name)
{
	const bool read_only = settings->given['r'] || order_only_reads(&settings->order);
	const struct segfs_options how = {.read_only = read_only,
	                                  .background = !read_only && settings->batch,
	                                  .cache_size = settings->cache_size,
	                                  .wait_ms = read_only ? 0 : VOLUME_WAIT_MS};
	struct volume volume;
	int rc = volume_open(&volume, path, &how);

	if (rc)
		return rc;
	rc = run_on(settings, volume.fs, name);
	if (volume_close(&volume))
		return -EIO;
	if (rc || settings->batch || *settings->ids)
		return rc;
	return print_survey(&settings->order, settings->given['j']);
}

static int run(int argc, char **argv)
{
	struct settings settings = {0};
	char **operands;
	int status = cli_parse(&command_pieces, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (check_form(&settings, operands))
		return EXIT_USAGE;
	if (!strcmp(operands[0], "filter"))
		return run_filter(&settings, operands[1]);
	status = prepare(&settings, operands);
	if (status == EXIT_SUCCESS && run_on_volume(&settings, operands[1], operands[2]))
		status = EXIT_FAILURE;
	free(settings.order.bytes);
	return status;
}

const struct command command_pieces = {
	.name = "pieces",
	.synopsis = "ACTION VOLUME NAMESPACE [ARGUMENT...]",
	.summary = "store pieces of data by id, without a mount",
	.help = "A piece is up to 4 MiB, and its ID is 64 hex digits. Each NAMESPACE has its\n"
		"own. Only actions that change nothing can run while the volume is in use.\n\n"
		"  put ID [FILE]  store FILE or standard input; --expires TIME, or as in 30d\n"
		"  get ID         print it; or a range, with --offset N and --length N\n"
		"  exists ID...   print present, trashed or absent; exit 1 unless present\n"
		"  delete ID...   delete at once\n"
		"  trash ID...    hide until restored or emptied\n"
		"  restore ID...  take out of the trash; restore-all takes everything\n"
		"  gc FILTER --before TIME\n"
		"                 trash what was put before TIME and is not in the filter\n"
		"  empty          delete expired pieces and the trash; with --before TIME,\n"
		"                 only the trash from before then\n"
		"  stat           count the pieces and the trash\n"
		"  batch          take a request from each line of standard input, and reply\n"
		"                 ok, absent, trashed or error; --read-only allows no change\n"
		"                   put ID LENGTH [EXPIRES], gc LENGTH BEFORE: bytes follow\n"
		"                   get ID [OFFSET [LENGTH]], exists ID, delete ID, trash ID,\n"
		"                   restore ID, restore-all, empty [BEFORE], stat,\n"
		"                   use NAMESPACE, sync (makes all before it durable)\n\n"
		"  --dry-run      with gc, empty or restore-all, only count\n"
		"  --json         with those, exists or stat, print JSON\n"
		"  --cache SIZE   memory for the index (256M)\n\n"
		"'segfs pieces filter NAMESPACE' turns ids, one a line, into a Bloom filter.\n"
		"  --bits N       for each id (10, which keeps under 1% of the garbage)\n"
		"  --allow-empty  accept a list with no ids\n\n"
		"TIME is a date and time ('2026-12-21 14:05') or an age (7d).\n",
	.example = "segfs pieces put disk.img photos $(sha256sum <a.jpg | cut -c-64) a.jpg",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.optional_operands = INT_MAX - 1,
	.option = take_option,
	.run = run,
};
