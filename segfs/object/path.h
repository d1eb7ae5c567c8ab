/* From an inode to its names, as of op->at. */
#ifndef SEGFS_OBJECT_PATH_H
#define SEGFS_OBJECT_PATH_H

#include "segfs/object/named.h"

/* The next visible entry that leads to the inode of `cursor`, from names_of(); or -ENOENT. */
int path_next_name(struct op *op, struct key *cursor, struct entry *entry);

/*
 * Writes one path of the inode from the root, starting with '/'. Gives -ENOENT if it
 * has none, and -ENAMETOOLONG if that needs more than `room` bytes. No RETRY.
 */
int path_of(struct op *op, uint64_t ino, char *path, size_t room);

#endif
