/* Copies a tree into a volume, as one transaction. */
#ifndef ARCHIVE_IMPORT_H
#define ARCHIVE_IMPORT_H

#include "archive/job.h"

/*
 * Imports a directory of the host, or if that is NULL the job's tar stream, under `path`. Gives the
 * TID, which is not yet durable. A failure changes nothing.
 */
int import_tree(struct job *job, struct segfs *fs, const char *directory, const char *path,
                uint64_t *tid);

#endif
