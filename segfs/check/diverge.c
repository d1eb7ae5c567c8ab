/*
 * What a repair has lost or mended, the volume's replicas have not. So its history must part from
 * theirs, or a later delta would be applied to records that differ from the sender's.
 */
#include "segfs/check/salvage.h"
#include "segfs/object/lineage.h"
#include "segfs/object/replica.h"

static int part_at(struct checker *checker, uint64_t fork, uint64_t shown)
{
	if (fork < shown)
		checker_tell(checker, SEGFS_FINDING_NOTE, 0, SEGFS_NOW,
		             "this slave is no longer an exact copy; 'segfs replicate follow "
		             "--discard-diverged' fetches the rest again");
	return lineage_fork(&checker->op, fork);
}

/* The record that says how far a slave has got may be among those lost. */
static int restore_cursor(struct salvage *salvage)
{
	struct engine *engine = salvage->engine;
	struct replica replica = engine->replica;

	if (!replica.slave && !salvage->floor)
		return 0;
	if (!replica.slave)
		replica = (struct replica){
			.slave = true, .shown = min64(salvage->floor - 1, engine->log.head.tid)};
	replica.high = max64(max64(replica.high, replica.shown), engine->index.totals.changed);
	return replica_store(&salvage->checker->op, &replica);
}

int diverge_at_losses(struct salvage *salvage)
{
	uint64_t from = TID_LIMIT;
	int rc;

	for (size_t i = 0; i < salvage->doubts.count; i++)
		if (doubt_is_real(salvage, &salvage->doubts.at[i]))
			from = min64(from, salvage->doubts.at[i].from);
	if (from == TID_LIMIT)
		return 0;
	rc = restore_cursor(salvage);
	return rc ? rc : part_at(salvage->checker, from - 1, salvage->engine->replica.shown);
}

int diverge_to_mend(struct salvage *salvage, int (*mend)(struct salvage *salvage, bool whole))
{
	struct engine *engine = salvage->engine;
	struct op *op = &salvage->checker->op;
	struct replica replica = engine->replica, midway = replica;
	bool whole = !engine_is_midway(engine) && !replica.incomplete;
	uint64_t fork = replica.shown;
	int rc;

	op->mirroring = true;
	if (!replica.slave || !whole)
		return mend(salvage, whole);
	/* If this is cut short, what it has done is discarded before the slave goes on. */
	midway.rewinding = true;
	rc = replica_store(op, &midway);
	if (rc)
		return rc;
	engine->replica.slave = false;
	engine->epoch_begun = true;
	engine->index.totals.changed = min64(engine->index.totals.changed, fork);
	rc = mend(salvage, true);
	engine->replica.slave = true;
	if (!rc && engine->index.totals.changed > fork) {
		replica.shown = replica.high = engine->log.head.tid;
		rc = part_at(salvage->checker, min64(fork, excess(salvage->first_lost, 1)),
		             replica.shown);
	}
	return rc ? rc : replica_store(op, &replica);
}
