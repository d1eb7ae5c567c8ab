/* Which TIDs the retention setting lets go. */
#ifndef SEGFS_REPACK_RETENTION_H
#define SEGFS_REPACK_RETENTION_H

#include "segfs/repack/cleaner.h"

/* Looks at the clock, and gives the expired TIDs. */
int retention_expired(struct tidy *tidy, gap_list *expired, uint64_t *distrusted_seconds);

/* Stores what has been seen of the clock, if that is worth a transaction. */
int retention_remember(struct tidy *tidy);

/* Prunes what has expired, unless that would free nothing: an idle volume is not written to. */
int retention_apply(struct tidy *tidy);

/* In how many seconds that should be done again. */
uint64_t retention_period(const struct cleaner *cleaner);

#endif
