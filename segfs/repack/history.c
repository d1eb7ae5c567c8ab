#include "segfs/repack/history.h"

#include "segfs/index/changes.h"
#include "segfs/repack/prune.h"

static int each_from(struct tidy *tidy, struct key next, uint64_t last_object,
                     struct tid_range range,
                     int (*visit)(void *context, const struct record *record), void *context)
{
	struct index *index = &tidy->engine->index;
	int rc = 0;

	while (!rc) {
		struct entry entry;
		bool last = true;

		rc = changes_next_dead(index, &tidy->op.pins, &next, range, &entry);
		if (rc == -EIO && !index->broken) {
			const struct key damaged = next;

			tree_bound(&index->trees[TREE_HISTORY], &damaged, &next, &last);
			rc = last || key_compare(&next, &damaged) <= 0 ? -ENOENT : 0;
		} else if (!rc) {
			rc = entry.record.object > last_object ? -ENOENT
			                                       : visit(context, &entry.record);
		}
		if (!rc)
			rc = tidy_step(tidy);
	}
	return rc == -ENOENT ? 0 : rc;
}

int history_each(struct tidy *tidy, struct tid_range range,
                 int (*visit)(void *context, const struct record *record), void *context)
{
	return each_from(tidy, (struct key){0}, UINT64_MAX, range, visit, context);
}

struct counting {
	struct tidy *tidy;
	const gap_list *gaps;
	struct segfs_prune_result *result;
};

static int count(void *context, const struct record *record)
{
	struct counting *counting = context;

	if (record->type < RECORD_SHARED &&
	    engine_hides(counting->tidy->engine, counting->gaps, record)) {
		counting->result->records++;
		counting->result->bytes += record_cost(record);
	}
	return 0;
}

int history_count(struct tidy *tidy, const gap_list *gaps, struct tid_range range,
                  struct segfs_prune_result *result)
{
	tidy_stage(tidy, "counting history", 0);
	return history_each(tidy, range, count, &(struct counting){tidy, gaps, result});
}

static int forget(void *context, const struct record *record)
{
	struct counting *counting = context;
	struct tidy *tidy = counting->tidy;
	int rc;

	if (!engine_hides(counting->tidy->engine, counting->gaps, record))
		return 0;
	PERSIST(rc, index_forget(&tidy->engine->index, &tidy->op.pins, record));
	if (rc)
		return rc == -ENOENT || rc == -EIO ? 0 : rc;
	return count(context, record);
}

int history_sweep(struct tidy *tidy, struct tid_range range, struct segfs_prune_result *result)
{
	struct engine *engine = tidy->engine;
	struct counting counting = {tidy, &engine->gaps, result};
	uint64_t tid = engine->log.head.tid;
	int rc;

	tidy_stage(tidy, "pruning", 0);
	rc = history_each(tidy, range, forget, &counting);
	/* Pruning has itself replaced gap records, later than any TID in the range. */
	if (!rc)
		rc = each_from(tidy, (struct key){OBJECT_LOCAL, 0, 0}, OBJECT_SYSTEM_LAST, ALL_TIDS,
		               forget, &counting);
	if (!rc)
		engine->index.totals.swept = tid;
	return rc;
}

int history_is_behind(struct tidy *tidy, bool *behind)
{
	int rc = 0;

	*behind = false;
	for (uint64_t key = 1; !rc; key++) {
		struct entry entry;

		PERSIST(rc, op_next(&tidy->op, OBJECT_GAPS, &key, TID_LIMIT, &entry));
		*behind |= !rc && entry.record.create > tidy->engine->index.totals.swept;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* Adds up what a snapshot sees. The present has not been made a gap, and is left out. */
static int count_pinned(void *context, const struct record *record)
{
	struct counting *counting = context;
	const gap_list *gaps = counting->gaps;

	if (gaps->count && record->deleted <= gaps->at[gaps->count - 1].last + 1 &&
	    !engine_hides(counting->tidy->engine, gaps, record))
		counting->result->bytes += record_cost(record);
	return 0;
}

int history_recount(struct tidy *tidy)
{
	struct engine *engine = tidy->engine;
	struct totals *totals = &engine->index.totals;
	struct gap everything = {1, UINT64_MAX};
	struct segfs_prune_result pinned = {0};
	uint64_t changes = engine->snapshot_changes, before = totals->pinned_bytes;
	gap_list gaps = {0};
	int rc;

	if (!totals->miscounted)
		return 0;
	rc = prune_plan(tidy, &(gap_list){&everything, 1, 1}, PINNING_SNAPSHOTS, &gaps);
	tidy_stage(tidy, "counting history", 0);
	if (!rc && gaps.count && gaps.at[gaps.count - 1].first > 1)
		rc = history_each(tidy, ALL_TIDS, count_pinned,
		                  &(struct counting){tidy, &gaps, &pinned});
	if (!rc && changes == engine->snapshot_changes) {
		totals->pinned_bytes += pinned.bytes - before;
		if (gaps.count && gaps.at[gaps.count - 1].last >= totals->newest_snapshot)
			totals->newest_snapshot = gaps.at[gaps.count - 1].first - 1;
		totals->miscounted = false;
	}
	vec_free(&gaps);
	return rc;
}
