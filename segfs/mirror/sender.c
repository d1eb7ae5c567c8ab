/* Decides which frame comes next. */
#include "segfs/mirror/sender.h"

#include <time.h>

#include "segfs/fs/fs.h"
#include "segfs/object/transient.h"

/* With no slave to ask, a delta has this share of the source's size in history at most. */
#define ONE_WAY_SHARE 32

/* What a writer that died left in the host's cache may not be on the medium yet. */
static void flush_for_reader(struct engine *engine)
{
	struct segfs_device *dev;

	/* A medium that is read-only may refuse, and has nothing to lose. */
	for (size_t i = 0; (dev = segfs_devices_get(engine->vol.named, i)); i++)
		dev->flush(dev);
}

int segfs_sender_new(struct segfs *fs, struct segfs_sender **sender, struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct segfs_sender *made;
	int rc = 0;

	*sender = NULL;
	if (engine->index.fault || engine->vol.identity.missing)
		return error_set(err, -EOPNOTSUPP, "sending needs the index and every device");
	if (engine->read_only)
		flush_for_reader(engine);
	made = calloc(1, sizeof(*made));
	if (!made || !(made->frame.bytes = malloc(SEGFS_FRAME_MAX))) {
		free(made);
		return error_sys(err, -ENOMEM, "cannot send");
	}
	made->engine = engine;
	pthread_mutex_lock(&engine->lock);
	LIST_INSERT_HEAD(&engine->watches, &made->watch, link);
	/* A refill adds records at TIDs that it has shown, which no later delta would pass on. */
	if (!engine_tid(engine) || engine->replica.rewinding || engine->replica.refill)
		rc = error_set(err, -EAGAIN, "this slave has no whole transaction to send yet");
	pthread_mutex_unlock(&engine->lock);
	if (rc)
		segfs_sender_free(made);
	else
		*sender = made;
	return rc;
}

void segfs_sender_free(struct segfs_sender *sender)
{
	struct op op;

	if (!sender)
		return;
	op_enter(&op, sender->engine, SEGFS_NOW);
	LIST_REMOVE(&sender->watch, link);
	/* What this fails to erase stays as history, until that is pruned. */
	op_leave(&op, transients_settle(&op));
	vec_free(&sender->gaps);
	vec_free(&sender->cuts);
	vec_free(&sender->picks);
	vec_free(&sender->small);
	free(sender->frame.bytes);
	free(sender);
}

static int start_at(struct segfs_sender *sender, uint64_t since, struct stage stage, uint64_t room,
                    struct segfs_error *err)
{
	if (sender->asked || since >= TID_LIMIT || stage.tid >= TID_LIMIT ||
	    (stage.tid && stage.tid < since))
		return error_set(err, -EBADMSG, "the slave's request makes no sense");
	pthread_mutex_lock(&sender->engine->lock);
	sender->asked = true;
	sender->watch.since = since;
	sender->reached = stage.tid ? stage : (struct stage){0};
	sender->room = room ? max64(room, MIB) : 0;
	pthread_mutex_unlock(&sender->engine->lock);
	return 0;
}

int segfs_sender_ask(struct segfs_sender *sender, const uint8_t request[SEGFS_REQUEST_SIZE],
                     struct segfs_error *err)
{
	const struct wire_request *wire = (const struct wire_request *)request;

	return start_at(sender, get64(wire->since),
	                (struct stage){get64(wire->staged_tid), key_from_wire(&wire->staged)},
	                get64(wire->room), err);
}

int segfs_sender_since(struct segfs_sender *sender, uint64_t since, struct segfs_error *err)
{
	struct engine *engine = sender->engine;
	uint64_t newest, size;

	pthread_mutex_lock(&engine->lock);
	newest = engine_tid(engine);
	size = volume_size(&engine->vol);
	pthread_mutex_unlock(&engine->lock);
	if (since > newest)
		return error_set(err, -ERANGE,
		                 "no transaction " TID_FORMAT "; the newest is " TID_FORMAT, since,
		                 newest);
	sender->one_way = true;
	return start_at(sender, since, (struct stage){0}, size / ONE_WAY_SHARE, err);
}

