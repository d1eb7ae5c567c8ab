/* Passes over the dead records in the index. Damaged nodes are passed over. */
#ifndef SEGFS_REPACK_HISTORY_H
#define SEGFS_REPACK_HISTORY_H

#include "segfs/repack/cleaner.h"

#define ALL_TIDS ((struct tid_range){0, UINT64_MAX})

/* Visits at least those that were created or deleted in `range`, until `visit` fails. */
int history_each(struct tidy *tidy, struct tid_range range,
                 int (*visit)(void *context, const struct record *record), void *context);

/* Adds up the users' records that `gaps` would hide. */
int history_count(struct tidy *tidy, const gap_list *gaps, struct tid_range range,
                  struct segfs_prune_result *result);

/* Takes the records that the engine's gaps hide out of the index, and adds them up. */
int history_sweep(struct tidy *tidy, struct tid_range range, struct segfs_prune_result *result);
/* Whether an earlier sweep was cut short. */
int history_is_behind(struct tidy *tidy, bool *behind);

/* Counts afresh how much of the history snapshots pin, if that is due. */
int history_recount(struct tidy *tidy);

#endif
