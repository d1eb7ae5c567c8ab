#include "snapshot/history.h"

#include "snapshot/path.h"
#include "snapshot/undo.h"
#include "snapshot/when.h"

struct listing {
	const struct query *query;
	struct history *history;
	const char *asked;
};

/* The viewer gave one path. Any other they must have been able to find by listing. */
static int check_seen(const struct listing *listing, const struct stay *stay, uint64_t tid)
{
	return access_reach(listing->query->fs, listing->query->viewer, tid, stay->dir,
	                    strcmp(stay->path, listing->asked) != 0);
}

static int add_version(struct listing *listing, const struct stay *stay, struct segfs_span span)
{
	const struct segfs_span shown = {max64(span.from, stay->span.from),
	                                 min64(span.until, stay->span.until)};
	struct event event = {.kind = EVENT_MODIFIED,
	                      .time = shown.from,
	                      .ino = stay->ino,
	                      .begun = span.from,
	                      .path = stay->path};
	const struct query *query = listing->query;
	struct segfs_stat st;
	int rc;

	if (!span_kept(query->fs, shown, &event.tid, &event.last))
		return 0;
	event.last = min64(event.last, query->present);
	rc = check_seen(listing, stay, event.tid);
	/* A tree is often made private, and opened when it is whole. */
	if (rc == -EACCES) {
		event.tid = event.last;
		rc = check_seen(listing, stay, event.tid);
	}
	if (!rc)
		rc = segfs_getattr(query->fs, event.tid, stay->ino, 0, &st);
	/* Past views omit an inode for as long as it keeps no history. */
	if (rc)
		return rc == -EACCES ? 0 : listing_result(rc);
	event.size = st.size;
	event.mode = st.mode;
	return vec_push(&listing->history->events, event);
}

/* An empty file is saved on release, and the kernel may send that after the unlink. */
static int add_if_always_empty(struct listing *listing, const struct stay *stay)
{
	struct segfs *fs = listing->query->fs;
	uint64_t first, last;
	struct segfs_stat st;
	int rc;

	if (stay->span.until == SEGFS_NOW || !span_kept(fs, stay->span, &first, &last))
		return 0;
	rc = segfs_getattr(fs, last, stay->ino, 0, &st);
	return rc || st.size ? listing_result(rc) : add_version(listing, stay, stay->span);
}

/* Newest first. */
static int add_versions(struct listing *listing, const struct stay *stay)
{
	enum segfs_version which = S_ISREG(stay->type) ? SEGFS_VERSION_SAVE : SEGFS_VERSION_INODE;
	const struct query *query = listing->query;
	uint64_t start = min64(stay->span.until - 1, query->present), at = start;
	struct segfs_span span;
	int rc;

	if (!S_ISREG(stay->type) && !S_ISDIR(stay->type))
		return add_version(listing, stay, (struct segfs_span){0, SEGFS_NOW});
	while (!(rc = segfs_last_version(query->fs, at, stay->ino, which, &span))) {
		rc = query_step(query);
		if (!rc)
			rc = add_version(listing, stay, span);
		if (rc || span.from <= stay->span.from)
			return rc;
		at = span.from - 1;
	}
	if (rc == -ENOENT && at == start && S_ISREG(stay->type))
		return add_if_always_empty(listing, stay);
	return listing_result(rc);
}

/* Decides whether the inode was deleted or moved when the link ended, and names where to. */
static int trace_departure(struct listing *listing, const struct segfs_link *old, uint64_t ended,
                           struct event *event)
{
	const struct query *query = listing->query;
	struct segfs_link link = *old;
	char path[PATH_MAX];
	struct segfs_stat st;
	uint64_t before, at;
	int rc = 0;

	event->kind = EVENT_DELETED;
	if (old->span.until == ended)
		rc = path_renamed_to(query->fs, old->ino, ended, &link);
	if (rc == -ENOENT && path_keeps_no_history(query->fs, old->ino))
		event->kind = EVENT_UNTRACKED;
	if (rc)
		return listing_result(rc);
	event->kind = EVENT_MOVED;
	segfs_nearest(query->fs, ended, &before, &at);
	rc = access_reach(query->fs, query->viewer, at, link.dir, true);
	if (!rc)
		rc = path_of_name(query->fs, at, link.dir, link.name, path);
	if (rc)
		return rc == -EACCES || rc == -ENAMETOOLONG ? 0 : listing_result(rc);
	/* It leaves the past along with the first of its parents that does. */
	if (path_keeps_no_history(query->fs, old->ino) &&
	    path_lookup(query->fs, at, path, &st) == -ENOENT) {
		event->kind = EVENT_UNTRACKED;
		return 0;
	}
	event->other = strings_keep(&listing->history->trail.paths, path);
	return event->other ? 0 : -ENOMEM;
}

