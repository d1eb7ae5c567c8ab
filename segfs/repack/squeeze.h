/* Gives up the oldest history that nothing pins, ahead of its time. */
#ifndef SEGFS_REPACK_SQUEEZE_H
#define SEGFS_REPACK_SQUEEZE_H

#include "segfs/repack/cleaner.h"

/* Prunes about `bytes` of it, and at most 3/4 of what there is. Gives 1 if any TID was given up. */
int squeeze(struct tidy *tidy, uint64_t bytes);

#endif
