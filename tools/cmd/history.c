#include "snapshot/history.h"
#include "snapshot/clock.h"
#include "tools/cmd/commands.h"
#include "tools/progress.h"
#include "tools/report.h"
#include "tools/size.h"
#include "tools/target.h"
#include "tools/textdiff.h"

#include <unistd.h>

#define VIEW_PATH_MAX (2 * PATH_MAX + 32)

struct listing {
	bool deleted, diff, json;
	uint64_t limit;
	struct target target;
	struct request request;
	VEC(struct row) rows;
	struct strings paths;
	uint64_t printed;
};

static const char *const event_names[] = {
	[EVENT_CREATED] = "created", [EVENT_MODIFIED] = "modified", [EVENT_REPLACED] = "replaced",
	[EVENT_RENAMED] = "renamed", [EVENT_CARRIED] = "renamed",   [EVENT_DELETED] = "deleted",
	[EVENT_MOVED] = "moved",     [EVENT_RESTORED] = "restored", [EVENT_UNTRACKED] = "untracked",
};

static int take_option(void *context, int key, const char *value)
{
	struct listing *listing = context;

	listing->deleted |= key == 'd';
	listing->diff |= key == 'p';
	listing->json |= key == 'j';
	if (key != 'n')
		return EXIT_SUCCESS;
	listing->limit = value[strspn(value, "0123456789")] ? 0 : strtoull(value, NULL, 10);
	if (!listing->limit)
		return cli_usage(&command_history, "-n needs a number above 0, not '%s'", value);
	return EXIT_SUCCESS;
}

static int keep_row(void *context, const struct row *row)
{
	struct listing *listing = context;
	struct row copy = *row;

	if (!row->path || row->path[0] != '/' || row->kind >= ARRAY_SIZE(event_names))
		return -EPROTO;
	copy.path = strings_keep(&listing->paths, row->path);
	copy.other = row->other ? strings_keep(&listing->paths, row->other) : NULL;
	return copy.path && (copy.other || !row->other) ? vec_push(&listing->rows, copy) : -ENOMEM;
}

static bool is_gone(const struct row *row)
{
	return !event_is_version(&(struct event){.kind = (enum event_kind)row->kind});
}

static bool has_size(const struct listing *listing, const struct row *row)
{
	return (listing->deleted || !is_gone(row)) && (S_ISREG(row->mode) || S_ISLNK(row->mode));
}

static bool has_text(const struct row *row)
{
	return !is_gone(row) && S_ISREG(row->mode);
}

/* Against the version before, or against nothing. */
static int write_diff(const struct listing *listing, const struct row *row, FILE *out, bool escape)
{
	char paths[2][VIEW_PATH_MAX] = {"/dev/null"}, labels[2][32] = {"/dev/null"};
	const struct row *sides[2] = {NULL, row};

	for (const struct row *earlier = row; !sides[0] && earlier > listing->rows.at;) {
		if (has_text(--earlier))
			sides[0] = earlier;
	}
	for (size_t i = 0; i < 2; i++) {
		if (!sides[i])
			continue;
		snprintf(labels[i], sizeof(labels[i]), TID_FORMAT, sides[i]->tid);
		snprintf(paths[i], sizeof(paths[i]), "%s/@@" TID_FORMAT "%s", listing->target.dir,
		         sides[i]->tid, sides[i]->path);
		if (access(paths[i], R_OK))
			return cli_fail(last_error(), paths[i], NULL);
	}
	return textdiff(listing->target.name, (const char *[]){paths[0], paths[1]},
	                (const char *[]){labels[0], labels[1]}, out, escape);
}

static int add_json_diff(const struct listing *listing, const struct row *row, json_t *item)
{
	char *text = NULL;
	size_t len = 0;
	FILE *out = open_memstream(&text, &len);
	int rc;

	if (!out)
		return cli_fail(-ENOMEM, listing->target.name, NULL);
	rc = write_diff(listing, row, out, false);
	if (fclose(out) && !rc)
		rc = cli_fail(-ENOMEM, listing->target.name, NULL);
	if (!rc && json_object_set_new(item, "diff", cli_json_bytes(text)))
		rc = cli_fail(-ENOMEM, listing->target.name, NULL);
	free(text);
	return rc;
}

