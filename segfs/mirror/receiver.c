/* Checks that each frame comes in its turn, and begins and ends deltas. */
#include "segfs/mirror/receiver.h"

#include "segfs/base/env.h"
#include "segfs/object/replica.h"
#include "segfs/object/settings.h"
#include "segfs/object/transient.h"

/* A crash costs the transfer at most this much. */
#define MARK_BYTES (4 * MIB)
/* One delta may bring this share of the slave's size in history. */
#define ROOM_SHARE 16

int segfs_receiver_new(struct segfs *fs, const struct segfs_receiver_options *options,
                       struct segfs_receiver **receiver, struct segfs_error *err)
{
	struct segfs_receiver *made = calloc(1, sizeof(*made));
	struct engine *engine = &fs->engine;
	uint8_t *plain = malloc(PAYLOAD_MAX);
	int rc = made && plain ? 0 : error_sys(err, -ENOMEM, "cannot receive");

	*receiver = NULL;
	pthread_mutex_lock(&engine->lock);
	if (!rc && (engine->read_only || engine->vol.failed || engine->pending))
		rc = error_sys(err, -EROFS, "cannot receive");
	else if (!rc && engine->has_receiver)
		rc = error_set(err, -EBUSY, "it is receiving already");
	engine->has_receiver |= !rc;
	pthread_mutex_unlock(&engine->lock);
	if (rc) {
		free(plain);
		free(made);
		return rc;
	}
	*made = (struct segfs_receiver){.fs = fs,
	                                .engine = engine,
	                                .options = *options,
	                                .purges_due = true,
	                                .plain = plain};
	*receiver = made;
	return 0;
}

static int store_stage(struct segfs_receiver *receiver, struct op *op)
{
	struct replica replica = receiver->engine->replica;
	int rc;

	if (!receiver->unmarked)
		return 0;
	replica.staged_tid = receiver->stage.tid;
	replica.staged = receiver->stage.key;
	rc = replica_store(op, &replica);
	if (!rc)
		receiver->unmarked = 0;
	return rc;
}

void segfs_receiver_free(struct segfs_receiver *receiver)
{
	struct op op;

	if (!receiver)
		return;
	op_enter(&op, receiver->engine, SEGFS_NOW);
	/* If this fails, more is sent again. */
	store_stage(receiver, &op);
	receiver->engine->has_receiver = false;
	op_leave(&op, 0);
	map_free(&receiver->listed);
	vec_free(&receiver->items);
	vec_free(&receiver->touched);
	free(receiver->plain);
	free(receiver);
}

void segfs_receiver_request(struct segfs_receiver *receiver, uint8_t request[SEGFS_REQUEST_SIZE])
{
	struct engine *engine = receiver->engine;
	const struct replica *replica = &engine->replica;
	struct wire_request wire;

	pthread_mutex_lock(&engine->lock);
	wire = (struct wire_request){
		.since = put64(replica->refill ? 0 : replica->shown),
		.staged_tid = put64(replica->staged_tid),
		.staged = key_to_wire(replica->staged),
		.room = put64(replica->refill ? 0 : volume_size(&engine->vol) / ROOM_SHARE),
	};
	pthread_mutex_unlock(&engine->lock);
	memcpy(request, &wire, sizeof(wire));
	receiver->asks = true;
}

bool segfs_receiver_is_level(const struct segfs_receiver *receiver)
{
	return receiver->level;
}

static int put_flag(struct op *op, uint64_t key)
{
	return change_put(
		op, NULL,
		(struct record){.object = OBJECT_SHARED, .key = key, .type = RECORD_SHARED}, NULL,
		0);
}

static int open_delta(struct op *op, const struct replica *replica, uint64_t flags)
{
	struct engine *engine = op->engine;
	int rc = change_begin(op);

	if (!rc)
		rc = replica_put(op, replica);
	if (!rc && (flags & BEGIN_LOSSES) && !engine->has_losses)
		rc = put_flag(op, SHARED_LOSSES);
	if (!rc && (flags & BEGIN_TRANSIENTS) && !engine->has_transients)
		rc = put_flag(op, SHARED_TRANSIENTS);
	if (!rc)
		rc = change_commit(op, PURPOSE_DELETE);
	if (rc)
		return rc;
	replica_set(engine, replica);
	engine->has_losses |= (flags & BEGIN_LOSSES) != 0;
	engine->has_transients |= (flags & BEGIN_TRANSIENTS) != 0;
	return 0;
}

/* Whether the slave has the keys below `bound` up to `tid`. */
static bool has_reached(const struct replica *replica, uint64_t tid, struct key bound)
{
	return tid <= replica->shown ||
	       (tid <= replica->staged_tid && !key_is_below(replica->staged, bound));
}

