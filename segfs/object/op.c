#include "segfs/object/op.h"

int op_enter(struct op *op, struct engine *engine, uint64_t at)
{
	pthread_mutex_lock(&engine->lock);
	return op_begin(op, engine, at);
}

int op_begin(struct op *op, struct engine *engine, uint64_t at)
{
	*op = (struct op){.engine = engine, .at = at, .erasures = engine->erasures};
	op->inside = engine->compound.open && pthread_equal(engine->compound.owner, pthread_self());
	LIST_INSERT_HEAD(&engine->ops, op, link);
	return engine_has_tid(engine, at) ? RETRY : -ERANGE;
}

void op_end(struct op *op)
{
	op_unclaim(op);
	op_move_on(op);
	LIST_REMOVE(op, link);
	for (size_t i = 0; i < OP_PAYLOADS; i++)
		payload_free(&op->payloads[i]);
	free(op->bytes);
}

int op_leave(struct op *op, int rc)
{
	op_end(op);
	pthread_mutex_unlock(&op->engine->lock);
	return rc;
}

void op_move_on(struct op *op)
{
	cache_trim(&op->engine->index.cache, &op->pins);
}

void op_freeze(struct op *op)
{
	/* No other thread can change what it sees. */
	if (op->inside)
		return;
	op->frozen |= op->at == SEGFS_NOW;
	if (op->at == SEGFS_NOW)
		op->at = engine_tid(op->engine);
}

/* The newest TID is the present, which needs no look at history. */
static uint64_t moment(const struct op *op, uint64_t object)
{
	const struct engine *engine = op->engine;

	if (!object_is_of_tree(object))
		return SEGFS_NOW;
	/* Without its index, a reader may meet stamps that a writer has made since. */
	if (engine->replica.slave)
		return op->at >= engine->replica.shown && !engine_is_midway(engine) &&
		                       !engine->index.fault
		               ? SEGFS_NOW
		               : min64(op->at, engine->replica.shown);
	if (engine->pending && op->at == SEGFS_NOW)
		return op->inside || engine->sole == op ? SEGFS_NOW : engine_tid(engine);
	return op->at == engine->log.head.tid ? SEGFS_NOW : op->at;
}

bool op_omits(const struct op *op, const struct record *record)
{
	uint64_t ino = record->type == RECORD_ENTRY ? record->span : record->object;

	if (op->at == SEGFS_NOW || op->frozen ||
	    (record->type != RECORD_ENTRY && record->type != RECORD_INODE))
		return false;
	return (record->flags & RECORD_TRANSIENT) || engine_purges(op->engine, ino, op->at);
}

/* Whether to believe the name or inode that was found, or with NULL that there is none. */
static int believe(struct op *op, uint64_t object, const struct record *found)
{
	record_list losses = {0};
	int rc = 0;

	/* A repair leaves the present whole. */
	if (op->engine->has_losses && moment(op, object) != SEGFS_NOW)
		rc = op_collect(op, object, KEY_LOST_NAMES, KEY_LOST_NAMES, SIZE_MAX, &losses);
	for (size_t i = 0; !rc && i < losses.count; i++)
		if (!found || found->create <= (found->key == KEY_INODE ? min64(losses.at[i].create,
		                                                                losses.at[i].span)
		                                                        : losses.at[i].span))
			rc = -EIO;
	vec_free(&losses);
	return rc || found ? rc : -ENOENT;
}

int op_get(struct op *op, uint64_t object, uint64_t key, struct entry *entry)
{
	int rc = index_get(&op->engine->index, &op->pins, moment(op, object), object, key, entry);

	if (key != KEY_INODE || (rc && rc != -ENOENT))
		return rc;
	/* What has no history cannot be held still, so it is read as it goes on changing. */
	if (op->frozen && op->at != SEGFS_NOW &&
	    (engine_purges(op->engine, object, op->at) ||
	     (rc ? op->engine->has_transients : entry->record.flags & RECORD_TRANSIENT))) {
		op->at = SEGFS_NOW;
		return op_get(op, object, key, entry);
	}
	if (!rc && op_omits(op, &entry->record))
		return -ENOENT;
	return believe(op, object, rc ? NULL : &entry->record);
}

