#include "segfs/object/change.h"

#include "segfs/base/env.h"
#include "segfs/index/checkpoint.h"
#include "segfs/object/lineage.h"
#include "segfs/object/master.h"
#include "segfs/object/transient.h"

/* How much of the log may wait in memory for the thread that writes it. */
#define BACKLOG_MAX (16 * MIB)

static int throttle(struct engine *engine)
{
	int rc = 0;

	if (engine->log.sealed_bytes > (engine->background ? BACKLOG_MAX : 0))
		rc = log_write(&engine->log);
	if (!rc && index_pressure(&engine->index) == PRESSURE_FULL)
		rc = index_maintain(&engine->index);
	/* With no segment free, change_commit() makes room or refuses. */
	return rc == -ENOSPC ? 0 : rc;
}

/* Whoever is tidying goes on beside a compound, but leaves the tree alone. */
static bool is_shut_out(const struct op *op)
{
	const struct engine *engine = op->engine;

	if (engine->compound.unfinished)
		return !op->inside && !op->tidying;
	return engine->pending && engine->sole != op;
}

int change_begin(struct op *op)
{
	struct engine *engine = op->engine;
	uint64_t clock;
	int rc = engine->read_only || engine->vol.failed ? -EROFS : throttle(engine);

	if (rc)
		return rc;
	if (!op->claim && !op->tidying)
		op_await_all(op);
	if (engine->vol.failed || is_shut_out(op))
		return -EROFS;
	if (engine->log.head.tid + 1 >= TID_LIMIT)
		return -EOVERFLOW;
	clock = env_file_clock(&engine->vol.env);
	op->now = (struct segfs_time){(int64_t)(clock / NSEC_PER_SEC),
	                              (uint32_t)(clock % NSEC_PER_SEC)};
	op->unswept = 0;
	for (size_t i = 0; i < OP_PAYLOADS; i++)
		payload_free(&op->payloads[i]);
	/* A slave's own transactions keep just ahead of the TIDs that it receives. */
	clock = engine->replica.slave ? 0 : env_clock(&engine->vol.env);
	txn_reset(&engine->txn, engine_rollback_tid(engine) ? engine->pending
	                                                    : max64(min64(clock, CLOCK_LIMIT),
	                                                            engine->log.head.tid + 1));
	return 0;
}

int change_put(struct op *op, const struct record *old, struct record record, const void *data,
               size_t len)
{
	struct txn *txn = &op->engine->txn;
	int rc = old ? txn_delete(txn, old) : 0;

	record.flags |= RECORD_BURIES;
	if (rc || len <= PIECE_SIZE)
		return rc ? rc : txn_put(txn, record, data, len);
	for (size_t i = 0; i < OP_PAYLOADS; i++) {
		if (!op->payloads[i].bytes) {
			rc = payload_encode(data, len, SEGFS_CODEC_NONE, &op->payloads[i]);
			return rc ? rc : txn_put_payload(txn, record, &op->payloads[i]);
		}
	}
	return -E2BIG;
}

int change_overwrite(struct op *op, const struct record *old, struct record record,
                     const void *data, size_t len)
{
	int rc = old ? txn_delete_at(&op->engine->txn, old, old->create) : 0;

	return rc ? rc : change_put(op, NULL, record, data, len);
}

int change_delete(struct op *op, const struct record *record)
{
	return txn_delete(&op->engine->txn, record);
}

int change_new_object(struct op *op, uint64_t *object)
{
	struct log *log = &op->engine->log;

	if (log->head.next_object >= COUNTER_LIMIT)
		return -ENOSPC;
	*object = (uint64_t)log->head_id << COUNTER_BITS | log->head.next_object;
	return master_put_original(op, *object);
}

/* Whether the transaction continues a file, which should then go on in an adjacent segment. */
static bool continues_a_file(const struct txn *txn)
{
	return txn->puts.count && txn->puts.at[0].record.type == RECORD_EXTENT &&
	       txn->puts.at[0].record.key;
}

static int refuse(struct op *op, enum purpose purpose)
{
	struct engine *engine = op->engine;
	uint64_t cost = log_cost(&engine->txn);
	int rc = engine->reclaim && !op->tidying ? engine->reclaim(engine) : -ENOSPC;

	/* Another thread may have made the room while that found none to make. */
	return !rc || (rc == -ENOSPC && cost <= space_available(engine, purpose)) ? RETRY : rc;
}

static int append(struct engine *engine)
{
	struct log *log = &engine->log;
	struct txn *txn = &engine->txn;
	bool was_settled = log_is_settled(log);
	int rc;

	for (size_t i = 0; i < txn->puts.count; i++)
		if (txn->puts.at[i].record.type == RECORD_MASTER)
			log->head.next_object =
				max64(log->head.next_object,
			              object_counter(txn->puts.at[i].record.object) + 1);
	rc = log_append(log, txn);
	if (!rc)
		rc = index_apply(&engine->index, txn);
	if (was_settled || log->sealed_bytes)
		pthread_cond_signal(&engine->log_due);
	if (index_pressure(&engine->index) != PRESSURE_NONE)
		pthread_cond_signal(&engine->index_due);
	if (was_settled || log->sealed_bytes)
		pthread_cond_signal(&engine->tidy_due);
	return rc;
}

static bool changes_the_tree(const struct txn *txn)
{
	for (size_t i = 0; i < txn->puts.count; i++)
		if (record_is_of_tree(&txn->puts.at[i].record))
			return true;
	for (size_t i = 0; i < txn->deletes.count; i++)
		if (object_is_of_tree(txn->deletes.at[i].object))
			return true;
	return false;
}

int change_commit(struct op *op, enum purpose purpose)
{
	struct engine *engine = op->engine;
	struct txn *txn = &engine->txn;
	bool forking = lineage_is_due(engine);
	int rc = 0;

	if (!txn_changes(txn))
		return 0;
	if (engine->replica.slave && !op->mirroring && changes_the_tree(txn))
		return -EROFS;
	if (engine->compound.unfinished && changes_the_tree(txn)) {
		if (!op->inside)
			return -EROFS;
		/* The room that is kept for deleting is needed to undo it. */
		if (!op->tidying)
			purpose = PURPOSE_GROW;
	}
	if (forking)
		rc = lineage_begin(op, engine->log.head.tid);
	if (!rc)
		rc = transients_erase(op);
	if (!rc)
		rc = masters_follow(op);
	if (rc)
		return rc;
	if (log_cost(txn) > space_available(engine, purpose))
		return refuse(op, purpose);
	rc = log_make_room(&engine->log, log_cost(txn), continues_a_file(txn));
	if (rc == -ENOSPC && log_cost(txn) > space_available(engine, purpose))
		return refuse(op, purpose);
	if (!rc)
		rc = index_prepare(&engine->index, &op->pins, txn);
	engine->user_changes += !rc && (!op->tidying || engine->sole == op);
	if (!rc)
		rc = append(engine);
	if (!rc && forking)
		lineage_begun(engine);
	return rc;
}
