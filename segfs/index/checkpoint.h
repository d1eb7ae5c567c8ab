/*
 * Gets the index to the disk, behind the log.
 *
 * 1. A spill only writes nodes, to make room in memory. Nothing durable points to them.
 * 2. A checkpoint reflects the log up to a durable commit. Its stamps, nodes and
 *    headers are flushed before any hint names it, so that whatever a crash
 *    interrupts is redone by replay.
 * 3. Index segments are freed oldest first, once a published checkpoint is past them.
 *
 * Called with the engine lock held, which all of these but the last two drop.
 */
#ifndef SEGFS_INDEX_CHECKPOINT_H
#define SEGFS_INDEX_CHECKPOINT_H

#include "segfs/index/index.h"

/* Opens the trees of a checkpoint, and gives the place in the log that they reflect. */
int index_load(struct index *index, const struct hint *hint, struct position *position);

int index_checkpoint(struct index *index);

/* Spills or checkpoints, whichever is due, and reclaims index space if that is. */
int index_maintain(struct index *index);

/* Moves every node to new segments, and frees the old ones that no reader pins. */
int index_rewrite(struct index *index);

/* While it is frozen, nodes are spilled but no checkpoint is taken. */
void index_freeze(struct index *index, bool frozen);

/*
 * Keeps memory bounded while the index is catching up with the log, and so cannot
 * be checkpointed. If it is being built `from_scratch`, space is reclaimed too.
 */
int index_relieve(struct index *index, bool from_scratch);

enum pressure {
	PRESSURE_NONE,
	PRESSURE_SOME,
	PRESSURE_FULL
};

enum pressure index_pressure(const struct index *index);

/* What is sure to be left in the segment that the index is filling. */
uint64_t index_room(const struct index *index);
/* How much more space the index may come to need than it holds now. */
uint64_t index_headroom(struct index *index);

#endif
