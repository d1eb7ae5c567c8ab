#include "segfs/repack/compound.h"

#include "segfs/base/env.h"
#include "segfs/object/lineage.h"
#include "segfs/object/settings.h"
#include "segfs/repack/discard.h"
#include "segfs/repack/reclaim.h"

static int declare(struct op *op)
{
	int rc = change_begin(op);

	/* A receiver may make a slave of it at any moment. */
	if (!rc && (op->engine->replica.slave || op->engine->has_receiver))
		rc = -EROFS;
	if (!rc)
		rc = setting_put(op, LOCAL_COMPOUND, op->engine->log.head.serial);
	return rc ? rc : change_commit(op, PURPOSE_GROW);
}

int compound_begin(struct op *op)
{
	struct engine *engine = op->engine;
	int rc;

	if (op->inside)
		return -EDEADLK;
	for (op_await_all(op); engine->compound.barred; op_await_all(op))
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
	op_claim_all(op);
	PERSIST(rc, declare(op));
	if (!rc) {
		engine->pending = engine->txn.tid;
		engine->compound.unfinished = engine->compound.open = op->inside = true;
		engine->compound.owner = pthread_self();
	}
	op_unclaim(op);
	return rc;
}

/* An earlier one that has not been cleared up yet reaches further back. */
static int note_undone(struct op *op, const struct record *intent)
{
	uint64_t earlier = 0;
	int rc = setting_get(op, LOCAL_UNDONE_TID, &earlier);

	if (rc || earlier)
		return rc;
	rc = setting_put(op, LOCAL_UNDONE_TID, intent->create - 1);
	return rc ? rc : setting_put(op, LOCAL_UNDONE_SERIAL, intent->span);
}

enum ending {
	KEPT,
	UNDONE,
	DISMISSED
};

static int conclude(struct op *op, enum ending ending)
{
	struct engine *engine = op->engine;
	struct record gap = {.object = OBJECT_GAPS, .key = engine->pending, .type = RECORD_GAP};
	/* What was opened may be a copy, whose original went on to keep the compound. */
	bool forking = ending != DISMISSED && !engine->epoch_begun;
	struct record intent;
	struct entry entry;
	int rc = change_begin(op);

	if (!rc && engine->gaps_busy) {
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
		return RETRY;
	}
	if (!rc)
		rc = op_get(op, OBJECT_LOCAL, LOCAL_COMPOUND, &entry);
	if (rc)
		return rc;
	intent = entry.record;
	gap.span = ending == DISMISSED ? 0 : engine->txn.tid - 1;
	/* If it were erased, a reader without the index could miss it, and show a part. */
	rc = change_delete(op, &intent);
	if (!rc && forking)
		rc = lineage_begin(op, engine->pending - 1);
	if (!rc && gap.span)
		rc = change_put(op, NULL, gap, NULL, 0);
	if (!rc && ending == UNDONE)
		rc = note_undone(op, &intent);
	if (!rc)
		rc = vec_reserve(&engine->gaps, 1);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	if (rc)
		return rc;
	if (forking)
		lineage_begun(engine);
	engine->pending = 0;
	engine->compound.unfinished = false;
	return gaps_add(&engine->gaps, (struct gap){gap.key, gap.span});
}

static void leave(struct op *op)
{
	op->engine->compound.open = op->inside = false;
	pthread_cond_broadcast(&op->engine->unclaimed);
}

int compound_keep(struct op *op, uint64_t *tid)
{
	int rc;

	PERSIST(rc, conclude(op, KEPT));
	if (rc)
		return rc;
	*tid = op->engine->log.head.tid;
	leave(op);
	return 0;
}

int compound_dismiss(struct op *op)
{
	int rc;

	op->inside = true;
	PERSIST(rc, conclude(op, DISMISSED));
	leave(op);
	return rc;
}

int compound_undo(struct cleaner *cleaner)
{
	struct engine *engine = cleaner->engine;
	struct tidy tidy;
	bool changed;
	int rc = 0;

	if (!engine->compound.unfinished)
		return 0;
	tidy_begin(&tidy, cleaner, NULL);
	tidy.op.inside = true;
	changed = engine->log.head.tid > engine->pending;
	if (changed)
		rc = discard_changes(&tidy, engine->pending - 1);
	if (!rc)
		INSIST(rc, &tidy, conclude(&tidy.op, changed ? UNDONE : KEPT));
	if (rc)
		rc = volume_fail(&engine->vol, rc, "cannot undo an unfinished transaction");
	leave(&tidy.op);
	return tidy_end(&tidy, rc);
}

static int forget_undone(struct op *op)
{
	int rc = change_begin(op);

	if (!rc)
		rc = setting_put(op, LOCAL_UNDONE_TID, 0);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

void compound_clear_up(struct cleaner *cleaner)
{
	struct engine *engine = cleaner->engine;
	uint64_t target = 0, serial = 0;
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, cleaner, NULL);
	PERSIST(rc, setting_get(&tidy.op, LOCAL_UNDONE_TID, &target));
	/* A rebuilt index does not know which of the earlier segments tell of it. */
	if (!rc && target && cleaner->cleared_up)
		PERSIST(rc, setting_get(&tidy.op, LOCAL_UNDONE_SERIAL, &serial));
	if (!rc && target)
		rc = discard_commits(&tidy, target, serial);
	if (!rc && target)
		INSIST(rc, &tidy, forget_undone(&tidy.op));
	cleaner->cleared_up |= !rc;
	if (rc && target && !engine->vol.failed)
		env_report(&engine->vol.env, "cannot yet repack what an undone transaction wrote");
	tidy_end(&tidy, rc);
}