static int print_json(struct listing *listing, const struct row *row)
{
	json_t *item = json_pack(
		"{s:o, s:o, s:s, s:s, s:o, s:o, s:o*}", "tid", cli_json_tid(row->tid), "time",
		report_json_time(row->time), "event", event_names[row->kind], "type",
		report_type(row->mode), "size",
		has_size(listing, row) ? json_integer((json_int_t)row->size) : json_null(), "path",
		cli_json_bytes(row->path), is_gone(row) ? "to" : "from",
		row->other ? cli_json_bytes(row->other) : NULL);
	int rc = item && listing->diff && has_text(row) ? add_json_diff(listing, row, item) : 0;

	if (rc) {
		json_decref(item);
		return rc;
	}
	rc = report_json_item(&listing->printed, item);
	return rc ? cli_fail(rc, "cannot write JSON", NULL) : 0;
}

static int print_line(const struct listing *listing, const struct row *row)
{
	printf(TID_FORMAT "  %s  %-9s %10s", row->tid, clock_local(row->time).text,
	       event_names[row->kind], has_size(listing, row) ? size_format(row->size).text : "-");
	if (listing->deleted) {
		fputs("  ", stdout);
		report_path(strrchr(row->path, '/') + 1, row->mode);
	} else if (strcmp(row->path, listing->request.text) != 0) {
		fputs("  as ", stdout);
		report_path(row->path, row->mode);
	}
	if (row->other) {
		fputs(is_gone(row) ? "  to " : "  from ", stdout);
		report_path(row->other, row->mode);
	}
	putchar('\n');
	if (!listing->diff || !has_text(row))
		return 0;
	return write_diff(listing, row, stdout, isatty(STDOUT_FILENO));
}

static int list(struct listing *listing)
{
	size_t first = 0;
	int rc;

	if (listing->diff && listing->target.status.past_hidden)
		return cli_fail(
			-EPERM, listing->target.name,
			"--diff reads past views, which this mount has turned off (nopast)");
	listing->request.verb = listing->deleted ? VERB_DELETED : VERB_HISTORY;
	rc = target_request(&listing->target, &listing->request, keep_row, listing);
	if (listing->limit && listing->limit < listing->rows.count)
		first = listing->rows.count - listing->limit;
	for (size_t i = first; !rc && i < listing->rows.count; i++) {
		if (progress_stopped())
			rc = cli_fail(-ECANCELED, listing->target.name, "interrupted");
		else if (listing->json)
			rc = print_json(listing, &listing->rows.at[i]);
		else
			rc = print_line(listing, &listing->rows.at[i]);
	}
	if (!rc && listing->json)
		report_json_end(listing->printed);
	free(listing->rows.at);
	strings_free(&listing->paths);
	return rc;
}

static int run(int argc, char **argv)
{
	struct listing listing = {0};
	char **operands;
	int status = cli_parse(&command_history, argc, argv, &listing, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (listing.deleted && listing.diff)
		return cli_usage(&command_history, "--deleted and --diff do not go together");
	if (target_open_path(&listing.target, operands[0], listing.request.text))
		return EXIT_FAILURE;
	return target_finish(&listing.target, list(&listing));
}

static const struct option options[] = {
	{"deleted", no_argument, NULL, 'd'},    {"diff", no_argument, NULL, 'p'},
	{"last", required_argument, NULL, 'n'}, {"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},       {0},
};

const struct command command_history = {
	.name = "history",
	.synopsis = "[--deleted] [--diff] [-n COUNT] [--json] PATH",
	.summary = "list the saved versions of a file, or what is gone from a directory",
	.help = "Prints a line for each version of PATH, oldest first: its TID, the time, what\n"
		"happened and the size. PATH lies in a mount, and may have been deleted.\n"
		"Read a version at PATH@@TID, or bring it back with 'segfs undo --at TID'.\n\n"
		"  --deleted         list what is gone from a directory, with the last TID\n"
		"                    that has each\n"
		"  -p, --diff        show how each version's text differs from the one before\n"
		"  -n, --last COUNT  only the newest lines\n"
		"  --json            print an array\n",
	.example = "segfs history --diff -n 3 mnt/notes.txt",
	.short_options = ":hpn:",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