static int greet(struct segfs_sender *sender, struct op *op)
{
	struct engine *engine = sender->engine;
	const struct identity *identity = &engine->vol.identity;
	struct wire_greeting wire = {.version = put32(STREAM_VERSION),
	                             .codec = put32((uint32_t)engine->codec),
	                             .hash_seed = put64(identity->hash_seed),
	                             .first_tid = put64(engine->first_tid),
	                             .segment_size = put64(identity->segment_size),
	                             .total_bytes = put64(volume_size(&engine->vol))};
	epoch_list epochs = {0};
	int rc;

	do {
		sender->epoch_changes = engine->epoch_changes;
		rc = lineage_load(op, &epochs);
	} while (!rc && sender->epoch_changes != engine->epoch_changes);
	memcpy(wire.magic, STREAM_MAGIC, sizeof(wire.magic));
	memcpy(wire.family, identity->family, sizeof(wire.family));
	memcpy(wire.label, identity->label, SEGFS_LABEL_MAX);
	wire.tid = put64(engine->replica.slave ? engine_tid(engine) : engine_durable_tid(engine));
	wire.omitted = put64(excess(epochs.count, GREETING_EPOCHS_MAX));
	frame_start(&sender->frame, FRAME_GREETING);
	frame_add(&sender->frame, &wire, sizeof(wire));
	for (size_t i = get64(wire.omitted); i < epochs.count; i++) {
		const struct wire_epoch epoch = {put64(epochs.at[i].start),
		                                 put64(epochs.at[i].fork), put64(epochs.at[i].id)};

		frame_add(&sender->frame, &epoch, sizeof(epoch));
	}
	vec_free(&epochs);
	sender->greeted = true;
	sender->delta_due = true;
	return rc ? rc : 1;
}

/* The newest TID that is durable; which is first made a later one, if it is no use. */
static int find_horizon(struct engine *engine, uint64_t *horizon)
{
	int rc = 0;

	*horizon = engine_durable_tid(engine);
	if (!engine->read_only && *horizon < engine_tid(engine) &&
	    (engine->replica.slave || !engine_has_tid(engine, *horizon) ||
	     sender_forgetting(engine) > *horizon)) {
		uint64_t shown = engine_tid(engine);

		rc = log_sync(&engine->log);
		*horizon = max64(shown, engine_durable_tid(engine));
	}
	return rc;
}

static void put_begin(struct segfs_sender *sender)
{
	const struct engine *engine = sender->engine;
	const struct wire_begin wire = {
		.since = put64(min64(sender->watch.since, sender->watch.to)),
		.to = put64(sender->watch.to),
		.staged_tid = put64(sender->had.tid),
		.staged = key_to_wire(sender->had.key),
		.next_object = put64(engine->log.head.next_object),
		.flags = put64((engine->has_losses ? BEGIN_LOSSES : 0U) |
	                       (engine->has_transients ? BEGIN_TRANSIENTS : 0U)),
	};

	frame_start(&sender->frame, FRAME_BEGIN);
	frame_add(&sender->frame, &wire, sizeof(wire));
}

/* Even with nothing new a delta follows a greeting, so that the slave learns that it is level. */
static int begin_delta(struct segfs_sender *sender, struct op *op)
{
	struct engine *engine = sender->engine;
	uint64_t to;
	int rc = find_horizon(engine, &sender->horizon);

	if (rc)
		return rc;
	/* A slave that is ahead gets no delta, and must still hear that the history has forked. */
	if (sender->epoch_changes != engine->epoch_changes)
		return greet(sender, op);
	if (!sender->delta_due && sender->horizon <= sender->watch.since)
		return 0;
	if (sender->reached.tid > sender->horizon)
		sender->reached = (struct stage){0};
	to = sender->horizon;
	rc = slice_delta(sender, op, &to);
	if (rc)
		return rc;
	sender->watch.to = to;
	sender->had = sender->reached;
	sender->forgetting = sender_forgetting(engine);
	sender->next = (struct key){0};
	sender->gaps.count = 0;
	sender->next_gap = sender->next_snapshot = 0;
	sender->listed = false;
	sender->phase = to > sender->watch.since ? PHASE_RECORDS : PHASE_END;
	put_begin(sender);
	return 1;
}

