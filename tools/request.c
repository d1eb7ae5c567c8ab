#include "tools/request.h"

#include "snapshot/diff.h"
#include "snapshot/history.h"
#include "snapshot/path.h"
#include "snapshot/undo.h"
#include "tools/space.h"
#include "tools/volume.h"

static bool proceed(void *context)
{
	struct call *call = context;

	return call->service->progress(call->service->context, "searching", ++call->steps, 0);
}

static int list_events(struct call *call)
{
	bool deleted = call->request->verb == VERB_DELETED;
	struct history history;
	struct segfs_stat st;
	int rc = deleted ? history_of_deleted(&call->query, call->path, &history)
	                 : history_of_path(&call->query, call->path, &history);
	bool known = history.events.count;

	for (size_t i = 0; !rc && i < history.events.count; i++) {
		const struct event *event = &history.events.at[i];

		if (event->kind != EVENT_CARRIED)
			rc = call_emit(call, (struct row){event->kind, event->mode, event->tid,
			                                  event->time, event->size, event->path,
			                                  event->other});
	}
	/* An empty answer is the same for a mistyped path as for a hidden one. */
	for (size_t i = 0; !known && i < history.trail.stays.count; i++) {
		const struct stay *stay = &history.trail.stays.at[i];
		uint64_t first, last;

		known = (!deleted || S_ISDIR(stay->type)) &&
		        span_kept(call->query.fs, stay->span, &first, &last) &&
		        !access_reach(call->query.fs, call->query.viewer, last,
		                      deleted ? stay->ino : stay->dir, deleted);
	}
	history_free(&history);
	if (rc || known)
		return rc;
	if (!call->query.viewer && !path_lookup(call->query.fs, SEGFS_NOW, call->path, &st) &&
	    st.no_history)
		return error_set(call->err, -ENOENT,
		                 "keeps no history; see 'segfs nohistory --off'");
	return error_set(call->err, -ENOENT, "has no history%s%s", deleted ? " as a directory" : "",
	                 call->query.viewer ? " that you have permission to see" : "");
}

static int find_undo_source(struct call *call)
{
	bool chosen = call->request->when[0].kind != WHEN_PRESENT;
	struct undo_source source;
	int rc = undo_choose(&call->query, call->path, chosen ? call->tids[0] : SEGFS_NOW, &source,
	                     call->err);

	if (rc)
		return rc;
	return call_emit(call, (struct row){.tid = source.tid,
	                                    .time = source.time,
	                                    .size = source.left_out,
	                                    .path = source.path});
}

static int list_differences(struct call *call)
{
	struct diff diff;
	int rc = diff_between(&call->query, call->tids[0], call->tids[1], call->path, &diff);

	for (size_t i = 0; !rc && i < diff.differences.count; i++) {
		const struct difference *each = &diff.differences.at[i];
		bool renamed = each->kind == DIFFERENCE_RENAMED;

		rc = call_emit(call, (struct row){.kind = each->kind,
		                                  .mode = each->type,
		                                  .size = each->size,
		                                  .path = each->path,
		                                  .other = renamed ? each->old_path : NULL});
	}
	diff_free(&diff);
	if (rc == -EOPNOTSUPP)
		return error_set(call->err, rc, "a diff needs the index; mount without noindex");
	return rc;
}

static int explain_obstacle(struct call *call, uint64_t ino)
{
	if (segfs_path(call->query.fs, SEGFS_NOW, ino, call->path, sizeof(call->path)))
		snprintf(call->path, sizeof(call->path), "inode %" PRIu64, ino);
	return error_set(
		call->err, -EBUSY,
		"%.120s has no past to go back to, and would lose its name; move or delete "
		"it first",
		call->path);
}

static int roll_back(struct call *call)
{
	const struct service *service = call->service;
	uint64_t tids[ROLLBACK_ROWS] = {call->tids[0], call->query.present};
	int synced, rc;

	if (!proceed(call))
		return -ECANCELED;
	rc = service->rollback ? service->rollback(service->mount, tids)
	                       : segfs_rollback(service->fs, tids[0], &tids[ROLLBACK_AFTER]);
	if (rc == -EBUSY)
		return explain_obstacle(call, tids[ROLLBACK_AFTER]);
	if (rc == -ENOSPC)
		return error_set(
			call->err, rc,
			"not enough space for the copies that a rollback makes; nothing was "
			"changed");
	if (rc && !(service->rollback && tids[ROLLBACK_AFTER]))
		return error_set(call->err, rc, "cannot roll back: %s; run 'segfs scrub'",
		                 strerror(-rc));
	synced = segfs_sync(service->fs, NULL);
	if (synced)
		return error_set(call->err, synced, "cannot make the rollback durable: %s",
		                 strerror(-synced));
	if (rc)
		return error_set(
			call->err, rc,
			"rolled back, but the mount may show older data (%s); mount it again",
			strerror(-rc));
	for (uint32_t i = 0; !rc && i < ROLLBACK_ROWS; i++)
		rc = call_emit(call, (struct row){.kind = i, .tid = tids[i]});
	return rc;
}