int op_next(struct op *op, uint64_t object, uint64_t *from, uint64_t to, struct entry *entry)
{
	while (*from <= to) {
		int rc = index_step(&op->engine->index, &op->pins, moment(op, object), object,
		                    *from, to, entry);

		if (rc == -ENOENT)
			break;
		if (rc < 0)
			return rc;
		*from = entry->record.key;
		if (rc && !op_omits(op, &entry->record))
			return believe(op, object, &entry->record);
		if (*from == to)
			break;
		++*from;
	}
	return believe(op, object, NULL);
}

int op_next_key(struct op *op, uint64_t object, uint64_t from, uint64_t to, uint64_t *key)
{
	struct entry entry;
	int rc = index_step(&op->engine->index, &op->pins, moment(op, object), object, from, to,
	                    &entry);

	if (rc < 0)
		return rc;
	*key = entry.record.key;
	return 0;
}

int op_collect(struct op *op, uint64_t object, uint64_t from, uint64_t to, size_t max,
               record_list *out)
{
	return index_collect(&op->engine->index, &op->pins, moment(op, object), object, from, to,
	                     max, out);
}

/* An index that keeps pointing into a segment that has gone is damaged. */
int op_after_read(struct op *op, int rc)
{
	uint64_t round = op->engine->index.round, erasures = op->engine->erasures;

	if (rc == -EIO && op->erasures != erasures) {
		op->erasures = erasures;
		return RETRY;
	}
	if (rc != -ESTALE)
		return rc;
	rc = op->round == round ? -EIO : RETRY;
	op->round = round;
	return rc;
}

int op_fetch(struct op *op, const struct entry *entry, const uint8_t **data, size_t *length)
{
	struct engine *engine = op->engine;
	const struct record record = entry->record;
	int rc;

	*length = payload_size(&record);
	*data = entry->data;
	if (*length > PAYLOAD_MAX || !entry->data_length || record.codec != SEGFS_CODEC_NONE)
		return -EIO;
	if (*length <= entry->data_length)
		return 0;
	*data = op->bytes;
	if (op->bytes && op->fetched.object == record.object && op->fetched.key == record.key &&
	    op->fetched.create == record.create)
		return 0;
	rc = log_make_readable(&engine->log, &record);
	if (rc)
		return rc;
	free(op->bytes);
	op->bytes = malloc(*length);
	if (!op->bytes)
		return -ENOMEM;
	pthread_mutex_unlock(&engine->lock);
	rc = payload_read(&engine->vol, &record, op->bytes, *length, 0);
	pthread_mutex_lock(&engine->lock);
	op->fetched = rc ? (struct record){0} : record;
	return rc ? op_after_read(op, rc) : RETRY;
}

int op_await(struct op *op, uint64_t ino)
{
	struct engine *engine = op->engine;

	if (op->claim == ino || !map_find(&engine->claimed, ino))
		return 0;
	pthread_cond_wait(&engine->unclaimed, &engine->lock);
	return RETRY;
}

int op_claim(struct op *op, uint64_t ino)
{
	if (!map_add(&op->engine->claimed, ino))
		return -ENOMEM;
	op->claim = ino;
	return 0;
}

void op_await_all(struct op *op)
{
	struct engine *engine = op->engine;

	while ((engine->sole && engine->sole != op) || (engine->compound.open && !op->inside))
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
}

/* Those that have claimed a file go on meanwhile, since they count on what they have read. */
void op_claim_all(struct op *op)
{
	struct engine *engine = op->engine;

	op_await_all(op);
	engine->sole = op;
	while (engine->claimed.count)
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
}

void op_claim_tidying(struct op *op)
{
	struct engine *engine = op->engine;

	while (engine->tidying && !op->tidying)
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
	engine->tidying = op->tidying = true;
}

void op_unclaim(struct op *op)
{
	struct engine *engine = op->engine;

	if (op->claim)
		map_remove(&engine->claimed, op->claim);
	if (op->tidying)
		engine->tidying = false;
	if (op->claim || op->tidying || engine->sole == op)
		pthread_cond_broadcast(&engine->unclaimed);
	if (engine->sole == op)
		engine->sole = NULL;
	op->claim = 0;
	op->tidying = false;
}
