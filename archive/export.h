/* Writes part of a volume as a tar archive. */
#ifndef ARCHIVE_EXPORT_H
#define ARCHIVE_EXPORT_H

#include "archive/job.h"

/*
 * The members are "./" and paths that begin so, if `top` is a directory; otherwise there is one,
 * called `name`. The same tree always gives the same bytes.
 */
int export_tree(struct job *job, struct segfs *fs, uint64_t at, const struct segfs_stat *top,
                const char *name);

#endif
