#include "segfs/object/rollback.h"

#include "segfs/index/changes.h"
#include "segfs/object/revert.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"

/* Visits each key or window that differs. A dry run only adds up what that takes. */
static int run(struct revert *revert)
{
	struct op *op = revert->op;
	struct changes changes = {0};
	uint64_t now = engine_tid(op->engine), object = 0, place = 0, tree = 0;
	struct entry entry;
	int rc;

	while (!(rc = changes_next(&op->engine->index, &op->pins, &changes, revert->target, now,
	                           &entry))) {
		const struct record record = entry.record;
		bool content = record.type == RECORD_EXTENT || record.type == RECORD_HOLE;
		uint64_t key = content ? window_of(record.key) : record.key;

		if (record.type >= RECORD_SHARED)
			continue;
		if (record.type == RECORD_LOSS && record.deleted &&
		    record.create <= revert->target && revert->dry)
			return -EIO;
		/* What has to be copied is dead, and is counted when the dead come up. */
		if (revert->dry && changes.tree == TREE_LIVE && !content) {
			revert->cost += REVERT_RECORD_COST;
			continue;
		}
		if (record.object == object && key == place && changes.tree == tree)
			continue;
		object = record.object;
		place = key;
		tree = changes.tree;
		rc = content ? revert_window(revert, object, key, tree == TREE_HISTORY)
		             : revert_key(revert, object, key);
		if (rc && (rc != -EIO || !revert->lenient || op->engine->vol.failed))
			return rc;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int declare(struct op *op, uint64_t target)
{
	const struct record intent = {.object = OBJECT_LOCAL,
	                              .key = LOCAL_ROLLBACK,
	                              .span = target,
	                              .type = RECORD_LOCAL};
	int rc = change_begin(op);

	if (!rc)
		rc = change_put(op, NULL, intent, NULL, 0);
	if (!rc)
		rc = change_commit(op, PURPOSE_GROW);
	if (!rc)
		op->engine->pending = op->engine->log.spanning = op->engine->txn.tid;
	return rc;
}

static int conclude(struct op *op, const struct record *intent)
{
	struct engine *engine = op->engine;
	int rc = change_begin(op);

	engine->txn.tid++;
	if (!rc)
		rc = change_delete(op, intent);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	if (!rc)
		engine->pending = 0;
	return rc;
}

int rollback_finish(struct op *op, bool lenient)
{
	struct revert revert = {.op = op, .lenient = lenient};
	struct record intent = {0};
	struct entry entry;
	int rc;

	if (!op->engine->pending)
		return 0;
	op_claim_all(op);
	op->engine->log.spanning = op->engine->pending;
	PERSIST(rc, op_get(op, OBJECT_LOCAL, LOCAL_ROLLBACK, &entry));
	if (!rc) {
		intent = entry.record;
		revert.target = intent.span;
		rc = intent.span < intent.create ? run(&revert) : -EIO;
	}
	if (!rc)
		PERSIST(rc, conclude(op, &intent));
	revert_free(&revert);
	if (rc)
		rc = volume_fail(&op->engine->vol, rc, "cannot finish a rollback");
	op_unclaim(op);
	return rc;
}

int rollback(struct op *op, uint64_t target, uint64_t *tid, uint64_t *cost)
{
	struct revert revert = {.op = op, .target = target, .dry = true};
	struct engine *engine = op->engine;
	uint64_t size = engine->vol.identity.segment_size;
	int rc;

	op_claim_all(op);
	if (!engine_has_tid(engine, target) || target == SEGFS_NOW)
		return -ERANGE;
	rc = change_begin(op);
	if (!rc)
		rc = run(&revert);
	revert_free(&revert);
	/* The window that does not fit at the end of a segment wastes that room. */
	*cost = revert.cost + revert.cost / (size - WINDOW_SIZE) * WINDOW_SIZE + REVERT_RECORD_COST;
	if (!rc && *cost > space_available(engine, PURPOSE_GROW))
		rc = -ENOSPC;
	if (!rc)
		PERSIST(rc, declare(op, target));
	*tid = engine->pending;
	if (!rc)
		rc = rollback_finish(op, false);
	if (!rc)
		sweep_orphans(op);
	return rc;
}
