#include "snapshot/undo.h"

#include "snapshot/clock.h"
#include "snapshot/history.h"
#include "snapshot/path.h"
#include "snapshot/when.h"

/* rm -r deletes a name at a time. A longer pause than this is taken for another command. */
#define PAUSE_MAX NSEC_PER_SEC
/* Deletions within this time before the run may be a part of it that stalled. */
#define DOUBTFUL_TIME (60 * NSEC_PER_SEC)
#define BATCH 16

/* What has happened in a tree by the TID `end`. */
struct survey {
	const struct query *query;
	uint64_t top, end;
	VEC(uint64_t) dirs; /* still to be looked at */
	VEC(uint64_t) deletions;
	uint64_t other_change;  /* the last that was not a deletion */
	struct segfs_span undo; /* the last undo of the top */
};

/* Notes a name that was there until `until`. */
static int note_name(struct survey *survey, const struct segfs_link *link, uint64_t until)
{
	struct segfs_span save;
	int rc = query_step(survey->query);

	survey->other_change = max64(survey->other_change, link->span.from);
	if (!rc && S_ISDIR(link->type))
		return vec_push(&survey->dirs, link->ino);
	if (rc || !S_ISREG(link->type))
		return rc;
	rc = segfs_last_version(survey->query->fs, until - 1, link->ino, SEGFS_VERSION_SAVE, &save);
	if (!rc)
		survey->other_change = max64(survey->other_change, save.from);
	return listing_result(rc);
}

static int note_removed(struct survey *survey, const struct segfs_link *link)
{
	struct segfs_link renamed;
	int rc;

	if (link->span.until > survey->end)
		return 0;
	if (link->dir == survey->top && !strncmp(link->name, UNDO_PREFIX, strlen(UNDO_PREFIX)) &&
	    link->span.until > survey->undo.until)
		survey->undo = link->span;
	rc = path_renamed_to(survey->query->fs, link->ino, link->span.until, &renamed);
	if (!rc)
		survey->other_change = max64(survey->other_change, link->span.until);
	if (rc != -ENOENT)
		return rc;
	rc = vec_push(&survey->deletions, link->span.until);
	return rc ? rc : note_name(survey, link, link->span.until);
}

static int note_remaining(struct survey *survey, uint64_t dir)
{
	struct segfs *fs = survey->query->fs;
	struct segfs_dirent batch[BATCH];
	uint64_t cookie = 0, at, after;
	ssize_t count = BATCH;
	int rc = 0;

	segfs_nearest(fs, survey->end, &at, &after);
	while (!rc && count == BATCH) {
		count = segfs_readdir(fs, at, dir, cookie, batch, BATCH);
		for (ssize_t i = 0; !rc && i < count; i++) {
			struct segfs_link link;

			cookie = batch[i].next;
			rc = segfs_last_link(fs, at, dir, batch[i].name, &link);
			if (!rc)
				rc = note_name(survey, &link, at + 1);
		}
	}
	return count < 0 ? listing_result((int)count) : rc;
}

static int survey_directory(struct survey *survey, uint64_t dir)
{
	struct segfs_cursor cursor = {0};
	struct segfs_link link;
	int rc;

	while (!(rc = segfs_next_removed(survey->query->fs, dir, &cursor, &link))) {
		rc = note_removed(survey, &link);
		if (rc)
			return rc;
	}
	return rc == -ENOENT ? note_remaining(survey, dir) : rc;
}

static int newest_first(const void *a, const void *b)
{
	return compare64(*(const uint64_t *)b, *(const uint64_t *)a);
}

/* The TID that began the last run of deletions, or the last undo. 0 if something else came last. */
static uint64_t start_of_last_change(struct survey *survey, uint64_t *left_out)
{
	const uint64_t *times = survey->deletions.at;
	size_t count = survey->deletions.count, first = 0;

	vec_sort(&survey->deletions, newest_first);
	if (!count || times[0] <= survey->other_change)
		return 0;
	if (times[0] == survey->undo.until)
		return survey->undo.from;
	/* A run that is long already is allowed a longer stall. */
	while (first + 1 < count && times[first + 1] > survey->other_change &&
	       times[first + 1] != survey->undo.until &&
	       times[first] - times[first + 1] <= max64(PAUSE_MAX, times[0] - times[first]))
		first++;
	for (size_t i = first + 1; i < count; i++)
		*left_out += times[i] > max64(survey->other_change, survey->undo.until) &&
		             times[first] - times[i] < DOUBTFUL_TIME;
	return times[first];
}

