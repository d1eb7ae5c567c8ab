/* Whether two states of files read the same. Each call returns 1 if they differ, and 0 if not. */
#ifndef SNAPSHOT_COMPARE_H
#define SNAPSHOT_COMPARE_H

#include "snapshot/query.h"

/* An inode at a kept TID. */
struct state {
	uint64_t at;
	struct segfs_stat st;
};

/* Type, size, mode, owner, device, extended attributes, and but for directories the mtime. */
int compare_attributes(struct segfs *fs, const struct state *a, const struct state *b);

/* Part of two files or symbolic links of one type and size. Skips the holes they share. */
int compare_contents(const struct query *query, const struct state *a, const struct state *b,
                     uint64_t offset, uint64_t len);

#endif
