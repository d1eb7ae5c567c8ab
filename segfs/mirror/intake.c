/* Applies a frame of records: deletes those that it fails to mention, and then takes its items. */
#include "segfs/base/env.h"
#include "segfs/index/changes.h"
#include "segfs/mirror/receiver.h"
#include "segfs/object/master.h"

/* A transaction holds so many, and no more data than one payload may have. */
#define ITEMS_MAX 64

static int touch_object(struct segfs_receiver *receiver, uint64_t object)
{
	size_t count = receiver->touched.count;

	if (!receiver->options.touched || object == OBJECT_ORPHANS ||
	    (count && receiver->touched.at[count - 1] == object))
		return 0;
	return vec_push(&receiver->touched, object);
}

static int compare_with_item(const void *key, const void *item)
{
	const struct key other = entry_key(&((const struct item *)item)->record);

	return key_compare(key, &other);
}

static bool is_mentioned(const struct segfs_receiver *receiver, const struct record *record)
{
	const struct key key = entry_key(record);

	return receiver->items.count && bsearch(&key, receiver->items.at, receiver->items.count,
	                                        sizeof(struct item), compare_with_item);
}

/*
 * The source has forgotten such a record, so no TID that it keeps saw it after the slave's,
 * unless as part of a file that those omit.
 */
static int delete_forgotten(struct op *op, const record_list *records)
{
	struct engine *engine = op->engine;
	int rc = change_begin(op);

	for (size_t i = 0; !rc && i < records->count; i++)
		rc = txn_delete_at(&engine->txn, &records->at[i],
		                   gaps_skip(&engine->gaps, max64(records->at[i].create,
		                                                  engine->replica.shown + 1)));
	return rc ? rc : change_commit(op, PURPOSE_DELETE);
}

static int infer_deletions(struct segfs_receiver *receiver, struct op *op)
{
	const struct tid_range range = {receiver->floor, min64(receiver->had, receiver->to)};
	bool done =
		range.earliest > range.latest || receiver->to == receiver->engine->replica.shown;
	struct key next = receiver->next;
	record_list records = {0};
	int rc = 0;

	while (!rc && !done) {
		struct entry entry;
		const struct record *record = &entry.record;

		rc = changes_next_in(&receiver->engine->index, &op->pins, TREE_LIVE, &next, range,
		                     &entry);
		done = rc == -ENOENT || (!rc && !key_is_below(entry_key(record), receiver->bound));
		if (done)
			rc = 0;
		else if (!rc && record_is_of_tree(record) && record->create >= range.earliest &&
		         record->create <= range.latest && !is_mentioned(receiver, record))
			rc = vec_push(&records, *record) ? -ENOMEM
			                                 : touch_object(receiver, record->object);
		if (!rc && records.count >= (done ? 1 : ITEMS_MAX)) {
			PERSIST(rc, delete_forgotten(op, &records));
			records.count = 0;
		}
	}
	vec_free(&records);
	return rc;
}

/* An object may come back after all its records were pruned here, and its masters are going. */
static int house(struct op *op, uint64_t object)
{
	struct engine *engine = op->engine;
	struct coverage coverage = {0};
	struct entry entry;
	bool forwards;
	int rc = master_get(op, object, &entry);

	if (rc)
		return rc == -ENOENT ? master_put_original(op, object) : rc;
	forwards = entry.record.type == RECORD_FORWARD;
	if (engine->index.repacking && object_counter(object) >= FIRST_USER_COUNTER)
		rc = index_get(&engine->index, &op->pins, SEGFS_NOW, object, KEY_INODE, &entry);
	if (rc == -ENOENT) {
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
		return RETRY;
	}
	if (rc || !forwards)
		return rc;
	coverage_add(&coverage, object_home(object));
	coverage_add(&coverage, engine->log.head_id);
	return master_put_moved(op, object, &coverage);
}

static int add_record(struct op *op, struct item *item, uint64_t *housed)
{
	struct txn *txn = &op->engine->txn;
	const struct record *record = &item->record;
	int rc = record->object == *housed ? 0 : house(op, record->object);

	*housed = record->object;
	if (!rc)
		rc = item->payload.bytes ? txn_put_payload(txn, *record, &item->payload)
		                         : txn_put(txn, *record, item->data, record->data_length);
	if (rc)
		return rc;
	txn_backdate(txn, record->create);
	item->applied = true;
	return record->deleted ? txn_delete_at(txn, record, record->deleted) : 0;
}