static int take_begin(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	const struct wire_begin *wire = frame_take(parser, sizeof(*wire));
	struct engine *engine = receiver->engine;
	struct replica replica = engine->replica;
	uint64_t since = wire ? get64(wire->since) : 0, to = wire ? get64(wire->to) : 0;
	int rc = 0;

	if (!wire || parser->left || since > to || to < engine->first_tid ||
	    to >= STREAM_TID_LIMIT || get64(wire->staged_tid) > to ||
	    get64(wire->next_object) > COUNTER_LIMIT ||
	    get64(wire->flags) > (BEGIN_LOSSES | BEGIN_TRANSIENTS))
		return bad_stream(receiver->err, "the start of a delta makes no sense");
	if (!has_reached(&replica, since, KEY_END) ||
	    !has_reached(&replica, get64(wire->staged_tid), key_from_wire(&wire->staged)))
		return error_set(receiver->err, -ERANGE,
		                 "the stream starts after TID " TID_FORMAT
		                 ", but this volume has only up to " TID_FORMAT,
		                 max64(since, get64(wire->staged_tid)), replica.shown);
	/* Later TIDs would show files with parts missing. */
	if (replica.refill && since && to > replica.shown)
		return error_set(
			receiver->err, receiver->asks ? -ESTALE : -ERANGE,
			"having discarded changes, this volume needs all to be sent again; "
			"use replicate follow, or send without --since");
	receiver->passing =
		to < replica.shown || (to == replica.shown && (!replica.refill || since));
	receiver->had = max64(replica.high, replica.shown);
	receiver->to = to;
	receiver->next_object = get64(wire->next_object);
	receiver->next = (struct key){0};
	receiver->done = 0;
	receiver->stage = (struct stage){replica.staged_tid, replica.staged};
	map_free(&receiver->listed);
	replica.high = max64(replica.high, to);
	if (!receiver->passing) {
		engine->log.head.next_object =
			max64(engine->log.head.next_object, receiver->next_object);
		PERSIST(rc, open_delta(op, &replica, get64(wire->flags)));
	}
	receiver->in_delta = !rc;
	return rc;
}

/* With the user's leave, all is sent again, and the records that are missing are filled in. */
static int lack_records(struct segfs_receiver *receiver, struct op *op)
{
	struct replica replica = receiver->engine->replica;
	int rc;

	if (!receiver->options.discard)
		return error_set(receiver->err, -EEXIST,
		                 "the source has records from before TID " TID_FORMAT
		                 " that this volume lacks",
		                 replica.shown + 1);
	replica.refill = replica.incomplete = true;
	replica.staged_tid = 0;
	replica.staged = (struct key){0};
	receiver->unmarked = 0;
	replica_stop_senders(receiver->engine);
	rc = replica_store(op, &replica);
	return rc ? rc
	          : error_set(receiver->err, -ESTALE,
	                      "this volume lacks records, so all has to be sent again");
}

static int take_frame_of_records(struct segfs_receiver *receiver, struct op *op, size_t length)
{
	int rc = receiver->unmarked >= MARK_BYTES ? store_stage(receiver, op) : 0;

	if (!rc)
		rc = take_records(receiver, op);
	if (rc)
		return rc == -ENODATA ? lack_records(receiver, op) : rc;
	receiver->next = receiver->bound;
	stage_advance(&receiver->stage, receiver->to, receiver->bound);
	receiver->unmarked += length;
	return 0;
}

static int show(struct segfs_receiver *receiver, struct op *op, const struct wire_end *end)
{
	struct engine *engine = receiver->engine;
	uint64_t flags = get64(end->flags);
	struct replica replica = engine->replica;
	uint64_t forgotten = replica.incomplete ? receiver->to : get64(end->forgotten);
	int rc;

	replica.shown = receiver->to;
	replica.staged_tid = 0;
	replica.staged = (struct key){0};
	replica.refill = false;
	replica.incomplete =
		!(flags & END_WHOLE) ||
		(is_outrun(receiver) && (engine->has_transients || engine->purged.count));
	rc = replica_store(op, &replica);
	if (rc)
		return rc;
	receiver->unmarked = 0;
	/* A slave of this one may have what this one has never had, or lack what it lacked. */
	engine->erased_tid = max64(engine->erased_tid, min64(forgotten, replica.shown));
	/* The history up to here can now be given up, if space is short. */
	engine->user_changes++;
	/* What this fails to erase stays as history, until that is pruned. */
	transients_settle(op);
	return 0;
}

static int take_end(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	const struct wire_end *wire = frame_take(parser, sizeof(*wire));
	struct engine *engine = receiver->engine;
	uint64_t flags = wire ? get64(wire->flags) : 0;
	/* An earlier source had pruned it, and so may have left out some of what it sees. */
	bool inexact = !receiver->passing && gaps_find(&engine->gaps, receiver->to);
	int rc = 0;

	if (!wire || parser->left || flags > (END_WHOLE | END_LEVEL | END_LISTED) ||
	    (!receiver->passing && key_is_below(receiver->next, KEY_END)))
		return bad_stream(receiver->err, "a delta ends too soon");
	if (!receiver->passing && (flags & END_LISTED) && engine->follow_deletions)
		rc = follow_snapshots(receiver, op, get64(wire->horizon));
	if (!rc && !receiver->passing)
		rc = inexact ? store_stage(receiver, op) : show(receiver, op, wire);
	receiver->in_delta = rc != 0;
	receiver->level = !rc && !inexact && (flags & END_LEVEL);
	return rc;
}

