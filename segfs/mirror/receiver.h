/*
 * A receiver applies frames to a slave.
 *
 * 1. Nothing that it stores has a TID up to the one that is shown. So whatever a source
 *    sends, the history that the slave has stays as it is. Only a refill is exempt.
 * 2. Taking a frame again changes nothing, so a delta can be resumed or repeated.
 * 3. All that it stores is true of the source's durable history, so an unfinished delta
 *    needs undoing only when the slave leaves that history: see rewind.h.
 *
 * All but segfs_receiver_*() are called with the engine lock, which they may drop. No RETRY.
 */
#ifndef SEGFS_MIRROR_RECEIVER_H
#define SEGFS_MIRROR_RECEIVER_H

#include "segfs/fs/fs.h"
#include "segfs/mirror/frame.h"

struct item {
	struct record record;   /* its type is 0 if it is only mentioned */
	const uint8_t *data;    /* in the frame */
	struct payload payload; /* a copy of that for the log, unless the record is small */
	bool applied;           /* it has changed something */
};

struct segfs_receiver {
	struct segfs *fs;
	struct engine *engine;
	struct segfs_receiver_options options;
	struct segfs_error *err; /* of the call under way */
	uint64_t sum;            /* of the last frame taken */
	bool greeted, level;
	bool asks;       /* the stream is two-way */
	bool purges_due; /* some may have yet to be carried out */

	/* The delta. */
	bool in_delta;
	bool passing; /* over it, as the slave has it all */
	uint64_t to, next_object;
	uint64_t had; /* the slave had no record of a later TID when it began */
	struct key next;
	struct stage stage;
	uint64_t unmarked; /* bytes taken since the stage was stored */
	struct map listed; /* a set of the snapshots that it has named */

	/* A frame of records. */
	VEC(struct item) items;
	struct key bound;
	uint64_t floor;
	size_t done;           /* items that were applied before the room ran out */
	VEC(uint64_t) touched; /* inodes to tell the caller of */
	uint8_t *plain;        /* room to decode a payload in */
};

/*
 * Whether another source has sent part of a delta to a later TID. The slave then lacks
 * what that had forgotten, though this one may still have it.
 */
static inline bool is_outrun(const struct segfs_receiver *receiver)
{
	return receiver->had > receiver->to;
}

/* admit.c, without the lock: reads and checks a frame of records. */
int admit_records(struct segfs_receiver *receiver, struct parser *parser);
void admit_clear(struct segfs_receiver *receiver);

/* intake.c: applies them. */
int take_records(struct segfs_receiver *receiver, struct op *op);

/* adopt.c */
int take_purges(struct segfs_receiver *receiver, struct op *op, struct parser *parser);
int take_gaps(struct segfs_receiver *receiver, struct op *op, struct parser *parser);
/* Makes the purges that the slave has been told of whole. 1 if there are bytes to erase. */
int follow_purges(struct op *op);

/* christen.c */
int take_snapshots(struct segfs_receiver *receiver, struct op *op, struct parser *parser);
/* Deletes those that the source had named by `horizon`, and no longer lists. */
int follow_snapshots(struct segfs_receiver *receiver, struct op *op, uint64_t horizon);
/* Deletes those in gaps that are yet to be shown. An unfinished delta may have brought them. */
int forget_snapshots(struct op *op, const gap_list *gaps);

/* rejoin.c */
int take_greeting(struct segfs_receiver *receiver, struct op *op, struct parser *parser);

#endif
