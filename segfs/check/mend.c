/* The small changes that repairs are made of. */
#include "segfs/check/rules.h"
#include "segfs/object/settings.h"

static int store(struct op *op, const struct inode *inode)
{
	int rc = change_begin(op);

	if (!rc)
		rc = inode_store(op, inode);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int mend_store(struct checker *checker, const struct inode *inode)
{
	int rc = 0;

	if (checker->mending)
		PERSIST(rc, store(&checker->op, inode));
	return rc;
}

static int drop(struct op *op, const struct record *record)
{
	int rc = change_begin(op);

	if (!rc)
		rc = change_delete(op, record);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int mend_delete(struct checker *checker, const struct record *record)
{
	int rc = 0;

	if (checker->mending)
		PERSIST(rc, drop(&checker->op, record));
	return rc;
}

static int put(struct op *op, struct record record, bool past_only)
{
	struct txn *txn = &op->engine->txn;
	int rc = change_begin(op);

	if (!rc)
		rc = txn_put(txn, record, NULL, 0);
	if (!rc && record.create)
		txn_backdate(txn, record.create);
	if (!rc && past_only)
		rc = change_delete(op, &record);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int mend_put(struct checker *checker, struct record record, bool past_only)
{
	int rc = 0;

	if (checker->mending)
		PERSIST(rc, put(&checker->op, record, past_only));
	return rc;
}

int mend_doubt(struct checker *checker, uint64_t object, uint64_t key, uint64_t from,
               uint64_t horizon, bool past_only)
{
	const struct record flag = {
		.object = OBJECT_SHARED, .key = SHARED_LOSSES, .type = RECORD_SHARED};
	struct record loss = {.object = object,
	                      .key = key,
	                      .create = max64(from, 1),
	                      .span = horizon,
	                      .type = RECORD_LOSS};
	struct engine *engine = checker->engine;
	struct entry known;
	int rc = engine->has_losses ? 0 : mend_put(checker, flag, false);

	if (rc || !checker->mending)
		return rc;
	engine->has_losses = true;
	for (;; loss.create--) {
		PERSIST(rc, index_find(&engine->index, &checker->op.pins, object, key, loss.create,
		                       &known));
		if (rc)
			return rc == -ENOENT ? mend_put(checker, loss, past_only) : rc;
		if (loss.create == 1 ||
		    (known.record.span >= horizon && (past_only || !known.record.deleted)))
			return 0;
	}
}

int first_record(struct checker *checker, uint64_t at, uint64_t object, struct record *record)
{
	record_list found = {0};
	int rc;

	PERSIST(rc, index_collect(&checker->engine->index, &checker->op.pins, at, object, 0,
	                          KEY_SAVE, 1, &found));
	if (!rc && found.count)
		*record = found.at[0];
	else if (!rc)
		rc = -ENOENT;
	vec_free(&found);
	return rc;
}