static int find_last_change(const struct query *query, const struct stay *stay, uint64_t *start,
                            uint64_t *left_out)
{
	struct survey survey = {.query = query,
	                        .top = stay->ino,
	                        .end = min64(stay->span.until, query->present),
	                        .other_change = stay->span.from};
	int rc = vec_push(&survey.dirs, stay->ino);

	if (!rc && stay->span.until != SEGFS_NOW)
		rc = vec_push(&survey.deletions, stay->span.until);
	while (!rc && survey.dirs.count)
		rc = survey_directory(&survey, survey.dirs.at[--survey.dirs.count]);
	if (!rc)
		*start = start_of_last_change(&survey, left_out);
	free(survey.dirs.at);
	free(survey.deletions.at);
	return rc;
}

/* Takes the stay's last kept state before `until`. */
static int choose_before(const struct query *query, const struct stay *stay, uint64_t until,
                         struct undo_source *source)
{
	uint64_t first;

	if (!span_kept(query->fs, (struct segfs_span){stay->span.from, until}, &first,
	               &source->tid))
		return -ENOENT;
	source->time = source->tid;
	snprintf(source->path, sizeof(source->path), "%s", stay->path);
	return access_reach(query->fs, query->viewer, source->tid, stay->dir, false);
}

static int choose_tree(const struct query *query, const struct stay *stay, bool moved,
                       struct undo_source *source, struct segfs_error *err)
{
	uint64_t start = 0;
	int rc = moved ? 0 : find_last_change(query, stay, &start, &source->left_out);

	if (rc)
		return rc;
	if (!start && stay->span.until == SEGFS_NOW)
		return error_set(
			err, -EINVAL,
			"the last change in this directory was not a deletion; say how far to "
			"go back with --at");
	return choose_before(query, stay, start ? start : stay->span.until, source);
}

static int choose_version(const struct query *query, const struct history *history,
                          struct undo_source *source, struct segfs_error *err)
{
	const struct stay *stay = &history->trail.stays.at[history->trail.stays.count - 1];
	const struct event *shown = NULL;

	for (size_t i = history->events.count; i--;) {
		const struct event *event = &history->events.at[i];

		if (!event_is_version(event))
			continue;
		if (event->last == query->present)
			shown = event;
		if (shown && event->ino == shown->ino && event->begun == shown->begun)
			continue;
		/* It was deleted without ever being saved. */
		if (stay->span.until != SEGFS_NOW && event->ino != stay->ino)
			break;
		source->tid = event->last;
		source->time = event->time;
		snprintf(source->path, sizeof(source->path), "%s", event->path);
		return 0;
	}
	if (stay->span.until != SEGFS_NOW)
		return choose_before(query, stay, stay->span.until, source);
	return error_set(err, -ENODATA, "has no earlier version");
}

static int choose_default(const struct query *query, const char *path, struct undo_source *source,
                          struct segfs_error *err)
{
	struct history history;
	int rc = history_of_path(query, path, &history);

	if (!rc && !history.events.count)
		rc = -ENOENT;
	if (!rc) {
		const struct stay *stay = &history.trail.stays.at[history.trail.stays.count - 1];
		bool moved = history.events.at[history.events.count - 1].kind == EVENT_MOVED;

		rc = S_ISDIR(stay->type) ? choose_tree(query, stay, moved, source, err)
		                         : choose_version(query, &history, source, err);
	}
	history_free(&history);
	return rc;
}

static int choose_at(const struct query *query, const char *path, uint64_t at,
                     struct undo_source *source)
{
	struct trail trail;
	int rc = trail_follow(query, path, &trail), found = -ENOENT;

	for (size_t i = 0; !rc && i < trail.stays.count; i++) {
		const struct stay *stay = &trail.stays.at[i];

		if (at < stay->span.from || at >= stay->span.until)
			continue;
		found = choose_before(query, stay, at + 1, source);
		if (!found && strcmp(stay->path, path) != 0)
			found = access_reach(query->fs, query->viewer, at, stay->dir, true);
	}
	trail_free(&trail);
	return rc ? rc : found;
}

int undo_choose(const struct query *query, const char *path, uint64_t at,
                struct undo_source *source, struct segfs_error *err)
{
	int rc;

	*source = (struct undo_source){0};
	rc = at == SEGFS_NOW ? choose_default(query, path, source, err)
	                     : choose_at(query, path, at, source);
	/* Whether a name existed is itself a secret of its directory. */
	if (rc != -ENOENT && rc != -EACCES)
		return rc;
	if (at == SEGFS_NOW)
		return error_set(err, -ENOENT, "has no history%s",
		                 query->viewer ? " that you have permission to see" : "");
	return error_set(err, -ENOENT, "did not exist at %s%s; see 'segfs history'",
	                 clock_local(at).text,
	                 query->viewer ? ", or you have no permission to see it" : "");
}
