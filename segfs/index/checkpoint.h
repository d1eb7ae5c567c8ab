/*
 * Gets the index to the disk, behind the log.
 *
 * 1. A spill only writes nodes, to make room in memory. Nothing durable points to them.
 * 2. A checkpoint reflects the log up to a durable commit. Its stamps, nodes and
 *    headers are flushed before any hint names it, so that whatever a crash
 *    interrupts is redone by replay.
 * 3. Index segments are freed oldest first, once a published checkpoint is past them.
 * 4. If room runs out, what was spilled since the last checkpoint is read back and its
 *    segments are freed. So a checkpoint needs room only for each changed node once.
 *
 * Called with the engine lock held, which all of these but those after `pressure` drop.
 */
#ifndef SEGFS_INDEX_CHECKPOINT_H
#define SEGFS_INDEX_CHECKPOINT_H

#include "segfs/index/index.h"

/* Opens the trees of a checkpoint, and gives the place in the log that they reflect. */
int index_load(struct index *index, const struct hint *hint, struct position *position);

int index_checkpoint(struct index *index);

/* For the last caller: one more, if readers of the last would take freed segments for used. */
int index_list_freed(struct index *index);

/* Spills or checkpoints, whichever is due, and reclaims index space if that is. */
int index_maintain(struct index *index);
/* The same, however few nodes are dirty. */
int index_spill(struct index *index);

/* Moves every node to new segments, and frees the old ones that no reader pins. */
int index_rewrite(struct index *index);

/* Waits until nobody is writing it. */
void index_await(struct index *index);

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

/* The free segments that a checkpoint needs, if stored nodes of so many bytes change first. */
uint64_t index_needs(struct index *index, uint64_t bytes);
/* Whether index_rewrite() would free a segment. */
bool index_is_loose(struct index *index);
/* How much more space the index may come to need than it holds now, with at least so much `dirty`.
 */
uint64_t index_headroom(struct index *index, uint64_t dirty);

#endif
