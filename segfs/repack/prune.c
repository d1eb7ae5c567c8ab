#include "segfs/repack/prune.h"

#include "segfs/device/locks.h"
#include "segfs/repack/history.h"

typedef VEC(uint64_t) tid_list;

static int ascending(const void *a, const void *b)
{
	return compare64(*(const uint64_t *)a, *(const uint64_t *)b);
}

static int list_snapshots(struct op *op, tid_list *pins)
{
	uint64_t changes;
	int rc;

	do {
		changes = op->engine->snapshot_changes;
		pins->count = 0;
		rc = 0;
		for (uint64_t key = 0; !rc; key++) {
			struct entry entry;

			PERSIST(rc, op_next(op, OBJECT_SNAPSHOTS, &key, KEY_CONTENT_LAST, &entry));
			if (!rc)
				rc = vec_push(pins, entry.record.span);
		}
	} while (rc == -ENOENT && changes != op->engine->snapshot_changes);
	return rc == -ENOENT ? 0 : rc;
}

static int list_views(struct engine *engine, tid_list *pins)
{
	uint64_t newest = engine_tid(engine);
	const struct map_cell *cell;
	const struct op *op;
	int rc = 0;

	for (size_t i = 0; !rc && (cell = map_next(&engine->pinned, &i));)
		rc = vec_push(pins, cell->key);
	for (op = LIST_FIRST(&engine->ops); !rc && op; op = LIST_NEXT(op, link))
		if (op->at != SEGFS_NOW)
			rc = vec_push(pins, op->at);
	for (uint64_t tid = 1; !rc && tid <= newest; tid++) {
		rc = locks_first_pinned_tid(engine->vol.dev, tid, newest, &tid);
		if (rc <= 0)
			break;
		rc = vec_push(pins, tid);
	}
	return rc;
}

int prune_plan(struct tidy *tidy, const gap_list *wanted, enum pinning pinning, gap_list *next)
{
	struct engine *engine = tidy->engine;
	tid_list pins = {0};
	size_t pin = 0;
	int rc = list_snapshots(&tidy->op, &pins);

	if (!rc && pinning == PINNING_ALL)
		rc = list_views(engine, &pins);
	if (!rc)
		rc = gaps_copy(next, &engine->gaps);
	vec_sort(&pins, ascending);
	for (size_t i = 0; !rc && i < wanted->count; i++) {
		uint64_t first = wanted->at[i].first,
			 last = min64(wanted->at[i].last, excess(engine_tid(engine), 1));

		if (last < engine->first_tid)
			continue;
		/* A repair may have backdated records to before the first TID. */
		first = first > engine->first_tid ? first : 1;
		for (; !rc && pin < pins.count && pins.at[pin] <= last; pin++) {
			if (pins.at[pin] > max64(first, engine->first_tid))
				rc = gaps_add(next, (struct gap){first, pins.at[pin] - 1});
			first = max64(first, pins.at[pin] + 1);
		}
		if (!rc)
			rc = gaps_add(next, (struct gap){first, last});
	}
	vec_free(&pins);
	return rc;
}

static bool is_among(const gap_list *gaps, const struct gap *gap)
{
	const struct gap *found = gaps_find(gaps, gap->first);

	return found && found->first == gap->first && found->last == gap->last;
}

struct tid_range prune_extent(const struct engine *engine, const gap_list *next)
{
	struct tid_range range = {UINT64_MAX, 0};

	for (size_t i = 0; i < next->count; i++)
		if (!is_among(&engine->gaps, &next->at[i]))
			range = (struct tid_range){min64(range.earliest, next->at[i].first),
			                           next->at[i].last + 1};
	return range;
}

/* Writes the gap's record, and deletes some of those that it takes in. 1 if more are left. */
static int record_gap(struct op *op, const struct gap *gap, record_list *old)
{
	const struct record wide = {
		.object = OBJECT_GAPS, .key = gap->first, .span = gap->last, .type = RECORD_GAP};
	bool there = false;
	int rc = change_begin(op);

	old->count = 0;
	if (!rc)
		rc = op_collect(op, OBJECT_GAPS, gap->first, gap->last, CHANGE_DELETES_MAX, old);
	for (size_t i = 0; !rc && i < old->count; i++) {
		if (old->at[i].key == wide.key && old->at[i].span == wide.span)
			there = true;
		else
			rc = change_delete(op, &old->at[i]);
	}
	if (!rc && !there)
		rc = change_put(op, NULL, wide, NULL, 0);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	return rc ? rc : old->count == CHANGE_DELETES_MAX;
}

/* The engine has the new gaps already. It goes back to those on record, if that fails. */
static int record_gaps(struct tidy *tidy, gap_list *recorded)
{
	struct engine *engine = tidy->engine;
	record_list old = {0};
	int rc = vec_reserve(recorded, engine->gaps.count + 1);

	engine->gaps_busy = true;
	for (size_t i = 0; !rc && i < engine->gaps.count; i++) {
		const struct gap *gap = &engine->gaps.at[i];

		if (is_among(recorded, gap))
			continue;
		do {
			rc = record_gap(&tidy->op, gap, &old);
			if (rc >= 0)
				gaps_add(recorded, *gap);
		} while (rc > 0 || rc == RETRY);
	}
	engine->gaps_busy = false;
	pthread_cond_broadcast(&engine->unclaimed);
	vec_free(&old);
	if (rc) {
		gap_list unrecorded = engine->gaps;

		engine->gaps = *recorded;
		*recorded = unrecorded;
	}
	return rc;
}

static int declare(struct tidy *tidy, const gap_list *wanted, struct tid_range *range)
{
	struct engine *engine = tidy->engine;
	gap_list next = {0}, before;
	int rc = prune_plan(tidy, wanted, PINNING_ALL, &next), synced;

	*range = prune_extent(engine, &next);
	if (!rc && range->latest) {
		before = engine->gaps;
		engine->gaps = next;
		next = before;
		rc = record_gaps(tidy, &next);
		tidy->cleaner->measured = false;
		synced = log_sync(&engine->log);
		rc = rc ? rc : synced;
	}
	vec_free(&next);
	return rc;
}

int prune(struct tidy *tidy, const gap_list *wanted, struct segfs_prune_result *result)
{
	struct engine *engine = tidy->engine;
	struct tid_range range = {UINT64_MAX, 0};
	bool behind;
	int released, rc = engine->read_only || engine->vol.failed
	                           ? -EROFS
	                           : history_is_behind(tidy, &behind);

	if (!rc)
		rc = locks_set_pruning(engine->vol.dev, true);
	if (rc)
		return rc;
	rc = declare(tidy, wanted, &range);
	released = locks_set_pruning(engine->vol.dev, false);
	if (rc || released || (!range.latest && !behind))
		return rc ? rc : released;
	rc = history_sweep(tidy, behind ? ALL_TIDS : range, result);
	return rc ? rc : 1;
}

int prune_adopt(struct tidy *tidy, const gap_list *gaps)
{
	struct engine *engine = tidy->engine;
	gap_list next = {0}, before = engine->gaps;
	int rc = gaps_copy(&next, &engine->gaps);

	for (size_t i = 0; !rc && i < gaps->count; i++) {
		rc = gaps_add(&next, gaps->at[i]);
		/* What changed within it will never be known here. */
		engine->index.totals.changed =
			max64(engine->index.totals.changed, gaps->at[i].last + 1);
	}
	if (!rc) {
		engine->gaps = next;
		next = before;
		rc = record_gaps(tidy, &next);
		tidy->cleaner->measured = false;
	}
	vec_free(&next);
	return rc;
}
