/* Takes over what the source has given up, but only of the TIDs that the slave has yet to show. */
#include "segfs/mirror/receiver.h"
#include "segfs/object/replica.h"
#include "segfs/object/settings.h"
#include "segfs/repack/prune.h"

static int adopt_gaps(struct segfs_receiver *receiver, struct op *op, const gap_list *gaps)
{
	struct tidy tidy;
	int rc;

	if (!gaps->count)
		return 0;
	rc = forget_snapshots(op, gaps);
	if (rc)
		return rc;
	tidy_begin(&tidy, &receiver->fs->cleaner, NULL);
	return tidy_end(&tidy, prune_adopt(&tidy, gaps));
}

int take_gaps(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	const struct wire_gap *wire;
	uint64_t previous = 0;
	gap_list gaps = {0};
	int rc = 0;

	while (!rc && parser->left) {
		wire = frame_take(parser, sizeof(*wire));
		if (!wire || get64(wire->first) <= previous ||
		    get64(wire->last) < get64(wire->first) || get64(wire->last) >= receiver->to) {
			rc = bad_stream(receiver->err,
			                "its list of pruned transactions makes no sense");
			break;
		}
		previous = get64(wire->last);
		rc = gaps_add(&gaps, (struct gap){max64(get64(wire->first),
		                                        receiver->engine->replica.shown + 1),
		                                  previous});
	}
	if (!rc)
		rc = adopt_gaps(receiver, op, &gaps);
	vec_free(&gaps);
	return rc;
}

static int store(struct op *op, const struct purge *purge)
{
	int rc = change_begin(op);

	return rc ? rc : purge_store(op, purge);
}

/* Only tidying changes what is purged. */
static int store_purge(struct segfs_receiver *receiver, const struct purge *purge)
{
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, &receiver->fs->cleaner, NULL);
	PERSIST(rc, store(&tidy.op, purge));
	receiver->purges_due = true;
	return tidy_end(&tidy, rc);
}

/* A purge hides one range of TIDs. If that would take in some that are shown, the rest become a
 * gap. */
static int take_purge(struct segfs_receiver *receiver, struct op *op, const struct purge *theirs)
{
	struct replica replica = receiver->engine->replica;
	uint64_t from = max64(theirs->from, replica.shown + 1);
	struct purge old = {.ino = theirs->ino}, mine;
	struct entry entry;
	int rc;

	PERSIST(rc, op_get(op, OBJECT_PURGED, theirs->ino, &entry));
	if (!rc)
		old = purge_decode(&entry);
	else if (rc != -ENOENT)
		return rc;
	rc = 0;
	mine = old;
	mine.told = max64(old.told, theirs->told);
	if (from < theirs->until && old.from < old.until && old.until < from) {
		struct gap gap = {from, theirs->until - 1};

		replica.high = max64(replica.high, theirs->until);
		rc = replica_store(op, &replica);
		if (!rc)
			rc = adopt_gaps(receiver, op, &(gap_list){&gap, 1, 1});
	} else if (from < theirs->until) {
		mine.from = old.from < old.until ? min64(old.from, from) : from;
		mine.until = max64(old.until, theirs->until);
	}
	return rc || !memcmp(&mine, &old, sizeof(old)) ? rc : store_purge(receiver, &mine);
}

int take_purges(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	int rc = 0;

	while (!rc && parser->left) {
		const struct wire_purge *wire = frame_take(parser, sizeof(*wire));
		struct purge purge = {0};

		if (wire)
			purge = (struct purge){get64(wire->ino), get64(wire->told),
			                       get64(wire->from), get64(wire->until)};
		if (!purge.told || purge.told >= STREAM_TID_LIMIT || purge.until > purge.told ||
		    purge.ino > KEY_CONTENT_LAST || object_counter(purge.ino) < FIRST_USER_COUNTER)
			return bad_stream(receiver->err, "its list of purged files makes no sense");
		rc = take_purge(receiver, op, &purge);
		op_move_on(op);
	}
	return rc;
}

static int widen(struct op *op, const struct purge *purge)
{
	int rc = change_begin(op);

	if (!rc)
		rc = setting_put(op, LOCAL_PURGING, 1);
	return rc ? rc : purge_store(op, &(struct purge){purge->ino, purge->told, 0, purge->told});
}

int follow_purges(struct op *op)
{
	uint64_t purging = 0;
	int rc = 0;

	for (uint64_t ino = 1; !rc; ino++) {
		struct entry entry;
		struct purge purge;

		PERSIST(rc, op_next(op, OBJECT_PURGED, &ino, KEY_CONTENT_LAST, &entry));
		if (rc)
			break;
		purge = purge_decode(&entry);
		if ((purge.from || purge.until < purge.told) &&
		    purge.told <= op->engine->replica.shown)
			PERSIST(rc, widen(op, &purge));
		op_move_on(op);
	}
	if (rc == -ENOENT)
		PERSIST(rc, setting_get(op, LOCAL_PURGING, &purging));
	return rc ? rc : purging != 0;
}
