#include "archive/tour.h"
#include "tools/cmd/commands.h"
#include "tools/cmd/unmounted.h"
#include "tools/report.h"

#include <sys/sysmacros.h>
#include <time.h>

#define TEXT_SIZE 64

struct listing {
	struct when when;
	bool details, recursive, json;
	struct found found;
	uint64_t count;
};

struct item {
	const char *path, *name;
	struct segfs_stat st;
	char target[SEGFS_SYMLINK_MAX + 1];
};

static int take_option(void *context, int key, const char *value)
{
	struct listing *listing = context;

	listing->details |= key == 'l';
	listing->recursive |= key == 'R';
	listing->json |= key == 'j';
	return key == 't' ? when_parse(&command_ls, value, &listing->when) : EXIT_SUCCESS;
}

static bool is_device(uint32_t mode)
{
	return S_ISCHR(mode) || S_ISBLK(mode);
}

static void print_mode(uint32_t mode)
{
	static const uint32_t special[] = {S_ISUID, S_ISGID, S_ISVTX};

	putchar("?pc?d?b?-?l?s???"[(mode & S_IFMT) >> 12]);
	for (unsigned who = 0; who < 3; who++) {
		uint32_t bits = mode >> (6 - 3 * who);
		const char *third = !(mode & special[who]) ? "-x" : who < 2 ? "Ss" : "Tt";

		printf("%c%c%c", bits & 4 ? 'r' : '-', bits & 2 ? 'w' : '-', third[bits & 1]);
	}
}

/* False for a time too far off to have a date. */
static bool format_time(struct segfs_time time, bool local, char text[TEXT_SIZE])
{
	const time_t seconds = time.sec;
	struct tm tm;
	size_t len;

	if (!(local ? localtime_r(&seconds, &tm) : gmtime_r(&seconds, &tm)))
		return false;
	len = strftime(text, TEXT_SIZE, local ? "%04Y-%m-%d %H:%M:%S" : "%04Y-%m-%dT%H:%M:%S", &tm);
	if (!local)
		snprintf(text + len, TEXT_SIZE - len, ".%09" PRIu32 "Z", time.nsec);
	return len;
}

static void print_details(const struct item *item)
{
	const struct segfs_stat *st = &item->st;
	char size[TEXT_SIZE], time[TEXT_SIZE];

	if (is_device(st->mode))
		snprintf(size, sizeof(size), "%u,%u", major(st->rdev), minor(st->rdev));
	else
		snprintf(size, sizeof(size), "%" PRIu64, st->size);
	if (!format_time(st->mtime, true, time))
		snprintf(time, sizeof(time), "%" PRId64, st->mtime.sec);
	print_mode(st->mode);
	printf(" %3" PRIu32 " %5" PRIu32 " %5" PRIu32 " %10s %19s ", st->nlink, st->uid, st->gid,
	       size, time);
	cli_print_escaped(stdout, item->path);
	if (S_ISLNK(st->mode)) {
		fputs(" -> ", stdout);
		cli_print_escaped(stdout, item->target);
	}
	putchar('\n');
}

static json_t *json_item(const struct item *item)
{
	const struct segfs_stat *st = &item->st;
	char time[TEXT_SIZE];

	return json_pack(
		"{s:o, s:o, s:s, s:o, s:o, s:I, s:I, s:I, s:I, s:s?, s:o, s:o}", "name",
		cli_json_bytes(item->name), "path", cli_json_bytes(item->path), "type",
		report_type(st->mode), "inode", json_sprintf("%" PRIu64, st->ino), "mode",
		json_sprintf("%04o", st->mode & ALLPERMS), "links", (json_int_t)st->nlink, "uid",
		(json_int_t)st->uid, "gid", (json_int_t)st->gid, "size", (json_int_t)st->size,
		"mtime", format_time(st->mtime, false, time) ? time : NULL, "target",
		S_ISLNK(st->mode) ? cli_json_bytes(item->target) : json_null(), "device",
		is_device(st->mode) ? json_sprintf("%c %u:%u", S_ISCHR(st->mode) ? 'c' : 'b',
	                                           major(st->rdev), minor(st->rdev))
				    : json_null());
}

