/* Changes to names, by their path from the root. */
#ifndef SEGFS_PATHS_NAMES_H
#define SEGFS_PATHS_NAMES_H

#include "segfs/segfs.h"

/* segfs_create(), owned by the calling process. */
int names_create(struct segfs *fs, const char *path, uint32_t mode, unsigned flags,
                 struct segfs_stat *st);

#endif
