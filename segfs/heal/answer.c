/* The replica's side of healing. */
#include "segfs/fs/fs.h"
#include "segfs/heal/showing.h"

/* Bounds the time that one list takes, however few of the records it wants. */
#define LIST_STEPS_MAX 65536
#define STEPS_AT_A_TIME 64

struct answering {
	struct op op;
	const struct wire_query *query;
	struct wire_answer *head;
	size_t length; /* of the answer so far */
	uint32_t count;

	/* The copy that is being made. */
	struct record record;
	struct payload payload;
	range_list ranges;
};

static bool may_be_told(const struct engine *engine, const struct record *record)
{
	return record->object != OBJECT_LOCAL && !record_is_master(record) &&
	       !engine_hides(engine, &engine->gaps, record);
}

/* A purge may not have got to erasing them yet. */
static int withhold_purged(struct answering *answering)
{
	struct record *record = &answering->record;
	uint8_t *plain = malloc(PAYLOAD_MAX);
	int rc = plain ? payload_decode(record, answering->payload.bytes, plain, record->span, 0)
	               : -ENOMEM;

	if (!rc && thin_out(record, &answering->ranges, plain)) {
		payload_free(&answering->payload);
		rc = encode_extent(plain, record->span, record->codec, true, &answering->payload);
		record->codec = answering->payload.codec;
		record->data_length = answering->payload.length;
		record->data_sum = answering->payload.sum;
	}
	free(plain);
	return rc;
}

/* The ranges come after the data, since more may be hidden by then but never less. */
static int read_data(struct answering *answering)
{
	struct op *op = &answering->op;
	struct engine *engine = op->engine;
	const struct record *record = &answering->record;
	int rc = log_make_readable(&engine->log, record);

	if (rc)
		return rc;
	pthread_mutex_unlock(&engine->lock);
	rc = payload_copy(&engine->vol, record, &answering->payload);
	pthread_mutex_lock(&engine->lock);
	if (rc && rc != -ENOMEM)
		return op_after_read(op, volume_has_left(&engine->vol, record->serial) ? -ESTALE
		                                                                       : -EIO);
	if (!rc && record->type == RECORD_EXTENT)
		rc = showing_vouched(op, record, &answering->ranges);
	if (rc || record->type != RECORD_EXTENT || !is_purged(engine, record))
		return rc;
	pthread_mutex_unlock(&engine->lock);
	rc = withhold_purged(answering);
	pthread_mutex_lock(&engine->lock);
	return rc;
}

/* Gives an enum copy_state. */
static int make_copy(struct answering *answering, const struct key *key)
{
	struct op *op = &answering->op;
	const struct record *record = &answering->record;
	struct entry entry;
	int rc = index_find(&op->engine->index, &op->pins, key->major, key->minor, ~key->version,
	                    &entry);

	payload_free(&answering->payload);
	answering->ranges.count = 0;
	if (rc == -ENOENT || (!rc && !may_be_told(op->engine, &entry.record)))
		return COPY_ABSENT;
	if (rc)
		return rc == -EIO ? COPY_UNKNOWN : rc;
	answering->record = entry.record;
	if (!answering->query->with_data)
		return COPY_BARE;
	if (!record->data_length)
		return record->flags & RECORD_LOST ? COPY_BARE : COPY_WHOLE;
	if (entry.data_length == record->data_length)
		rc = payload_encode(entry.data, entry.data_length, SEGFS_CODEC_NONE,
		                    &answering->payload);
	else
		rc = read_data(answering);
	if (rc == RETRY || rc == -ENOMEM)
		return rc;
	if (!may_be_told(op->engine, record))
		return COPY_ABSENT;
	return rc ? COPY_BARE : COPY_WHOLE;
}

static void append(struct answering *answering, const void *bytes, size_t length)
{
	if (length)
		memcpy((uint8_t *)answering->head + answering->length, bytes, length);
	answering->length += length;
}

/* -ENOBUFS if the answer is full. */
static int add_copy(struct answering *answering, const struct key *key)
{
	size_t ranges = 0, data = 0;
	struct wire_copy copy = {0};
	int state;

	PERSIST(state, make_copy(answering, key));
	op_move_on(&answering->op);
	if (state < 0 || (state == COPY_ABSENT && answering->query->verb == HEAL_LIST))
		return state < 0 ? state : 0;
	copy.state = put32((uint32_t)state);
	if (state >= COPY_BARE) {
		answering->record.data_offset = 0;
		record_encode_body(&answering->record, &copy.body);
		copy.deleted = put64(answering->record.deleted);
	}
	if (state == COPY_WHOLE) {
		copy.ranges = put32((uint32_t)answering->ranges.count);
		ranges = answering->ranges.count * sizeof(struct wire_range);
		data = answering->payload.length;
	}
	if (answering->length + sizeof(copy) + ranges + data > SEGFS_HEAL_MAX)
		return -ENOBUFS;
	append(answering, &copy, sizeof(copy));
	append(answering, answering->ranges.at, ranges);
	append(answering, answering->payload.bytes, data);
	answering->count++;
	return 0;
}

