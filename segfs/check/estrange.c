/*
 * A slave that has lost records, or whose files a repair changes, is no copy of its master any
 * more. It gets an epoch that forks at 0, so no stream is applied to it until it is discarded.
 */
#include "segfs/check/salvage.h"
#include "segfs/object/lineage.h"
#include "segfs/object/replica.h"

static int fork_at_zero(struct op *op)
{
	int rc = change_begin(op);

	if (!rc)
		rc = lineage_begin(op, 0);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int estrange(struct checker *checker)
{
	int rc;

	checker_tell(checker, SEGFS_FINDING_LOST, 0, SEGFS_NOW,
	             "this slave is no longer an exact copy; 'segfs replicate follow "
	             "--discard-diverged' copies all anew");
	PERSIST(rc, fork_at_zero(&checker->op));
	checker->op.mirroring = !rc;
	return rc;
}

int estranged_show(struct checker *checker)
{
	struct engine *engine = checker->engine;
	struct replica replica = engine->replica;

	if (!checker->op.mirroring || engine_is_midway(engine))
		return 0;
	replica.shown = replica.high = engine->log.head.tid;
	return replica_store(&checker->op, &replica);
}
