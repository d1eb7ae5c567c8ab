/* Keeps the records of a window few, however small the writes to it. */
#ifndef SEGFS_OBJECT_MERGE_H
#define SEGFS_OBJECT_MERGE_H

#include "segfs/object/window.h"

/*
 * Call it before laying [from, to) over a loaded window. If the window is crowded,
 * rewrites it as one extent, in a transaction of its own that changes no bytes, and
 * gives RETRY. Holes between its data are filled with zeros.
 */
int merge_if_crowded(struct op *op, const struct inode *inode, struct window *window, uint64_t from,
                     uint64_t to);

#endif