static int create_snapshot(struct call *call)
{
	const char *name = call->request->text;
	struct row row = {.path = name};
	int rc = when_check_name(name, call->err);

	if (!rc)
		rc = segfs_snapshot_create(call->query.fs, name, call->tids[0], &row.tid);
	if (rc == -EEXIST)
		return error_set(
			call->err, rc,
			"the snapshot '%.100s' exists already; delete it or choose another name",
			name);
	if (!rc)
		rc = segfs_sync(call->query.fs, NULL);
	return rc ? rc : call_emit(call, row);
}

static int delete_snapshot(struct call *call)
{
	const char *name = call->request->text;
	int rc = segfs_snapshot_delete(call->query.fs, name);

	if (rc == -ENOENT || rc == -EINVAL || rc == -ENAMETOOLONG)
		return error_set(call->err, -ENOENT,
		                 "there is no snapshot '%.100s'; see 'segfs snapshot list'", name);
	if (!rc && call->service->drop_views)
		call->service->drop_views(call->service->mount);
	return rc ? rc : segfs_sync(call->query.fs, NULL);
}

static int by_age(const void *left, const void *right)
{
	const struct segfs_snapshot *a = left, *b = right;

	return a->tid != b->tid ? compare64(a->tid, b->tid) : compare64(a->created, b->created);
}

static int list_snapshots(struct call *call)
{
	VEC(struct segfs_snapshot) all = {0};
	struct segfs_snapshot each = {0};
	uint64_t *tids, *bytes;
	int rc = 0;

	while (!rc && !(rc = segfs_snapshot_next(call->query.fs, each.next, &each)))
		rc = vec_push(&all, each);
	vec_sort(&all, by_age);
	tids = calloc(all.count + 1, sizeof(*tids));
	bytes = calloc(all.count + 1, sizeof(*bytes));
	rc = tids && bytes ? listing_result(rc) : -ENOMEM;
	for (size_t i = 0; !rc && i < all.count; i++)
		tids[i] = all.at[i].tid;
	if (!rc)
		rc = segfs_snapshot_usage(call->query.fs, tids, all.count, bytes);
	for (size_t i = 0; !rc && i < all.count && tids[i] <= call->query.present; i++)
		rc = call_emit(call, (struct row){.tid = tids[i],
		                                  .time = all.at[i].created,
		                                  .size = bytes[i],
		                                  .path = all.at[i].name});
	free(tids);
	free(bytes);
	free(all.at);
	return rc;
}

enum {
	ADMIN = 1 << 0,
	WRITES = 1 << 1,
	TAKES_PATH = 1 << 2,
	FETCHES = 1 << 3,
	NEEDS_EVERY_WRITE = 1 << 4,
	PINS_NOTHING = 1 << 5, /* it reads no files, and a pin would keep history */
	MASTER_ONLY = 1 << 6,
};

