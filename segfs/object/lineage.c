#include "segfs/object/lineage.h"

#include "segfs/base/env.h"

void lineage_find_fork(struct parting *parting, bool shortened)
{
	const epoch_list *mine = &parting->mine, *theirs = &parting->theirs;
	size_t i = 0, j = 0;

	if (mine->count && theirs->count) {
		while (shortened && i < mine->count && mine->at[i].start < theirs->at[0].start)
			i++;
	}
	for (; i < mine->count && j < theirs->count &&
	       !memcmp(&mine->at[i], &theirs->at[j], sizeof(struct epoch));
	     j++)
		i++;
	parting->my_next = i;
	parting->their_next = j;
	parting->fork = TID_LIMIT;
	for (; i < mine->count; i++)
		parting->fork = min64(parting->fork, mine->at[i].fork);
	for (; j < theirs->count; j++)
		parting->fork = min64(parting->fork, theirs->at[j].fork);
}

struct epoch lineage_decode(const struct entry *entry)
{
	const struct record *record = &entry->record;
	le64 id = {0};

	if (entry->data_length == sizeof(id))
		memcpy(&id, entry->data, sizeof(id));
	return (struct epoch){record->key, min64(record->span, record->key - 1), get64(id)};
}

bool lineage_is_due(const struct engine *engine)
{
	const struct txn *txn = &engine->txn;

	if (engine->epoch_begun || engine->replica.slave || engine->pending)
		return false;
	for (size_t i = 0; i < txn->puts.count; i++)
		if (txn->puts.at[i].record.type == RECORD_EPOCH)
			return false;
	return true;
}

static int put(struct op *op, const struct record *old, const struct epoch *epoch)
{
	const struct record record = {.object = OBJECT_EPOCHS,
	                              .key = epoch->start,
	                              .span = epoch->fork,
	                              .type = RECORD_EPOCH};
	const le64 id = put64(epoch->id);

	return change_put(op, old, record, &id, sizeof(id));
}

int lineage_put(struct op *op, const struct epoch *epoch)
{
	return put(op, NULL, epoch);
}

static int put_new(struct op *op, const struct record *old, struct epoch epoch)
{
	int rc = env_random(&op->engine->vol.env, &epoch.id, sizeof(epoch.id));

	epoch.id |= 1;
	return rc ? rc : put(op, old, &epoch);
}

int lineage_begin(struct op *op, uint64_t fork)
{
	return put_new(op, NULL, (struct epoch){.start = op->engine->txn.tid, .fork = fork});
}

static int fork_at(struct op *op, uint64_t fork)
{
	struct epoch epoch = {.start = fork + 1, .fork = fork};
	struct entry old;
	int rc = change_begin(op);

	if (!rc)
		rc = op_get(op, OBJECT_EPOCHS, epoch.start, &old);
	if (!rc)
		epoch.fork = min64(fork, old.record.span);
	if (!rc || rc == -ENOENT)
		rc = put_new(op, rc ? NULL : &old.record, epoch);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int lineage_fork(struct op *op, uint64_t fork)
{
	int rc;

	PERSIST(rc, fork_at(op, fork));
	op->engine->epoch_changes++;
	return rc;
}

void lineage_begun(struct engine *engine)
{
	engine->epoch_begun = true;
	engine->epoch_changes++;
}

int lineage_load(struct op *op, epoch_list *epochs)
{
	int rc = 0;

	epochs->count = 0;
	for (uint64_t key = 1; !rc; key++) {
		struct entry entry;

		PERSIST(rc, op_next(op, OBJECT_EPOCHS, &key, KEY_CONTENT_LAST, &entry));
		if (rc)
			break;
		rc = vec_push(epochs, lineage_decode(&entry));
		op_move_on(op);
	}
	return rc == -ENOENT ? 0 : rc;
}

/* 1 if more may be left. */
static int drop_some(struct op *op, uint64_t start, record_list *records)
{
	int rc = change_begin(op);

	records->count = 0;
	if (!rc)
		rc = op_collect(op, OBJECT_EPOCHS, start, KEY_CONTENT_LAST, CHANGE_DELETES_MAX,
		                records);
	for (size_t i = 0; !rc && i < records->count; i++)
		rc = change_delete(op, &records->at[i]);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	op->engine->epoch_changes += records->count;
	return rc ? rc : records->count > 0;
}

int lineage_drop(struct op *op, uint64_t start)
{
	record_list records = {0};
	int rc;

	do
		rc = drop_some(op, start, &records);
	while (rc > 0 || rc == RETRY);
	vec_free(&records);
	return rc;
}