static void let_others_in(struct answering *answering, size_t steps)
{
	if (steps % STEPS_AT_A_TIME)
		return;
	pthread_mutex_unlock(&answering->op.engine->lock);
	pthread_mutex_lock(&answering->op.engine->lock);
}

static int find(struct answering *answering, const struct wire_key *keys)
{
	int rc = 0;

	for (uint32_t i = 0; !rc && i < get32(answering->query->count); i++) {
		const struct key key = wire_key_decode(&keys[i]);

		rc = add_copy(answering, &key);
		let_others_in(answering, i);
	}
	return rc == -ENOBUFS ? 0 : rc;
}

static int list(struct answering *answering, const struct wire_key *keys)
{
	const struct wire_query *query = answering->query;
	const struct tid_range range = {get64(query->earliest), get64(query->latest)};
	const struct key last = wire_key_decode(&keys[1]);
	struct index *index = &answering->op.engine->index;
	struct key next = wire_key_decode(&keys[0]);
	int rc = index->broken || index->fault ? -EIO : 0;

	for (size_t steps = 0; !rc && steps < LIST_STEPS_MAX; steps++) {
		struct cursor cursor;

		PERSIST(rc, tree_seek_changed(&index->trees[query->tree], &answering->op.pins,
		                              &next, range, &cursor));
		if (!rc)
			next = page_key(&cursor.leaf->page, cursor.item);
		op_move_on(&answering->op);
		if ((!rc || rc == -EIO) && key_compare(&next, &last) > 0)
			rc = -ENOENT;
		if (!rc && ~next.version >= range.earliest && ~next.version <= range.latest)
			rc = add_copy(answering, &next);
		if (!rc && !key_advance(&next))
			rc = -ENOENT;
		let_others_in(answering, steps);
	}
	answering->head->more = !rc || rc == -ENOBUFS;
	answering->head->next = wire_key_encode(next);
	if (rc == -EIO)
		answering->head->status = HEAL_DAMAGED;
	return rc == -ENOMEM ? rc : 0;
}

static enum heal_status judge(struct segfs *fs, const struct wire_query *query, size_t length)
{
	struct segfs_info info;
	uint64_t count;

	if (length >= sizeof(query->version) && get32(query->version) != HEAL_VERSION)
		return HEAL_UNKNOWN_VERSION;
	if (length < sizeof(*query))
		return HEAL_MALFORMED;
	count = get32(query->count);
	if (count > HEAL_KEYS_MAX || length != sizeof(*query) + count * sizeof(struct wire_key) ||
	    (query->verb != HEAL_FIND &&
	     (query->verb != HEAL_LIST || count != 2 || query->tree > TREE_HISTORY)))
		return HEAL_MALFORMED;
	segfs_info(fs, &info);
	return memcmp(query->uuid, info.uuid, sizeof(info.uuid)) ? HEAL_STRANGER : HEAL_ANSWERED;
}

ssize_t segfs_heal_answer(struct segfs *fs, const void *query, size_t length, void *answer,
                          size_t room)
{
	struct answering answering = {
		.query = query, .head = answer, .length = sizeof(struct wire_answer)};
	struct wire_answer *head = answer;
	struct engine *engine = &fs->engine;
	const struct wire_key *keys;
	int rc;

	if (room < SEGFS_HEAL_MAX)
		return -EINVAL;
	*head = (struct wire_answer){.version = put32(HEAL_VERSION),
	                             .status = (uint8_t)judge(fs, query, length)};
	if (head->status)
		return sizeof(*head);
	keys = (const struct wire_key *)(answering.query + 1);
	op_enter(&answering.op, engine, SEGFS_NOW);
	head->tid = put64(engine_tid(engine));
	rc = answering.query->verb == HEAL_FIND ? find(&answering, keys) : list(&answering, keys);
	head->count = put32(answering.count);
	head->traits = (engine->has_transients ? HEAL_HAS_TRANSIENTS : 0) |
	               (engine->has_losses ? HEAL_HAS_LOSSES : 0);
	op_leave(&answering.op, 0);
	payload_free(&answering.payload);
	vec_free(&answering.ranges);
	return rc ? rc : (ssize_t)answering.length;
}