static int add_departure(struct listing *listing, const struct stay *stay)
{
	struct event event = {
		.time = stay->span.until, .ino = stay->ino, .mode = stay->type, .path = stay->path};
	struct segfs *fs = listing->query->fs;
	struct segfs_link link;
	uint64_t first, last;
	int rc;

	if (!span_kept(fs, stay->span, &first, &last))
		return 0;
	segfs_nearest(fs, stay->span.until, &first, &event.tid);
	event.last = event.tid;
	rc = check_seen(listing, stay, last);
	if (!rc)
		rc = segfs_last_link(fs, last, stay->dir, strrchr(stay->path, '/') + 1, &link);
	if (!rc)
		rc = trace_departure(listing, &link, stay->span.until, &event);
	if (rc)
		return rc == -EACCES ? 0 : listing_result(rc);
	return vec_push(&listing->history->events, event);
}

static void reverse(struct event *first, struct event *last)
{
	for (; first < last; first++, last--) {
		struct event kept = *first;

		*first = *last;
		*last = kept;
	}
}

/* Says how a stay's first version came about. `before` is the stay that it directly follows. */
static void name_arrival(struct history *history, size_t index, const struct stay *before,
                         const struct stay *stay)
{
	struct event *event = &history->events.at[index], *previous = index ? event - 1 : NULL;
	bool same = previous && previous->ino == event->ino && previous->begun == event->begun;

	if (!before || (!previous && before->ino == stay->ino)) {
		event->kind = EVENT_CREATED;
	} else if (before->ino != stay->ino) {
		event->kind = EVENT_REPLACED;
	} else if (before->dir == stay->dir &&
	           !strcmp(strrchr(before->path, '/'), strrchr(stay->path, '/'))) {
		event->kind = same ? EVENT_CARRIED : EVENT_MODIFIED;
	} else {
		event->kind = EVENT_RENAMED;
		event->other = previous->path == before->path ? before->path : NULL;
	}
	/* Written once and then renamed, as a temporary file is: that is one version. */
	if (event->kind == EVENT_RENAMED && same && previous->kind == EVENT_CREATED &&
	    (index == 1 || previous[-1].path != previous->path)) {
		memmove(previous, event, (history->events.count - index) * sizeof(*event));
		history->events.count--;
	}
}

/* An undo's temporary name is of no interest, but it shows what happened. */
static void name_restoration(struct segfs *fs, const struct stay *stay, struct event *event)
{
	struct segfs_cursor cursor = {0};
	struct segfs_link link;

	if ((event->kind == EVENT_RENAMED || event->kind == EVENT_REPLACED) &&
	    !segfs_next_link(fs, stay->span.from - 1, stay->ino, &cursor, &link) &&
	    !strncmp(link.name, UNDO_PREFIX, strlen(UNDO_PREFIX))) {
		event->kind = EVENT_RESTORED;
		event->other = NULL;
	}
}

static int add_stay(struct listing *listing, size_t index)
{
	struct history *history = listing->history;
	const struct stay *stay = &history->trail.stays.at[index];
	bool follows = index && stay[-1].span.until == stay->span.from;
	bool followed =
		index + 1 < history->trail.stays.count && stay[1].span.from == stay->span.until;
	size_t first = history->events.count;
	int rc = add_versions(listing, stay);

	if (!rc && history->events.at && history->events.count > first) {
		size_t added = history->events.count - first;

		reverse(&history->events.at[first], &history->events.at[history->events.count - 1]);
		name_arrival(history, first, follows ? stay - 1 : NULL, stay);
		name_restoration(listing->query->fs, stay,
		                 &history->events.at[history->events.count - added]);
	}
	if (!rc && !followed && stay->span.until != SEGFS_NOW)
		rc = add_departure(listing, stay);
	return rc;
}