static int take_start(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	uint64_t rewinds = receiver->engine->rewinds;
	int rc = store_stage(receiver, op);

	if (rc || parser->type == FRAME_BEGIN)
		return rc ? rc : take_begin(receiver, op, parser);
	receiver->in_delta = false;
	rc = take_greeting(receiver, op, parser);
	if (!rc && receiver->greeted && rewinds != receiver->engine->rewinds)
		return error_set(receiver->err, -ESTALE, "the source's history has changed");
	/* Nothing says what an earlier stream has left unfinished. */
	if (!rc && !receiver->greeted &&
	    (rewinds != receiver->engine->rewinds || engine_is_midway(receiver->engine)))
		rc = vec_push(&receiver->touched, 0);
	receiver->greeted |= !rc;
	return rc;
}

static int dispatch(struct segfs_receiver *receiver, struct op *op, struct parser *parser,
                    size_t length)
{
	if (parser->type == FRAME_GREETING || parser->type == FRAME_BEGIN)
		return take_start(receiver, op, parser);
	if (parser->type == FRAME_END)
		return take_end(receiver, op, parser);
	if (receiver->passing)
		return 0;
	if (parser->type == FRAME_RECORDS)
		return take_frame_of_records(receiver, op, length);
	if (parser->type == FRAME_SNAPSHOTS)
		return take_snapshots(receiver, op, parser);
	return parser->type == FRAME_GAPS ? take_gaps(receiver, op, parser)
	                                  : take_purges(receiver, op, parser);
}

/* Without the lock. If the bytes cannot be erased now, the next stream tries again. */
static void carry_out_purges(struct segfs_receiver *receiver)
{
	const struct segfs_receiver_options *options = &receiver->options;
	struct engine *engine = receiver->engine;
	struct segfs_purge_result result;
	char text[128];
	struct tidy tidy;
	uint64_t shown;
	int rc = 0;

	pthread_mutex_lock(&engine->lock);
	if (engine->follow_deletions && receiver->purges_due) {
		receiver->purges_due = engine->purged_tid > engine->replica.shown;
		tidy_begin(&tidy, &receiver->fs->cleaner, NULL);
		rc = tidy_end(&tidy, follow_purges(&tidy.op));
	}
	shown = engine_tid(engine);
	pthread_mutex_unlock(&engine->lock);
	if (rc > 0) {
		/* A mount may have cached what is gone now. */
		if (options->touched)
			options->touched(options->context, 0);
		if (options->shown)
			options->shown(options->context, shown);
		rc = segfs_purge(receiver->fs, NULL, 0, NULL, &result);
	}
	if (rc)
		env_report(&engine->vol.env,
		           "what the source has purged is not yet erased here: %s",
		           strerror_r(-rc, text, sizeof(text)));
}

static int apply(struct segfs_receiver *receiver, struct parser *parser, size_t length)
{
	const struct segfs_receiver_options *options = &receiver->options;
	uint64_t before, after;
	struct op op;
	int rc;

	op_enter(&op, receiver->engine, SEGFS_NOW);
	op.mirroring = true;
	before = engine_tid(receiver->engine);
	rc = dispatch(receiver, &op, parser, length);
	after = engine_tid(receiver->engine);
	op_leave(&op, rc);
	for (size_t i = 0; options->touched && i < receiver->touched.count; i++)
		options->touched(options->context, receiver->touched.at[i]);
	receiver->touched.count = 0;
	if (options->touched && after < before)
		options->touched(options->context, 0);
	if (options->shown &&
	    (after != before || (!rc && parser->type == FRAME_END && !receiver->passing)))
		options->shown(options->context, after);
	if (!rc && receiver->level)
		carry_out_purges(receiver);
	return rc;
}

int segfs_receiver_take(struct segfs_receiver *receiver, const void *frame, size_t length,
                        struct segfs_error *err)
{
	struct segfs_error why = {0};
	struct parser parser;
	int rc = frame_open(frame, length, receiver->sum, &parser, &why);

	receiver->err = &why;
	receiver->level = false;
	if (!rc && parser.type != FRAME_GREETING &&
	    !(parser.type == FRAME_BEGIN ? receiver->greeted : receiver->in_delta))
		rc = bad_stream(&why, "a frame is out of order");
	if (!rc && parser.type == FRAME_RECORDS && !receiver->passing)
		rc = admit_records(receiver, &parser);
	if (!rc)
		rc = apply(receiver, &parser, length);
	admit_clear(receiver);
	receiver->err = NULL;
	if (!rc)
		receiver->sum = parser.sum;
	else if (why.message[0])
		error_format(err, "%s", why.message);
	else if (rc == -EIO || rc == -EUCLEAN)
		error_format(err, "this volume is damaged or failing; run segfs scrub");
	else
		error_sys(err, rc, "cannot receive");
	return rc;
}
