/*
 * One SHA-256 over a whole tree: names, types, permissions, owners, modification times, device
 * numbers, link targets, extended attributes, contents, and which names share a file. It leaves
 * out what a faithful copy does not keep: inode numbers, the order of entries, atime, ctime, and
 * whether zeros are stored or holes.
 */
#ifndef TOOLS_DIGEST_H
#define TOOLS_DIGEST_H

#include "segfs/segfs.h"

#define DIGEST_HEX_SIZE 65

/* Reports, calling the filesystem `name`. Shows progress, and stops on Ctrl-C. */
int digest_tree(struct segfs *fs, uint64_t at, const char *name, char hex[DIGEST_HEX_SIZE]);

#endif