int history_of_path(const struct query *query, const char *path, struct history *history)
{
	struct listing listing = {query, history, path};
	int rc;

	*history = (struct history){0};
	rc = trail_follow(query, path, &history->trail);
	for (size_t i = 0; !rc && i < history->trail.stays.count; i++)
		rc = add_stay(&listing, i);
	return rc;
}

/* -EEXIST if the name is back, or never left the directory: editors rename temporary files. */
static int check_gone(const struct listing *listing, const struct segfs_link *link)
{
	const struct trail *trail = &listing->history->trail;
	const struct stay *newest = &trail->stays.at[trail->stays.count - 1];
	const struct query *query = listing->query;
	struct segfs_link renamed;
	struct segfs_stat st;
	int rc = -ENOENT;

	if (newest->span.until == SEGFS_NOW && S_ISDIR(newest->type))
		rc = segfs_lookup(query->fs, query->present, newest->ino, link->name, 0, &st);
	if (rc != -ENOENT)
		return rc ? rc : -EEXIST;
	rc = path_renamed_to(query->fs, link->ino, link->span.until, &renamed);
	return !rc && renamed.dir == link->dir ? -EEXIST : listing_result(rc);
}

static int add_deleted(struct listing *listing, const struct stay *dir,
                       const struct segfs_link *link)
{
	const struct segfs_span span = {max64(link->span.from, dir->span.from), link->span.until};
	struct event event = {.time = span.until, .ino = link->ino};
	const struct query *query = listing->query;
	char path[PATH_MAX];
	struct segfs_stat st;
	uint64_t first;
	int rc;

	if (span.until > min64(dir->span.until, query->present) ||
	    !span_kept(query->fs, span, &first, &event.tid))
		return 0;
	event.last = event.tid;
	snprintf(path, sizeof(path), "%s", dir->path);
	rc = check_gone(listing, link);
	if (!rc)
		rc = access_reach(query->fs, query->viewer, event.tid, dir->ino, true);
	if (!rc)
		rc = segfs_getattr(query->fs, event.tid, link->ino, 0, &st);
	if (!rc)
		rc = trace_departure(listing, link, span.until, &event);
	if (!rc)
		rc = event.kind == EVENT_UNTRACKED ? -EEXIST : path_append(path, link->name);
	if (rc)
		return rc == -EEXIST || rc == -EACCES ? 0 : listing_result(rc);
	event.size = st.size;
	event.mode = st.mode;
	event.path = strings_keep(&listing->history->trail.paths, path);
	return event.path ? vec_push(&listing->history->events, event) : -ENOMEM;
}

static int add_all_deleted(struct listing *listing, const struct stay *dir)
{
	struct segfs_cursor cursor = {0};
	struct segfs_link link;
	int rc;

	while (!(rc = segfs_next_removed(listing->query->fs, dir->ino, &cursor, &link))) {
		rc = query_step(listing->query);
		if (!rc)
			rc = add_deleted(listing, dir, &link);
		if (rc)
			return rc;
	}
	return listing_result(rc);
}

static int compare_names(const struct event *a, const struct event *b)
{
	return strcmp(strrchr(a->path, '/'), strrchr(b->path, '/'));
}

static int by_time(const void *a, const void *b)
{
	int order = compare64(((const struct event *)a)->time, ((const struct event *)b)->time);

	return order ? order : compare_names(a, b);
}

static int by_name(const void *a, const void *b)
{
	int order = compare_names(a, b);

	return order ? order : by_time(a, b);
}

int history_of_deleted(const struct query *query, const char *path, struct history *history)
{
	struct listing listing = {query, history, path};
	size_t kept = 0;
	int rc;

	*history = (struct history){0};
	rc = trail_follow(query, path, &history->trail);
	for (size_t i = 0; !rc && i < history->trail.stays.count; i++) {
		if (S_ISDIR(history->trail.stays.at[i].type))
			rc = add_all_deleted(&listing, &history->trail.stays.at[i]);
	}
	/* A directory that was made again may have lost a name again. The last loss counts. */
	vec_sort(&history->events, by_name);
	for (size_t i = 0; i < history->events.count; i++) {
		const struct event *event = &history->events.at[i];

		if (i + 1 == history->events.count || compare_names(event, event + 1))
			history->events.at[kept++] = *event;
	}
	history->events.count = kept;
	vec_sort(&history->events, by_time);
	return rc;
}

void history_free(struct history *history)
{
	free(history->events.at);
	trail_free(&history->trail);
	*history = (struct history){0};
}
