/*
 * Finds the records that one of two views has and the other lacks. It reads only the
 * nodes that hold both something from before the later view and a change after the
 * earlier. Called with the engine lock held, which is dropped for I/O; no RETRY.
 */
#ifndef SEGFS_INDEX_CHANGES_H
#define SEGFS_INDEX_CHANGES_H

#include "segfs/index/index.h"

/* All zeros to start. */
struct changes {
	uint64_t tree;
	struct key next;
};

/*
 * Gives the next record that is visible at just one of `from` and the later `to`; or
 * -ENOENT. Live records come first, then dead ones, each in key order, so one that
 * is deleted meanwhile may come twice. The entry lasts until `pins` is trimmed.
 */
int changes_next(struct index *index, struct pins *pins, struct changes *changes, uint64_t from,
                 uint64_t to, struct entry *entry);

/* A tree's next record, from *next on, that may have been created or deleted in `range`; or
 * -ENOENT. */
int changes_next_in(struct index *index, struct pins *pins, int tree, struct key *next,
                    struct tid_range range, struct entry *entry);

static inline int changes_next_dead(struct index *index, struct pins *pins, struct key *next,
                                    struct tid_range range, struct entry *entry)
{
	return changes_next_in(index, pins, TREE_HISTORY, next, range, entry);
}

#endif