static int print_item(struct listing *listing, uint64_t ino, const char *path, const char *name)
{
	const struct found *found = &listing->found;
	struct item item = {.path = path, .name = name};
	ssize_t rc;

	if (!listing->details && !listing->json) {
		cli_print_escaped(stdout, path);
		putchar('\n');
		return 0;
	}
	rc = segfs_getattr(found->fs, found->at, ino, 0, &item.st);
	if (!rc && S_ISLNK(item.st.mode))
		rc = segfs_readlink(found->fs, found->at, ino, item.target);
	if (rc < 0)
		return (int)rc;
	if (listing->json)
		return report_json_item(&listing->count, json_item(&item));
	print_details(&item);
	return 0;
}

/* Goes on past what is damaged, so that all the rest can be found. */
static int list_directory(struct listing *listing)
{
	const struct found *found = &listing->found;
	struct tour tour = {.fs = found->fs, .at = found->at};
	int more = 0, failure = tour_start(&tour, found->st.ino, "");

	if (failure)
		found_fail(found, NULL, failure);
	while (!ferror(stdout) && (more = tour_next(&tour)) > 0) {
		int rc = print_item(listing, tour.ino, tour.path.at, tour.name);

		if (!rc && listing->recursive && S_ISDIR(tour.type))
			rc = tour_enter(&tour);
		if (rc)
			failure = found_fail(found, tour.path.at, rc);
	}
	tour_free(&tour);
	return more < 0 ? found_fail(found, NULL, more) : failure;
}

static int list(struct listing *listing)
{
	struct found *found = &listing->found;
	const char *slash = strrchr(found->path, '/');
	struct segfs_stat st;
	int rc;

	/* As in ls(1): a link to a directory stands for it, unless details are wanted. */
	if (S_ISLNK(found->st.mode) && !listing->details && !listing->json &&
	    !segfs_resolve(found->fs, found->at, SEGFS_ROOT, found->path, 0, &st))
		found->st = st;
	if (S_ISDIR(found->st.mode))
		rc = list_directory(listing);
	else if ((rc = print_item(listing, found->st.ino, found->path,
	                          slash ? slash + 1 : found->path)))
		return found_fail(found, NULL, rc);
	if (listing->json)
		report_json_end(listing->count);
	return rc;
}

static int run(int argc, char **argv)
{
	struct listing listing = {0};
	char **operands;
	int status = cli_parse(&command_ls, argc, argv, &listing, &operands);

	if (status != CLI_PROCEED)
		return status;
	tzset();
	if (found_open(&listing.found, operands[0], operands[1], &listing.when, SEGFS_NO_FOLLOW))
		return EXIT_FAILURE;
	return target_finish(&listing.found.target, list(&listing));
}

static const struct option options[] = {
	{"at", required_argument, NULL, 't'},  {"long", no_argument, NULL, 'l'},
	{"recursive", no_argument, NULL, 'R'}, {"json", no_argument, NULL, 'j'},
	{"help", no_argument, NULL, 'h'},      {0},
};

const struct command command_ls = {
	.name = "ls",
	.synopsis = "[-lR] [--at WHEN] [--json] VOLUME [PATH]",
	.summary = "list a directory, with no mount",
	.help = "Lists PATH, by default the root: a name to a line, in byte order, hidden ones\n"
		"too. The volume may be mounted, but need not be.\n\n"
		"  -l, --long       add the mode, links, owner, group, size, time and link target\n"
		"  -R, --recursive  list everything beneath, by its path from PATH\n"
		"  --at WHEN        list the past\n"
		"  --json           print all the details as JSON\n\n" WHEN_HELP,
	.example = "segfs ls -l --at 10m disk.img /home",
	.short_options = ":hlRa",
	.options = options,
	.operands = 1,
	.optional_operands = 1,
	.option = take_option,
	.run = run,
};
