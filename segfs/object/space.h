/* Who may use how much of the space that is left. Called with the engine lock held. */
#ifndef SEGFS_OBJECT_SPACE_H
#define SEGFS_OBJECT_SPACE_H

#include "segfs/object/engine.h"

/* Each may go on after those before it have been refused. */
enum purpose {
	PURPOSE_GROW,
	PURPOSE_TIDY, /* finishes what was accepted: times, saves, renames */
	PURPOSE_DELETE,
	PURPOSE_REPAIR,
};

uint64_t space_available(struct engine *engine, enum purpose purpose);

/* Fills in the counts of bytes and segments. */
void space_report(struct engine *engine, struct segfs_info *info);

#endif
