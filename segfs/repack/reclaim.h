/* What to do when space is short, and when the user asks for a repack. */
#ifndef SEGFS_REPACK_RECLAIM_H
#define SEGFS_REPACK_RECLAIM_H

#include "segfs/repack/cleaner.h"

/* Whether less is free than a thread in the background should keep free; or, once `started`, win.
 */
bool reclaim_is_due(struct engine *engine, bool started);

/*
 * Does one thing to get space back: frees, prunes the oldest history, or repacks.
 * -ENOSPC if there is nothing worth doing. If `urgent`, somebody is waiting for it.
 */
int reclaim(struct tidy *tidy, bool urgent);

/* Each round takes its own turn, so that a writer who needs space gets one too. */
int repack(struct cleaner *cleaner, const struct segfs_repack_options *options,
           struct segfs_repack_result *result);

/* Goes on deleting the files whose removal ran out of room. 1 if that may have done anything. */
int reclaim_orphans(struct tidy *tidy);

/* Repeats a step that makes one transaction. Whoever is tidying must make room for itself. */
#define INSIST(rc, tidy, call)                                                                     \
	do                                                                                         \
		(rc) = (call);                                                                     \
	while ((rc) == RETRY || ((rc) == -ENOSPC && !reclaim(tidy, true)))

#endif
