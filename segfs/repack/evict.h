/* Repacks certain segments for what is in them, and not for the space. */
#ifndef SEGFS_REPACK_EVICT_H
#define SEGFS_REPACK_EVICT_H

#include "segfs/repack/cleaner.h"

/* Afterwards all that is older than *before is sealed, and has a checkpoint past it. */
int evict_seal(struct tidy *tidy, uint64_t *before);

/* Empties those of the set that are older. -EUCLEAN if one is damaged. */
int evict(struct tidy *tidy, const struct map *serials, uint64_t before);

#endif
