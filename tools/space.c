#include "tools/space.h"

#include "snapshot/path.h"
#include "snapshot/redact.h"

#include <pthread.h>
#include <time.h>

/* A round under a time limit copies this much for each second, which slow disks manage too. */
#define ROUND_BYTES_PER_SECOND (UINT64_C(16) << 20)
#define ROUND_BYTES_MAX (UINT64_C(1) << 30)
/* With fewer, a round might only rewrite the segments that the last left half full. */
#define ROUND_SEGMENTS_MIN 4
#define RELEASE_PAUSE_NS 100000000
#define RELEASE_PAUSES 10

static int emit_numbers(const struct call *call, const uint64_t *numbers, uint32_t count)
{
	int rc = 0;

	for (uint32_t i = 0; !rc && i < count; i++)
		rc = call_emit(call, (struct row){.kind = i, .size = numbers[i]});
	return rc;
}

static void measure(struct segfs *fs, uint64_t usage[USAGES])
{
	struct segfs_info info;

	segfs_info(fs, &info);
	usage[USAGE_LIVE] = info.live_bytes;
	usage[USAGE_HISTORY] = info.history_bytes;
	usage[USAGE_RECLAIMABLE] = info.reclaimable_bytes;
	usage[USAGE_FREE] = info.free_bytes;
	usage[USAGE_SEGMENTS] = info.segments_used;
}

static int finish(const struct call *call, int rc, uint64_t figures[FIGURES])
{
	if (rc == -ECANCELED)
		return error_set(call->err, rc, "interrupted; run the same command again to go on");
	if (rc == -EIO)
		return error_set(call->err, rc, "%s; run 'segfs scrub'", strerror(-rc));
	if (rc)
		return rc;
	measure(call->query.fs, &figures[FIGURE_AFTER]);
	return emit_numbers(call, figures, FIGURES);
}

static struct segfs_progress progress_of(const struct call *call)
{
	return (struct segfs_progress){call->service->context, call->service->progress};
}

int serve_config_get(struct call *call)
{
	struct segfs_config config;
	uint64_t values[SETTINGS];

	segfs_config_get(call->query.fs, &config);
	settings_list(&config, values);
	return emit_numbers(call, values, SETTINGS);
}

int serve_config_set(struct call *call)
{
	/* Or two commands that set different keys could undo each other. */
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	struct segfs_config config;
	int rc;

	pthread_mutex_lock(&lock);
	segfs_config_get(call->query.fs, &config);
	rc = settings_apply(&call->request->settings, &config);
	if (!rc)
		rc = segfs_config_set(call->query.fs, &config);
	pthread_mutex_unlock(&lock);
	if (!rc)
		rc = segfs_sync(call->query.fs, NULL);
	return rc ? rc : serve_config_get(call);
}

/* A time before all that is kept is no mistake here: a script may always prune "30d". */
static int find_bound(struct call *call, const struct when *when, uint64_t *tid)
{
	int rc = when_find(call->query.fs, SEGFS_NOW, when, tid, call->err);

	if (rc != -ERANGE || when->kind != WHEN_TIME)
		return rc;
	call->err->message[0] = '\0';
	*tid = 0;
	return 0;
}

static int choose_range(struct call *call, struct segfs_prune_options *options)
{
	const struct when *when = call->request->when;
	uint64_t from = 0, to = SEGFS_NOW;
	int rc = 0;

	options->by_retention =
		!(call->request->flags & REQUEST_ALL) && when[1].kind == WHEN_PRESENT;
	if (when[0].kind != WHEN_PRESENT)
		rc = find_bound(call, &when[0], &from);
	if (!rc && when[1].kind != WHEN_PRESENT)
		rc = find_bound(call, &when[1], &to);
	options->first = min64(from, to) + 1;
	options->last = max64(max64(from, to), 1) - 1;
	return rc;
}

