/*
 * A sender goes through the index in order of key, and passes over the subtrees in which
 * nothing has changed. It pins nothing:
 *
 * 1. Whatever is pruned or purged meanwhile is announced before the next records.
 * 2. If the TID that it is making for is pruned, it begins a delta to a later one, in which
 *    the keys that it has been through need only what has changed since.
 * 3. Where a deletion that the slave has yet to learn of may have been forgotten, it
 *    mentions the records that survive, and the slave infers the rest.
 *
 * All but segfs_sender_*() are called with the engine lock, which they may drop. No RETRY.
 */
#ifndef SEGFS_MIRROR_SENDER_H
#define SEGFS_MIRROR_SENDER_H

#include "segfs/mirror/frame.h"

enum phase {
	PHASE_BETWEEN,
	PHASE_RECORDS,
	PHASE_SNAPSHOTS,
	PHASE_END,
};

struct pick {
	struct record record; /* with the delete TID that is to be sent */
	bool in_full;
	size_t inlined; /* where its data is in `small`; or NO_DATA */
};

typedef VEC(uint64_t) cut_list;

struct segfs_sender {
	struct engine *engine;
	struct watch watch; /* where the slave is, and where this delta takes it */
	struct frame frame;
	bool asked, one_way, finished, woken;
	bool delta_due; /* none has ended since the last greeting */

	/* What the slave has been told. */
	bool greeted;
	uint64_t epoch_changes, purge_changes;
	uint64_t snapshots_tid;
	uint64_t forgotten; /* no deletion up to this TID has been forgotten unknown to it */
	gap_list gaps;
	uint64_t next_gap, next_purge,
		next_snapshot; /* in a list that takes several frames; or 0 */

	/* The delta. */
	enum phase phase;
	uint64_t horizon;    /* what was durable when it began */
	uint64_t forgetting; /* `forgotten`, once it has ended */
	struct stage had, reached;
	struct key next;
	bool listed;

	uint64_t room;
	cut_list cuts;
	VEC(struct pick) picks;
	VEC(uint8_t) small;
};

/* The latest TID before which erasing or purging has taken records that a kept TID had. */
static inline uint64_t sender_forgetting(const struct engine *engine)
{
	return min64(max64(engine->erased_tid, engine->purged_tid), engine->log.head.tid);
}

/* Each of these three fills the frame and gives 1, or gives 0 if it has nothing to say. */

/* lists.c: the purges and gaps that the slave has not been told of. */
int send_news(struct segfs_sender *sender, struct op *op);
int send_snapshots(struct segfs_sender *sender, struct op *op);
/* harvest.c. It may give 0 if there is news, and must then be called again. */
int send_records(struct segfs_sender *sender, struct op *op, struct segfs_error *err);

/* lists.c */
bool sender_has_news(const struct segfs_sender *sender);

/* slice.c: lowers *to, so that the slave need not hold more history than it has room for. */
int slice_delta(struct segfs_sender *sender, struct op *op, uint64_t *to);

#endif
