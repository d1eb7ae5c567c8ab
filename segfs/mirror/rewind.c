#include "segfs/mirror/rewind.h"

#include "segfs/index/checkpoint.h"
#include "segfs/object/replica.h"
#include "segfs/object/settings.h"
#include "segfs/object/transient.h"
#include "segfs/repack/discard.h"
#include "segfs/repack/reclaim.h"

/* Ends a transaction that takes the TIDs of `cut` out of one record, if it has any. */
typedef int cutter(struct op *op, const struct entry *entry, struct tid_range cut);

static int cut_gap(struct op *op, const struct entry *entry, struct tid_range cut)
{
	struct record gap = entry->record;
	int rc;

	if (min64(gap.span, gap.create - 1) < cut.earliest || gap.key > cut.latest)
		return 0;
	gap.span = cut.earliest - 1;
	rc = gap.key <= gap.span ? change_put(op, &entry->record, gap, NULL, 0)
	                         : change_delete(op, &entry->record);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int cut_snapshot(struct op *op, const struct entry *entry, struct tid_range cut)
{
	int rc;

	if (entry->record.span < cut.earliest)
		return 0;
	engine_note_snapshots(op->engine);
	rc = change_delete(op, &entry->record);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

/* What a purge has taken from the TIDs that stay does not come back. */
static int cut_purge(struct op *op, const struct entry *entry, struct tid_range cut)
{
	struct purge purge = purge_decode(entry);

	if (purge.told <= cut.earliest)
		return 0;
	purge.told = purge.until = purge.from < min64(purge.until, cut.earliest)
	                                   ? min64(purge.until, cut.earliest)
	                                   : 0;
	return purge_store(op, &purge);
}

static int cut_next(struct op *op, uint64_t object, uint64_t *key, cutter *cut_one,
                    struct tid_range cut)
{
	struct entry entry;
	int rc = change_begin(op);

	if (!rc)
		rc = op_next(op, object, key, KEY_CONTENT_LAST, &entry);
	return rc ? rc : cut_one(op, &entry, cut);
}

static int cut_each(struct tidy *tidy, uint64_t object, cutter *cut_one, struct tid_range cut)
{
	int rc = 0;

	for (uint64_t key = 0; !rc; key++) {
		INSIST(rc, tidy, cut_next(&tidy->op, object, &key, cut_one, cut));
		op_move_on(&tidy->op);
	}
	return rc == -ENOENT ? 0 : rc;
}

/* No gap may reach beyond the cut's end. */
static int cut_gaps(struct tidy *tidy, struct tid_range cut)
{
	gap_list *gaps = &tidy->engine->gaps;
	size_t kept = 0;
	int rc = cut_each(tidy, OBJECT_GAPS, cut_gap, cut);

	if (rc)
		return rc;
	for (size_t i = 0; i < gaps->count; i++) {
		struct gap gap = gaps->at[i];

		if (gap.first <= cut.latest)
			gap.last = min64(gap.last, cut.earliest - 1);
		if (gap.first <= gap.last)
			gaps->at[kept++] = gap;
	}
	gaps->count = kept;
	return 0;
}

/* The latest TID up to the target that is kept, and where no purge has hidden only later ones. */
static uint64_t foothold(const struct engine *engine, uint64_t target)
{
	for (uint64_t last = 0; last != target;) {
		const struct gap *gap = gaps_find(&engine->gaps, target);
		const struct map_cell *cell;

		last = target;
		if (gap)
			target = gap->first - 1;
		for (size_t i = 0; (cell = map_next(&engine->spared, &i));)
			if (engine_purges(engine, cell->key, target) &&
			    engine_purges(engine, cell->key, target + 1))
				target = cell->number - 1;
	}
	return target < engine->first_tid ? 0 : target;
}

static bool purges_across(const struct engine *engine, uint64_t target)
{
	const struct map_cell *cell;

	for (size_t i = 0; (cell = map_next(&engine->purged, &i));)
		if (cell->number > target + 1 && engine_purges(engine, cell->key, target))
			return true;
	return false;
}

static int begin(struct tidy *tidy, uint64_t target)
{
	struct engine *engine = tidy->engine;
	uint64_t newest = engine_tid(engine);
	struct replica replica = engine->replica;
	int rc;

	/* Senders have to start again, so nothing need be kept for them. */
	engine->rewinds++;
	replica_stop_senders(engine);
	INSIST(rc, tidy, transients_settle(&tidy->op));
	/* With no change since, a pruned TID is the same as the present, and so is exact after all.
	 */
	if (!rc && target < newest && engine->index.totals.changed <= target)
		rc = cut_gaps(tidy, (struct tid_range){target, newest});
	if (rc)
		return rc;
	if (target < newest)
		target = foothold(engine, target);
	/* Erasing and purging leave nothing to revive. */
	if (target < newest)
		replica.refill |= purges_across(engine, target) ||
		                  (engine->has_transients && engine->index.totals.changed > target);
	replica.refill &= target != 0;
	replica.incomplete = target && (replica.incomplete || replica.refill);
	replica.slave = replica.rewinding = true;
	replica.shown = target;
	replica.high = max64(replica.high, newest);
	replica.staged_tid = 0;
	replica.staged = (struct key){0};
	engine->settled_tid = min64(engine->settled_tid, target);
	INSIST(rc, tidy, replica_store(&tidy->op, &replica));
	engine->erased_tid = min64(engine->erased_tid, target);
	return rc ? rc : log_sync(&engine->log);
}

static int discard_records(struct tidy *tidy, uint64_t target)
{
	struct totals *totals = &tidy->engine->index.totals;
	int rc;

	if (totals->changed <= target && !purges_across(tidy->engine, target))
		return 0;
	rc = discard_changes(tidy, target);
	if (!rc)
		rc = discard_commits(tidy, target, 0);
	if (rc)
		return rc;
	totals->changed = min64(totals->changed, target);
	/* A checkpoint is taken only if the log has gone on. */
	rc = log_confirm(&tidy->engine->log, true);
	return rc ? rc : index_checkpoint(&tidy->engine->index);
}

static int finish(struct tidy *tidy)
{
	struct engine *engine = tidy->engine;
	struct replica replica = engine->replica;
	const struct tid_range later = {replica.shown + 1, UINT64_MAX};
	int rc = cut_each(tidy, OBJECT_SNAPSHOTS, cut_snapshot, later);

	if (!rc)
		rc = discard_records(tidy, replica.shown);
	if (!rc)
		rc = cut_gaps(tidy, later);
	if (!rc)
		rc = cut_each(tidy, OBJECT_PURGED, cut_purge, later);
	if (rc)
		return rc;
	engine->purged_tid = min64(engine->purged_tid, later.earliest);
	tidy->cleaner->measured = tidy->cleaner->overlap_free = false;
	replica.rewinding = false;
	replica.high = replica.shown;
	INSIST(rc, tidy, replica_store(&tidy->op, &replica));
	return rc ? rc : log_sync(&engine->log);
}

int rewind_to(struct segfs *fs, uint64_t target)
{
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, &fs->cleaner, NULL);
	tidy.op.mirroring = true;
	rc = begin(&tidy, target);
	return tidy_end(&tidy, rc ? rc : finish(&tidy));
}
