/* The caller's transactions, of many calls. */
#include "segfs/fs/fs.h"
#include "segfs/object/sweep.h"
#include "segfs/object/transient.h"
#include "segfs/repack/compound.h"

int segfs_begin(struct segfs *fs)
{
	struct op op;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	return op_leave(&op, compound_begin(&op));
}

int transaction_undo(struct segfs *fs)
{
	int rc = compound_undo(&fs->cleaner);

	if (!rc)
		compound_clear_up(&fs->cleaner);
	return rc;
}

/* What was put off meanwhile. The transaction has ended, so a failure here changes nothing. */
static void catch_up(struct op *op)
{
	op->inside = false;
	sweep_orphans(op);
	transients_settle(op);
}

int segfs_commit(struct segfs *fs, uint64_t *tid)
{
	uint64_t first_shown;
	struct op op;
	int rc;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	if (!op.inside)
		return op_leave(&op, -EINVAL);
	rc = compound_keep(&op, &first_shown);
	if (rc)
		transaction_undo(fs);
	else if (tid)
		*tid = first_shown;
	catch_up(&op);
	return op_leave(&op, rc);
}

int segfs_abort(struct segfs *fs)
{
	struct op op;
	int rc;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	if (!op.inside)
		return op_leave(&op, -EINVAL);
	rc = transaction_undo(fs);
	catch_up(&op);
	return op_leave(&op, rc);
}
