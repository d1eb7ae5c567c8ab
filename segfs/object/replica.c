#include "segfs/object/replica.h"

#include "segfs/object/settings.h"

enum {
	REPLICA_INCOMPLETE = 1 << 0,
	REPLICA_REFILL = 1 << 1,
	REPLICA_REWINDING = 1 << 2,
};

/* The record's span is the TID that is shown. */
struct disk_replica {
	le64 high, staged_tid;
	le64 major, minor, version;
	le64 flags, settled;
};

_Static_assert(sizeof(struct disk_replica) == 56, "replica state size");

void replica_set(struct engine *engine, const struct replica *replica)
{
	engine->replica = *replica;
	engine->log.floor = !replica->slave ? 0 : replica->refill ? 1 : replica->shown + 1;
}

void replica_stop_senders(struct engine *engine)
{
	struct watch *watch;

	LIST_FOREACH (watch, &engine->watches, link)
		watch->stale = true;
}

static int load(struct op *op, struct replica *replica)
{
	struct engine *engine = op->engine;
	struct disk_replica disk;
	struct entry entry;
	int rc = op_get(op, OBJECT_LOCAL, LOCAL_REPLICA, &entry);

	if (rc)
		return rc == -ENOENT ? 0 : rc;
	replica->slave = true;
	replica->shown = min64(entry.record.span, engine->log.head.tid);
	/* If the rest is damaged, whatever may have been received since is discarded. */
	if (entry.data_length != sizeof(disk)) {
		replica->high = engine->log.head.tid;
		replica->rewinding = true;
		return 0;
	}
	memcpy(&disk, entry.data, sizeof(disk));
	replica->high = min64(get64(disk.high), engine->log.head.tid);
	engine->settled_tid = min64(get64(disk.settled), replica->shown);
	replica->staged_tid = get64(disk.staged_tid);
	replica->staged = (struct key){get64(disk.major), get64(disk.minor), get64(disk.version)};
	replica->incomplete = get64(disk.flags) & REPLICA_INCOMPLETE;
	replica->refill = get64(disk.flags) & REPLICA_REFILL;
	replica->rewinding = get64(disk.flags) & REPLICA_REWINDING;
	return 0;
}

int replica_load(struct op *op)
{
	struct replica replica = {0};
	int rc = load(op, &replica);

	replica_set(op->engine, &replica);
	return rc;
}

int replica_put(struct op *op, const struct replica *replica)
{
	struct txn *txn = &op->engine->txn;
	const struct record record = {.object = OBJECT_LOCAL,
	                              .key = LOCAL_REPLICA,
	                              .span = replica->shown,
	                              .type = RECORD_LOCAL};
	const struct disk_replica disk = {
		.high = put64(replica->high),
		.settled = put64(op->engine->settled_tid),
		.staged_tid = put64(replica->staged_tid),
		.major = put64(replica->staged.major),
		.minor = put64(replica->staged.minor),
		.version = put64(replica->staged.version),
		.flags = put64((replica->incomplete ? REPLICA_INCOMPLETE : 0U) |
	                       (replica->refill ? REPLICA_REFILL : 0U) |
	                       (replica->rewinding ? REPLICA_REWINDING : 0U)),
	};
	struct entry old;
	int rc = op_get(op, OBJECT_LOCAL, LOCAL_REPLICA, &old);

	if (rc && rc != -ENOENT)
		return rc;
	txn->tid = max64(txn->tid, replica->high + 1);
	return change_overwrite(op, rc ? NULL : &old.record, record, &disk, sizeof(disk));
}

static int store(struct op *op, const struct replica *replica)
{
	int rc = change_begin(op);

	if (!rc)
		rc = replica_put(op, replica);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int replica_store(struct op *op, const struct replica *replica)
{
	struct engine *engine = op->engine;
	int rc;

	engine_durable_tid(engine);
	PERSIST(rc, store(op, replica));
	if (!rc) {
		replica_set(engine, replica);
		pthread_cond_broadcast(&engine->log.progress);
	}
	return rc;
}
