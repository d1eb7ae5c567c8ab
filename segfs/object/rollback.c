#include "segfs/object/rollback.h"

#include "segfs/index/changes.h"
#include "segfs/object/fate.h"
#include "segfs/object/revert.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"

struct pass {
	struct changes changes;
	uint64_t object, key, tree; /* of the last step, so that it is not done again at once */
};

static bool is_repeat(struct pass *pass, uint64_t object, uint64_t key)
{
	bool repeat =
		pass->object == object && pass->key == key && pass->tree == pass->changes.tree;

	*pass = (struct pass){pass->changes, object, key, pass->changes.tree};
	return repeat;
}

static int visit_record(struct revert *revert, struct pass *pass, const struct record *record)
{
	if (record->type == RECORD_EXTENT || record->type == RECORD_HOLE) {
		uint64_t start = window_of(record->key);

		return is_repeat(pass, record->object, start)
		               ? 0
		               : revert_window(revert, record->object, start, record->deleted != 0);
	}
	if (record->type == RECORD_LOSS && record->deleted && record->create <= revert->target &&
	    revert->dry)
		return -EIO;
	return record->type == RECORD_INODE
	               ? 0
	               : revert_key(revert, record->object, record->key, record->deleted != 0);
}

/* Where some names stay as they are, the inodes at both ends of the others are counted afresh. */
static int visit_inode(struct revert *revert, struct pass *pass, const struct record *record)
{
	bool name = record->type == RECORD_ENTRY && engine_redacts(revert->op->engine);
	int rc = name ? revert_inode(revert, record->span, record->deleted != 0) : 0;

	if (rc || (!name && record->type != RECORD_INODE) ||
	    is_repeat(pass, record->object, KEY_INODE))
		return rc;
	return revert_inode(revert, record->object, record->deleted != 0);
}

static int run_pass(struct revert *revert,
                    int (*visit)(struct revert *, struct pass *, const struct record *))
{
	struct engine *engine = revert->op->engine;
	struct pass pass = {0};
	struct entry entry;
	int rc;

	while (!(rc = changes_next(&engine->index, &revert->op->pins, &pass.changes, revert->target,
	                           engine_tid(engine), &entry))) {
		const struct record record = entry.record;

		rc = record.type < RECORD_SHARED ? visit(revert, &pass, &record) : 0;
		if (rc && (rc != -EIO || !revert->lenient || engine->vol.failed))
			return rc;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* Visits each key or window that differs. A dry run only adds up what that takes. */
static int run(struct revert *revert)
{
	int rc = run_pass(revert, visit_record);

	return rc ? rc : run_pass(revert, visit_inode);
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

	if (!engine_rollback_tid(op->engine))
		return 0;
	op_claim_all(op);
	op_claim_tidying(op);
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

	if (engine->replica.slave)
		return -EROFS;
	if (op->inside)
		return -EDEADLK;
	op_claim_all(op);
	op_claim_tidying(op);
	if (engine->pending)
		return -EROFS;
	if (!engine_has_tid(engine, target) || target == SEGFS_NOW)
		return -ERANGE;
	rc = change_begin(op);
	if (!rc)
		rc = run(&revert);
	revert_free(&revert);
	if (rc == -EBUSY) {
		*tid = revert.culprit;
		return rc;
	}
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
