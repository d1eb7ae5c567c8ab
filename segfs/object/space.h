/* Who may use how much of the space that is left. Called with the engine lock held. */
#ifndef SEGFS_OBJECT_SPACE_H
#define SEGFS_OBJECT_SPACE_H

#include "segfs/object/engine.h"

/* In segments: a round must write its copies before it frees anything. */
#define REPACK_RESERVE 2
/* Writers leave room for this much of the index to be dirty, even while less is. */
#define DIRTY_MIN (256 * KIB)

/* Each may go on after those before it have been refused. */
enum purpose {
	PURPOSE_GROW,
	PURPOSE_TIDY, /* finishes what was accepted: times, saves, renames */
	PURPOSE_DELETE,
	PURPOSE_REPAIR, /* and pruning, deleting snapshots, and settings */
};

/* How much work of this kind must leave free. */
uint64_t space_reserves(struct engine *engine, enum purpose purpose);
uint64_t space_available(struct engine *engine, enum purpose purpose);
/* The same, but negative by as much as has been taken from the reserves. */
int64_t space_balance(struct engine *engine, enum purpose purpose);
/* About what could be written, with the pruning and repacking that this would set off. */
uint64_t space_attainable(struct engine *engine);

/* Fills in the counts of bytes and segments. */
void space_report(struct engine *engine, struct segfs_info *info);

#endif
