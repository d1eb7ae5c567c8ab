/*
 * Reads a volume without its indexes. It starts with the segments that were written
 * since deletions and masters were last stamped. When an object is first asked for,
 * its home segment leads to its master, and the segments which that lists are read
 * into an index in memory. An object with a damaged record there gives -EIO.
 */
#ifndef SEGFS_OBJECT_NOINDEX_H
#define SEGFS_OBJECT_NOINDEX_H

#include "segfs/object/engine.h"

/* For a read-only engine that has just been initialized. Hold the lock. */
int noindex_start(struct engine *engine);
/* Does nothing to an engine that has an index. */
void noindex_stop(struct engine *engine);

#endif