static int end_delta(struct segfs_sender *sender, struct op *op)
{
	struct engine *engine = sender->engine;
	uint64_t to = sender->watch.to;
	bool whole = sender_forgetting(engine) <= to && !engine->replica.incomplete;
	/* On a master, the next delta will bring what this one lacks. */
	bool level = to == sender->horizon && (whole || engine->replica.slave || engine->read_only);
	const struct wire_end wire = {put64(sender->horizon),
	                              put64((whole ? END_WHOLE : 0U) | (level ? END_LEVEL : 0U) |
	                                    (sender->listed ? END_LISTED : 0U)),
	                              put64(sender_forgetting(engine))};

	frame_start(&sender->frame, FRAME_END);
	frame_add(&sender->frame, &wire, sizeof(wire));
	if (to > sender->watch.since) {
		sender->watch.since = to;
		sender->forgotten = sender->forgetting;
		sender->reached = (struct stage){0};
	}
	if (sender->listed)
		sender->snapshots_tid = to;
	sender->phase = PHASE_BETWEEN;
	sender->delta_due = false;
	sender->finished = sender->one_way && level;
	transients_settle(op);
	return 1;
}

/* 1 with a frame, 0 if there is none for now, and RETRY to be called again. */
static int step(struct segfs_sender *sender, struct op *op, struct segfs_error *err)
{
	int rc;

	if (sender->watch.stale)
		return error_set(err, -ESTALE, "the source has discarded part of its history");
	if (!sender->greeted)
		return greet(sender, op);
	if (!sender->asked || sender->finished)
		return 0;
	if (sender->phase == PHASE_RECORDS && !engine_has_tid(sender->engine, sender->watch.to))
		sender->phase = PHASE_BETWEEN;
	if (sender->phase == PHASE_BETWEEN)
		return begin_delta(sender, op);
	if (sender->phase == PHASE_END)
		return end_delta(sender, op);
	if (sender->phase == PHASE_SNAPSHOTS)
		rc = send_snapshots(sender, op);
	else if (sender_has_news(sender))
		rc = send_news(sender, op);
	else
		rc = send_records(sender, op, err);
	return rc ? rc : RETRY;
}

ssize_t segfs_sender_next(struct segfs_sender *sender, const void **frame, struct segfs_error *err)
{
	struct segfs_error why = {0};
	struct op op;
	int rc;

	op_enter(&op, sender->engine, SEGFS_NOW);
	PERSIST(rc, step(sender, &op, &why));
	if (rc > 0 && sender->watch.stale)
		rc = step(sender, &op, &why);
	op_leave(&op, rc);
	*frame = sender->frame.bytes;
	if (rc >= 0)
		return rc ? frame_seal(&sender->frame) : 0;
	if (why.message[0])
		return error_set(err, rc, "%s", why.message);
	return rc == -EIO ? error_set(err, rc,
	                              "the source is damaged or failing; run segfs scrub on it")
	                  : error_sys(err, rc, "cannot send");
}

static bool has_more(struct segfs_sender *sender)
{
	struct engine *engine = sender->engine;
	uint64_t newest = engine->replica.slave ? engine_tid(engine) : engine_durable_tid(engine);

	return !sender->greeted || sender->watch.stale ||
	       (sender->asked && !sender->finished &&
	        (sender->phase != PHASE_BETWEEN || sender->delta_due ||
	         sender->epoch_changes != engine->epoch_changes || newest > sender->watch.since));
}

void segfs_sender_wait(struct segfs_sender *sender, unsigned ms)
{
	struct engine *engine = sender->engine;
	struct timespec due;
	uint64_t nsec;

	clock_gettime(CLOCK_MONOTONIC, &due);
	nsec = (uint64_t)due.tv_nsec + ms * (NSEC_PER_SEC / 1000);
	due = (struct timespec){due.tv_sec + (time_t)(nsec / NSEC_PER_SEC),
	                        (long)(nsec % NSEC_PER_SEC)};
	pthread_mutex_lock(&engine->lock);
	while (!sender->woken && !has_more(sender) &&
	       !pthread_cond_clockwait(&engine->log.progress, &engine->lock, CLOCK_MONOTONIC, &due))
		continue;
	sender->woken = false;
	pthread_mutex_unlock(&engine->lock);
}

void segfs_sender_wake(struct segfs_sender *sender)
{
	pthread_mutex_lock(&sender->engine->lock);
	sender->woken = true;
	pthread_cond_broadcast(&sender->engine->log.progress);
	pthread_mutex_unlock(&sender->engine->lock);
}

uint64_t segfs_sender_tid(const struct segfs_sender *sender)
{
	return sender->watch.since;
}
