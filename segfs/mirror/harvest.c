/* Picks the next records of a delta from the index, and reads their data into a frame. */
#include "segfs/mirror/sender.h"
#include "segfs/segment/table.h"

/* Of each tree, while the lock is held. */
#define LEAVES_MAX 8

struct harvest {
	struct segfs_sender *sender;
	struct op *op;
	uint64_t since, floor;
	struct key bound;
};

/* A record is forgotten only if its whole life lies in one gap, or by erasing or purging. */
static uint64_t floor_for(const struct segfs_sender *sender, uint64_t since)
{
	const struct gap *gap = gaps_find(&sender->engine->gaps, since);
	uint64_t floor = gap ? gap->first : since + 1;

	/* A purge may hide the start of a life whose end is pruned, at any time later. */
	if (sender->engine->purged_tid >= floor ||
	    sender_forgetting(sender->engine) > max64(since, sender->forgotten))
		return 1;
	return floor;
}

/* Adds to *bytes what the record takes in the frame, if it is to be sent. */
static int consider(struct harvest *harvest, const struct entry *entry, uint64_t *bytes)
{
	struct segfs_sender *sender = harvest->sender;
	struct pick pick = {entry->record, entry->record.create > harvest->since, NO_DATA};
	struct record *record = &pick.record;

	if (!record_is_of_tree(record) || record->create > sender->watch.to ||
	    engine_hides(sender->engine, &sender->engine->gaps, record))
		return 0;
	if (record->deleted > sender->watch.to)
		record->deleted = 0;
	if (!pick.in_full &&
	    (record->deleted ? record->deleted <= harvest->since : record->create < harvest->floor))
		return 0;
	if (record->data_length > PAYLOAD_STORED_MAX)
		return -EIO;
	*bytes += sizeof(struct wire_item) +
	          (pick.in_full ? sizeof(struct wire_body) + record->data_length : 0);
	if (pick.in_full && entry->data_length && entry->data_length == record->data_length &&
	    payload_sum(entry->data, entry->data_length) == record->data_sum) {
		if (vec_reserve(&sender->small, entry->data_length))
			return -ENOMEM;
		pick.inlined = sender->small.count;
		memcpy(sender->small.at + pick.inlined, entry->data, entry->data_length);
		sender->small.count += entry->data_length;
	}
	return vec_push(&sender->picks, pick);
}

/* Lowers the bound to where it stops. May give RETRY. */
static int pick_from(struct harvest *harvest, int tree)
{
	struct index *index = &harvest->sender->engine->index;
	const struct tid_range range = {harvest->floor, harvest->sender->watch.to};
	struct key next = harvest->sender->next;
	uint64_t bytes = 0;

	for (unsigned leaves = 0; leaves < LEAVES_MAX && bytes < FRAME_TARGET; leaves++) {
		struct cursor cursor;
		int rc = tree_seek_changed(&index->trees[tree], &harvest->op->pins, &next, range,
		                           &cursor);

		for (; !rc && cursor.item < page_count(&cursor.leaf->page) && bytes < FRAME_TARGET;
		     cursor.item++) {
			struct entry entry;

			next = page_key(&cursor.leaf->page, cursor.item);
			if (!key_is_below(next, harvest->bound))
				return 0;
			rc = entry_at(&cursor, &entry);
			if (!rc)
				rc = consider(harvest, &entry, &bytes);
			key_advance(&next);
		}
		if (rc)
			return rc == -ENOENT ? 0 : rc;
	}
	harvest->bound = next;
	return 0;
}

static int by_key(const void *a, const void *b)
{
	const struct key left = entry_key(&((const struct pick *)a)->record),
			 right = entry_key(&((const struct pick *)b)->record);

	return key_compare(&left, &right);
}

/* Both trees are read without dropping the lock, since records move from one to the other. */
static int pick(struct harvest *harvest)
{
	struct segfs_sender *sender = harvest->sender;
	bool staged = key_is_below(sender->next, sender->had.key);
	int rc = sender->engine->index.broken ? -EIO : 0;

	harvest->since = staged ? sender->had.tid : sender->watch.since;
	harvest->floor = floor_for(sender, harvest->since);
	harvest->bound = staged ? sender->had.key : KEY_END;
	sender->picks.count = sender->small.count = 0;
	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++)
		rc = pick_from(harvest, t);
	vec_sort(&sender->picks, by_key);
	while (sender->picks.count &&
	       !key_is_below(entry_key(&sender->picks.at[sender->picks.count - 1].record),
	                     harvest->bound))
		sender->picks.count--;
	return rc;
}