int serve_prune(struct call *call)
{
	struct segfs_prune_options options = {.dry_run = call->request->verb == VERB_PRUNE_PLAN,
	                                      .progress = progress_of(call)};
	struct segfs_prune_result result = {0};
	uint64_t figures[FIGURES] = {0};
	int rc = choose_range(call, &options);

	if (rc)
		return rc;
	if (call->service->drop_views)
		call->service->drop_views(call->service->mount);
	measure(call->query.fs, &figures[FIGURE_BEFORE]);
	rc = segfs_prune(call->query.fs, &options, &result);
	figures[FIGURE_RECORDS] = result.records;
	figures[FIGURE_BYTES] = result.bytes;
	figures[FIGURE_DISTRUSTED_SECONDS] = result.distrusted_seconds;
	return finish(call, rc, figures);
}

struct timed_repack {
	const struct service *service;
	uint64_t started, limit;
	struct segfs_repack_result result;
	bool out_of_time;
};

static uint64_t steady_clock(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NSEC_PER_SEC + (uint64_t)now.tv_nsec;
}

/* The first round is always finished, so that any limit makes progress. */
static bool within_limit(void *context, const char *stage, uint64_t done, uint64_t total)
{
	struct timed_repack *repack = context;

	if (!repack->service->progress(repack->service->context, stage, done, total))
		return false;
	repack->out_of_time = repack->limit && repack->result.segments_emptied &&
	                      steady_clock() - repack->started >= repack->limit;
	return !repack->out_of_time;
}

static uint64_t round_bytes(struct segfs *fs, uint64_t limit)
{
	uint64_t bytes = limit / (NSEC_PER_SEC / ROUND_BYTES_PER_SECOND);
	struct segfs_info info;

	segfs_info(fs, &info);
	return limit ? min64(max64(bytes, ROUND_SEGMENTS_MIN * info.segment_size), ROUND_BYTES_MAX)
	             : 0;
}

int serve_repack(struct call *call)
{
	const struct request *request = call->request;
	struct timed_repack repack = {
		.service = call->service, .started = steady_clock(), .limit = request->time_limit};
	const struct segfs_repack_options options = {
		.all = request->flags & REQUEST_ALL,
		.recompress = request->flags & REQUEST_RECOMPRESS,
		.codec = (enum segfs_codec)request->codec,
		.round_bytes = round_bytes(call->query.fs, request->time_limit),
		.progress = {&repack, within_limit},
	};
	uint64_t figures[FIGURES] = {0};
	int rc;

	measure(call->query.fs, &figures[FIGURE_BEFORE]);
	rc = segfs_repack(call->query.fs, &options, &repack.result);
	figures[FIGURE_RECORDS] = repack.result.records_copied;
	figures[FIGURE_BYTES] = repack.result.bytes_copied;
	figures[FIGURE_EMPTIED] = repack.result.segments_emptied;
	figures[FIGURE_FILLED] = repack.result.segments_filled;
	figures[FIGURE_SKIPPED] = repack.result.segments_skipped;
	figures[FIGURE_RESUMED] = repack.result.resumed;
	figures[FIGURE_OUT_OF_TIME] = rc == -ECANCELED && repack.out_of_time;
	return finish(call, figures[FIGURE_OUT_OF_TIME] ? 0 : rc, figures);
}

int serve_no_history(struct call *call)
{
	bool off = call->request->flags & REQUEST_OFF;
	struct switch_result result = {0};
	uint64_t figures[FIGURES] = {0};
	struct segfs_stat st;
	int rc = path_lookup(call->query.fs, SEGFS_NOW, call->path, &st);

	if (!rc && st.ino == SEGFS_ROOT && !off)
		return error_set(call->err, -EPERM,
		                 "the root always keeps history; name what is under it, or shorten "
		                 "the retention with 'segfs config'");
	if (!rc)
		rc = no_history_set_tree(&call->query, st.ino, !off, &result);
	if (!rc)
		rc = segfs_sync(call->query.fs, NULL);
	if (!rc && result.skipped)
		return error_set(call->err, -EMLINK,
		                 "done but for %" PRIu64 " links to files with over 256 names; "
		                 "replace those by copies",
		                 result.skipped);
	figures[FIGURE_INODES] = result.changed;
	return finish(call, rc, figures);
}

