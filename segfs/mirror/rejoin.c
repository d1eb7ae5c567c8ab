/* Takes a greeting: finds where this volume's history parts from the source's, and goes back there.
 */
#include "segfs/mirror/receiver.h"
#include "segfs/mirror/rewind.h"

#define EPOCHS_AT_A_TIME 128

static int read_epochs(struct segfs_receiver *receiver, struct parser *parser, epoch_list *epochs)
{
	const struct wire_epoch *wire;
	uint64_t previous = 0;

	while ((wire = frame_take(parser, sizeof(*wire)))) {
		const struct epoch epoch = {get64(wire->start), get64(wire->fork), get64(wire->id)};

		if (epoch.start <= previous || epoch.start >= STREAM_TID_LIMIT ||
		    epoch.fork >= epoch.start)
			return bad_stream(receiver->err, "its epochs are out of order");
		if (vec_push(epochs, epoch))
			return -ENOMEM;
		previous = epoch.start;
	}
	return 0;
}

/* 1 if going back to the fork would lose a change, a purge or a snapshot. */
static int would_lose(struct op *op, uint64_t fork)
{
	uint64_t newest = engine_tid(op->engine);
	int rc = 0;

	if (min64(max64(op->engine->index.totals.changed, excess(op->engine->purged_tid, 1)),
	          newest) > fork)
		return 1;
	for (uint64_t key = 0; !rc && fork < newest; key++) {
		struct entry entry;

		PERSIST(rc, op_next(op, OBJECT_SNAPSHOTS, &key, KEY_CONTENT_LAST, &entry));
		if (!rc && entry.record.span > fork && entry.record.span <= newest)
			return 1;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int go_back(struct segfs_receiver *receiver, struct op *op, const struct parting *parting,
                   uint64_t their_tid)
{
	struct engine *engine = receiver->engine;
	const struct replica *replica = &engine->replica;
	bool superseded = parting->their_next < parting->theirs.count;
	uint64_t fork =
		replica->slave || superseded ? parting->fork : min64(parting->fork, their_tid);
	int rc = receiver->options.discard ? 0 : would_lose(op, fork);

	if (rc < 0)
		return rc;
	if (!replica->slave && !superseded && !receiver->options.discard)
		return error_set(receiver->err, -EPERM,
		                 "this volume is a master, and the source has not been promoted");
	if (rc)
		return error_set(receiver->err, -EEXIST,
		                 "this volume has changes after the fork at TID " TID_FORMAT
		                 " that the source lacks",
		                 fork);
	if (replica->slave && fork >= max64(replica->shown, replica->high))
		return 0;
	return rewind_to(receiver->fs, min64(fork, engine_tid(engine)));
}

static int add_epochs(struct op *op, const epoch_list *epochs, size_t first)
{
	int rc = change_begin(op);

	for (size_t i = first; !rc && i < min64(epochs->count, first + EPOCHS_AT_A_TIME); i++)
		rc = lineage_put(op, &epochs->at[i]);
	if (!rc)
		rc = change_commit(op, PURPOSE_DELETE);
	op->engine->epoch_changes++;
	return rc;
}

static int adopt_epochs(struct op *op, const struct parting *parting)
{
	int rc = lineage_drop(
		op, parting->my_next ? parting->mine.at[parting->my_next - 1].start + 1 : 0);

	for (size_t i = parting->their_next; !rc && i < parting->theirs.count;
	     i += EPOCHS_AT_A_TIME)
		PERSIST(rc, add_epochs(op, &parting->theirs, i));
	return rc;
}

int take_greeting(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	struct engine *engine = receiver->engine;
	const struct identity *identity = &engine->vol.identity;
	const struct wire_greeting *greeting;
	struct parting parting = {0};
	int rc = greeting_open(parser, &greeting, receiver->err);

	if (rc)
		return rc;
	if (memcmp(greeting->family, identity->family, sizeof(identity->family)) != 0 ||
	    get64(greeting->hash_seed) != identity->hash_seed)
		return error_set(receiver->err, -EXDEV,
		                 "this volume holds another filesystem than the source, and is "
		                 "left as it is");
	rc = read_epochs(receiver, parser, &parting.theirs);
	if (!rc && engine->replica.rewinding)
		rc = rewind_to(receiver->fs, engine->replica.shown);
	if (!rc)
		rc = lineage_load(op, &parting.mine);
	lineage_find_fork(&parting, get64(greeting->omitted));
	if (!rc)
		rc = go_back(receiver, op, &parting, get64(greeting->tid));
	if (!rc)
		rc = adopt_epochs(op, &parting);
	vec_free(&parting.mine);
	vec_free(&parting.theirs);
	return rc;
}