static int take_known(struct segfs_receiver *receiver, struct item *item,
                      const struct record *known)
{
	const struct record *record = &item->record;
	uint64_t shown = receiver->engine->replica.shown;

	if (record->type && (record->type != known->type || record->span != known->span))
		return error_set(receiver->err, -EBADMSG,
		                 "the stream has a record of inode %" PRIu64
		                 " that differs from this volume's",
		                 record->object);
	if (known->deleted && !record->deleted && !is_outrun(receiver))
		return error_set(receiver->err, -EUCLEAN,
		                 "a record of inode %" PRIu64
		                 " is deleted here but not on the source; make a new slave",
		                 record->object);
	if (!record->deleted || known->deleted || receiver->to == shown)
		return 0;
	item->applied = true;
	return txn_delete_at(&receiver->engine->txn, known, max64(record->deleted, shown + 1));
}

/*
 * Whether no kept TID after the slave's sees the record. It may then have died before that TID,
 * since a source that has inferred a deletion puts it at the end of a gap.
 */
static bool ends_unseen(const struct engine *engine, struct record record)
{
	record.create = max64(record.create, engine->replica.shown + 1);
	return engine_hides(engine, &engine->gaps, &record);
}

static bool may_lack(const struct segfs_receiver *receiver, const struct record *record)
{
	const struct engine *engine = receiver->engine;

	/* A former master may have erased it. */
	return engine->replica.refill || is_outrun(receiver) ||
	       (record->deleted && engine->has_transients);
}

/* Gives -ENODATA if the slave should have had the record already. */
static int take_item(struct segfs_receiver *receiver, struct op *op, struct item *item,
                     uint64_t *housed)
{
	struct engine *engine = receiver->engine;
	const struct replica *replica = &engine->replica;
	const struct record *record = &item->record;
	struct entry known;
	int rc = record->create > receiver->had
	                 ? -ENOENT
	                 : index_find(&engine->index, &op->pins, record->object, record->key,
	                              record->create, &known);

	item->applied = false;
	if (rc != -ENOENT)
		return rc ? rc : take_known(receiver, item, &known.record);
	if (record->deleted && (record->deleted <= replica->shown || ends_unseen(engine, *record)))
		return 0;
	if (record->type && (record->create > replica->shown || replica->refill))
		return add_record(op, item, housed);
	return may_lack(receiver, record) ? 0 : -ENODATA;
}

/* Takes the items from receiver->done up to *end, which it sets, in one transaction. */
static int take_some(struct segfs_receiver *receiver, struct op *op, size_t *end)
{
	const struct txn *txn = &receiver->engine->txn;
	uint64_t housed = 0;
	int rc = change_begin(op);

	for (*end = receiver->done;
	     !rc && *end < min64(receiver->items.count, receiver->done + ITEMS_MAX); ++*end) {
		struct item *item = &receiver->items.at[*end];

		if (txn->data_bytes &&
		    txn->data_bytes + item->record.data_length > PAYLOAD_MAX - 16 * KIB)
			break;
		rc = take_item(receiver, op, item, &housed);
	}
	return rc ? rc : change_commit(op, txn->puts.count ? PURPOSE_GROW : PURPOSE_DELETE);
}

int take_records(struct segfs_receiver *receiver, struct op *op)
{
	int rc = infer_deletions(receiver, op);

	while (!rc && receiver->done < receiver->items.count) {
		size_t end;

		PERSIST(rc, take_some(receiver, op, &end));
		for (; !rc && receiver->done < end; receiver->done++) {
			const struct item *item = &receiver->items.at[receiver->done];

			if (item->applied)
				rc = touch_object(receiver, item->record.object);
			if (item->applied && (item->record.flags & RECORD_LOST))
				env_report(&receiver->engine->vol.env,
				           "the source has lost data of inode %" PRIu64
				           ", so reading that gives an error here too",
				           item->record.object);
		}
		op_move_on(op);
	}
	if (!rc)
		receiver->done = 0;
	return rc;
}