/* Whether a repair has given the data up, which it notes in the record table alone. */
static bool is_lost(struct volume *vol, const struct record *record)
{
	struct record stored;
	struct table table;
	bool lost = !table_open(&table, vol, record->serial) &&
	            table_get(&table, record->index, &stored) &&
	            record_same_body(&stored, record) && (stored.flags & RECORD_LOST);

	table_close(&table);
	return lost;
}

/* Without the lock. */
static int add_item(struct segfs_sender *sender, const struct pick *pick)
{
	const struct record *record = &pick->record;
	const struct wire_item item = {put64(record->object), put64(record->key),
	                               put64(record->create), put64(record->deleted),
	                               pick->in_full ? record->type : 0};
	struct wire_body body = {put64(record->span), put32(record->data_length),
	                         put32(record->data_sum), record->flags, record->codec};
	struct volume *vol = &sender->engine->vol;
	struct frame *frame = &sender->frame;
	uint8_t *place, *data;
	int rc = 0;

	frame_add(frame, &item, sizeof(item));
	if (!pick->in_full)
		return 0;
	place = frame_add(frame, NULL, sizeof(body));
	data = frame_add(frame, NULL, record->data_length);
	if (pick->inlined != NO_DATA)
		memcpy(data, sender->small.at + pick->inlined, record->data_length);
	else if (record->data_length)
		rc = payload_load(vol, record, data);
	if (record->data_length)
		body.flags &= (uint8_t)~RECORD_LOST;
	if (rc && is_lost(vol, record)) {
		body = (struct wire_body){.span = body.span, .flags = body.flags | RECORD_LOST};
		frame->length -= record->data_length;
		rc = 0;
	}
	memcpy(place, &body, sizeof(body));
	return rc;
}

/* Gives the record that cannot be read, if any. */
static const struct record *fill_frame(struct harvest *harvest)
{
	struct segfs_sender *sender = harvest->sender;
	const struct wire_records head = {key_to_wire(harvest->bound), put64(harvest->floor)};
	size_t i = 0;

	pthread_mutex_unlock(&sender->engine->lock);
	frame_start(&sender->frame, FRAME_RECORDS);
	frame_add(&sender->frame, &head, sizeof(head));
	while (i < sender->picks.count && !add_item(sender, &sender->picks.at[i]))
		i++;
	pthread_mutex_lock(&sender->engine->lock);
	return i < sender->picks.count ? &sender->picks.at[i].record : NULL;
}

/* 0 if the record has been moved or erased since it was picked; else it is damaged. */
static int explain(struct op *op, const struct record *record, struct segfs_error *err)
{
	struct engine *engine = op->engine;
	struct entry entry;
	int rc;

	PERSIST(rc, index_find(&engine->index, &op->pins, record->object, record->key,
	                       record->create, &entry));
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	if (entry.record.serial != record->serial || entry.record.index != record->index ||
	    engine_hides(engine, &engine->gaps, &entry.record))
		return 0;
	return error_set(err, -EIO,
	                 "data of inode %" PRIu64
	                 " is damaged on the source, and is not sent; there, run "
	                 "segfs scrub --heal-from, or give it up with segfs fsck --repair",
	                 record->object);
}

int send_records(struct segfs_sender *sender, struct op *op, struct segfs_error *err)
{
	struct harvest harvest = {.sender = sender, .op = op};
	const struct record *failed;
	int rc = pick(&harvest);

	if (rc)
		return rc == RETRY ? 0 : rc;
	op_move_on(op);
	failed = fill_frame(&harvest);
	if (failed)
		return explain(op, failed, err);
	sender->next = harvest.bound;
	stage_advance(&sender->reached, sender->watch.to, harvest.bound);
	if (!key_is_below(harvest.bound, KEY_END))
		sender->phase = PHASE_SNAPSHOTS;
	return 1;
}
