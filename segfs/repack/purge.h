/*
 * Destroys the past of some inodes. One record for each says from which TID on it can be
 * seen, and that takes effect at once. Erasing comes afterwards, and can be done again.
 */
#ifndef SEGFS_REPACK_PURGE_H
#define SEGFS_REPACK_PURGE_H

#include "segfs/repack/cleaner.h"

/* purge.c: writes those records, durably, and takes what they hide out of the index. */
int purge_links(struct tidy *tidy, const struct segfs_link *links, size_t count,
                struct segfs_purge_result *result);

/* scour.c: overwrites all that no kept TID sees. -EBUSY if a reader keeps some of it. */
int scour(struct tidy *tidy, struct segfs_purge_result *result);

#endif
