/* Which TIDs are kept, and going back to one. */
#include <inttypes.h>

#include "segfs/device/locks.h"
#include "segfs/fs/fs.h"
#include "segfs/object/rollback.h"
#include "segfs/repack/history.h"
#include "segfs/repack/prune.h"
#include "segfs/repack/reclaim.h"

static void nearest(const struct engine *engine, uint64_t tid, uint64_t *before, uint64_t *after)
{
	const struct gap *gap = gaps_find(&engine->gaps, min64(tid, engine_tid(engine)));

	*before = gap ? gap->first - 1 : min64(tid, engine_tid(engine));
	if (*before < engine->first_tid)
		*before = 0;
	*after = tid > engine_tid(engine) ? 0
	                                  : gaps_skip(&engine->gaps, max64(tid, engine->first_tid));
}

void segfs_nearest(struct segfs *fs, uint64_t tid, uint64_t *before, uint64_t *after)
{
	pthread_mutex_lock(&fs->engine.lock);
	nearest(&fs->engine, tid, before, after);
	pthread_mutex_unlock(&fs->engine.lock);
}

#define TID "0x%016" PRIx64

int segfs_check_tid(struct segfs *fs, uint64_t at, struct segfs_error *err)
{
	uint64_t before, after;

	segfs_nearest(fs, at, &before, &after);
	if (at == SEGFS_NOW || (at && before == at))
		return 0;
	if (before && after)
		return error_set(err, -ERANGE,
		                 "transaction " TID
		                 " has been pruned; the nearest that are kept are " TID " and " TID,
		                 at, before, after);
	if (after && at >= fs->engine.first_tid)
		return error_set(err, -ERANGE,
		                 "transaction " TID
		                 " has been pruned; the oldest that is kept is " TID,
		                 at, after);
	return error_set(err, -ERANGE, "no transaction " TID "; the %s is " TID, at,
	                 after ? "oldest" : "newest", after ? after : before);
}

int segfs_pin(struct segfs *fs, uint64_t tid)
{
	struct map_cell *cell;
	struct op op;
	int rc = op_enter(&op, &fs->engine, tid);

	if (rc != RETRY || tid == SEGFS_NOW)
		return op_leave(&op, -ERANGE);
	cell = map_add(&fs->engine.pinned, tid);
	if (cell)
		cell->number++;
	rc = op_leave(&op, cell ? 0 : -ENOMEM);
	if (!rc && fs->pinned_tid && (rc = locks_pin_tid(fs->engine.vol.dev, tid)))
		segfs_unpin(fs, tid);
	return rc;
}

void segfs_unpin(struct segfs *fs, uint64_t tid)
{
	struct engine *engine = &fs->engine;
	struct map_cell *cell;

	pthread_mutex_lock(&engine->lock);
	cell = tid ? map_find(&engine->pinned, tid) : NULL;
	if (cell && !--cell->number) {
		map_remove(&engine->pinned, tid);
		/* Two TIDs share each lock. */
		if (fs->pinned_tid && tid / 2 != fs->pinned_tid / 2 &&
		    !map_find(&engine->pinned, tid ^ 1))
			locks_unpin_tid(engine->vol.dev, tid);
	}
	pthread_mutex_unlock(&engine->lock);
}

/* How many bytes pruning before `tid` would give back. */
static uint64_t prunable_before(struct cleaner *cleaner, uint64_t tid)
{
	struct gap older = {1, tid - 1};
	struct segfs_prune_result counted = {0};
	gap_list next = {0};
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, cleaner, NULL);
	rc = prune_plan(&tidy, &(gap_list){&older, 1, 1}, PINNING_ALL, &next);
	if (!rc)
		rc = history_count(&tidy, &next, ALL_TIDS, &counted);
	vec_free(&next);
	return tidy_end(&tidy, rc) ? 0 : counted.bytes;
}

/* Gives up history only if what is older than the target is sure to be enough. */
static int make_room(struct segfs *fs, uint64_t target, uint64_t cost)
{
	struct engine *engine = &fs->engine;
	struct segfs_repack_result repacked = {0};
	struct segfs_info info;
	int rc = 0;

	space_report(engine, &info);
	if (cost <= info.free_bytes + info.reclaimable_bytes)
		rc = repack(&fs->cleaner, &(struct segfs_repack_options){0}, &repacked);
	if (rc || cost <= space_available(engine, PURPOSE_GROW))
		return rc;
	if (engine->retention.strict ||
	    cost + cost / 4 + info.segment_size >
	            info.free_bytes + prunable_before(&fs->cleaner, target))
		return -ENOSPC;
	while (!rc && space_available(engine, PURPOSE_GROW) < cost + cost / 8)
		rc = engine->reclaim(engine);
	return rc == -ENOSPC ? 0 : rc;
}

int segfs_rollback(struct segfs *fs, uint64_t to, uint64_t *tid)
{
	struct engine *engine = &fs->engine;
	uint64_t cost = 0;
	struct op pin, op;
	int rc;

	op_enter(&pin, engine, to);
	op_begin(&op, engine, SEGFS_NOW);
	rc = rollback(&op, to, tid, &cost);
	op_unclaim(&op);
	if (rc == -ENOSPC && !make_room(fs, to, cost))
		rc = rollback(&op, to, tid, &cost);
	op_end(&op);
	return op_leave(&pin, rc);
}