static const struct {
	int (*run)(struct call *call);
	unsigned flags;
} verbs[VERBS] = {
	[VERB_HISTORY] = {list_events, TAKES_PATH},
	[VERB_DELETED] = {list_events, TAKES_PATH},
	[VERB_UNDO_SOURCE] = {find_undo_source, TAKES_PATH | FETCHES},
	[VERB_DIFF] = {list_differences, ADMIN | TAKES_PATH | FETCHES},
	[VERB_ROLLBACK] = {roll_back, MASTER_ONLY | ADMIN | WRITES | FETCHES},
	[VERB_SNAPSHOT_CREATE] = {create_snapshot, ADMIN | WRITES | FETCHES | NEEDS_EVERY_WRITE},
	[VERB_SNAPSHOT_DELETE] = {delete_snapshot, ADMIN | WRITES},
	[VERB_GROW] = {holdings_change, ADMIN | WRITES | PINS_NOTHING},
	[VERB_ADD_DEVICE] = {holdings_change, ADMIN | WRITES | PINS_NOTHING},
	[VERB_REMOVE_DEVICE] = {holdings_change, ADMIN | WRITES | PINS_NOTHING},
	[VERB_SNAPSHOT_LIST] = {list_snapshots, 0},
	[VERB_CONFIG_GET] = {serve_config_get, PINS_NOTHING},
	[VERB_CONFIG_SET] = {serve_config_set, ADMIN | WRITES | PINS_NOTHING},
	[VERB_REFRESH] = {serve_refresh, ADMIN | PINS_NOTHING},
	[VERB_PRUNE] = {serve_prune, ADMIN | WRITES | FETCHES | PINS_NOTHING},
	[VERB_PRUNE_PLAN] = {serve_prune, ADMIN | FETCHES | PINS_NOTHING},
	[VERB_REPACK] = {serve_repack, ADMIN | WRITES | PINS_NOTHING},
	[VERB_NO_HISTORY] = {serve_no_history, MASTER_ONLY | ADMIN | WRITES | TAKES_PATH},
	[VERB_PURGE] = {serve_purge, MASTER_ONLY | ADMIN | WRITES | TAKES_PATH | FETCHES},
	[VERB_PURGE_PLAN] = {serve_purge_plan, MASTER_ONLY | ADMIN | TAKES_PATH},
};

bool request_writes(const struct request *request)
{
	return request->verb < VERBS && verbs[request->verb].flags & WRITES;
}

bool request_fetches(const struct request *request)
{
	return request->verb < VERBS && verbs[request->verb].flags & FETCHES;
}

static bool well_formed(const struct request *request)
{
	for (size_t i = 0; i < WHENS; i++) {
		if (!memchr(request->when[i].name, '\0', sizeof(request->when[i].name)))
			return false;
	}
	return request->verb < VERBS && memchr(request->text, '\0', sizeof(request->text));
}

static int check_role(struct call *call, unsigned flags)
{
	struct segfs_info info;

	segfs_info(call->service->fs, &info);
	if (info.slave && (flags & MASTER_ONLY))
		return error_set(call->err, -EROFS, REQUEST_ON_SLAVE);
	return info.tid || (flags & PINS_NOTHING) ? 0
	                                          : error_set(call->err, -ENODATA, VOLUME_EMPTY);
}

static int admit(struct call *call, unsigned flags)
{
	const struct service *service = call->service;
	int rc;

	if (service->viewer && (flags & ADMIN))
		return error_set(call->err, -EPERM,
		                 "permission denied: only root and the mount's owner may do this");
	if (service->viewer && service->past_hidden)
		return error_set(
			call->err, -EPERM,
			"permission denied: the past is turned off on this mount (nopast)");
	rc = check_role(call, flags);
	if (rc)
		return rc;
	if (!service->writable && (flags & WRITES))
		return error_set(
			call->err, -EROFS,
			"mounted read-only; name the volume or its read-write mount instead");
	if (service->fetch && (flags & FETCHES))
		rc = service->fetch(service->mount, flags & NEEDS_EVERY_WRITE);
	if (rc)
		return error_set(call->err, rc, "a write to a file that is still open was lost: %s",
		                 strerror(-rc));
	return flags & TAKES_PATH ? path_append(call->path, call->request->text) : 0;
}

/* Leaves `tid` alone unless it is pinned. */
static int find_and_pin(struct call *call, uint64_t present, const struct when *when, uint64_t *tid)
{
	uint64_t found;
	int rc = when_find(call->query.fs, present, when, &found, call->err);

	if (!rc)
		rc = segfs_pin(call->query.fs, found);
	if (!rc)
		*tid = found;
	return rc;
}

int request_run(const struct service *service, const struct request *request,
                struct segfs_error *err)
{
	static const struct when present;
	struct call call = {
		.service = service,
		.request = request,
		.query = {service->fs, 0, service->viewer, proceed, &call},
		.path = "/",
		.err = err,
	};
	int rc = well_formed(request) ? admit(&call, verbs[request->verb].flags) : -EINVAL;

	if (!rc && verbs[request->verb].flags & PINS_NOTHING)
		return verbs[request->verb].run(&call);
	if (!rc)
		rc = find_and_pin(&call, service->at, &present, &call.query.present);
	for (size_t i = 0; !rc && i < WHENS; i++)
		rc = find_and_pin(&call, call.query.present, &request->when[i], &call.tids[i]);
	if (!rc)
		rc = verbs[request->verb].run(&call);
	for (size_t i = 0; i < WHENS; i++)
		segfs_unpin(service->fs, call.tids[i]);
	segfs_unpin(service->fs, call.query.present);
	return rc;
}