static bool names_a_view(const char *path)
{
	char name[SEGFS_NAME_MAX + 1];
	bool found = path_within(path, "/.segfs");
	uint64_t tid;
	size_t stem;

	while (!found && path_next(&path, name) > 0)
		found = when_split_name(name, &stem, &tid);
	return found;
}

/*
 * An open file is part of the present, so its bytes would stay. The kernel lets go of one a
 * moment after its last close.
 */
static int find_purged(struct call *call, struct purge_list *list, uint64_t figures[FIGURES])
{
	int rc = purge_list_find(&call->query, call->path, list);

	for (int i = 0; !rc && list->open && i < RELEASE_PAUSES; i++) {
		nanosleep(&(struct timespec){.tv_nsec = RELEASE_PAUSE_NS}, NULL);
		purge_list_free(list);
		rc = purge_list_find(&call->query, call->path, list);
	}
	if (!rc && !list->links.count && names_a_view(call->path))
		return error_set(
			call->err, -EINVAL,
			"leads into the past; give the file's own path, without .segfs or @@");
	figures[FIGURE_INODES] = list->inodes;
	figures[FIGURE_PRESENT] = list->present;
	if (!rc && list->open)
		return error_set(
			call->err, -EBUSY,
			"a deleted version is still open, so nothing was purged; close it");
	return rc;
}

int serve_purge_plan(struct call *call)
{
	uint64_t figures[FIGURES] = {0};
	const char *last = call->path;
	struct purge_list list;
	int rc = find_purged(call, &list, figures);

	for (size_t i = 0; !rc && i < list.trail.stays.count; i++) {
		const char *path = list.trail.stays.at[i].path;

		if (strcmp(path, call->path) != 0 && strcmp(path, last) != 0)
			rc = call_emit(call, (struct row){.path = path});
		last = path;
	}
	purge_list_free(&list);
	return finish(call, rc, figures);
}

static int destroy(struct call *call, const struct purge_list *list, uint64_t figures[FIGURES])
{
	const struct segfs_progress progress = progress_of(call);
	struct segfs_purge_result result;
	int rc = segfs_purge(call->query.fs, list->links.at, list->links.count, &progress, &result);
	int told = serve_refresh(call);

	figures[FIGURE_RECORDS] = result.records;
	figures[FIGURE_BYTES] = result.bytes;
	if (rc == -EBUSY)
		return error_set(
			call->err, rc,
			"purged, but not yet erased, as a digest, a check or a noindex mount "
			"is reading the volume; run this again afterwards");
	if (rc == -ETXTBSY)
		return error_set(call->err, rc,
		                 "a deleted version is still open; close it and run this again");
	if (rc == -ENOSPC)
		return error_set(call->err, rc,
		                 "too full to finish erasing; delete something and run this again");
	if (!rc && result.unerased)
		return error_set(
			call->err, -EUCLEAN,
			"purged, but old bytes remain beside damaged data; run segfs scrub, "
			"heal or delete the files that it names, and purge them again");
	/* The erasing was not in vain: it takes what has been pruned, or kept no history. */
	if (!rc && !list->links.count && !result.resumed)
		return error_set(
			call->err, -ENOENT,
			"has no history to purge; only bytes that no version uses were erased");
	return rc ? rc : told;
}

int serve_purge(struct call *call)
{
	uint64_t figures[FIGURES] = {0};
	struct purge_list list;
	int rc;

	measure(call->query.fs, &figures[FIGURE_BEFORE]);
	rc = find_purged(call, &list, figures);
	if (!rc)
		rc = destroy(call, &list, figures);
	purge_list_free(&list);
	return finish(call, rc, figures);
}

int serve_refresh(struct call *call)
{
	return call->service->forget_past ? call->service->forget_past(call->service->mount) : 0;
}
