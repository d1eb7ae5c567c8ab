/*
 * What a path has meant over time.
 *
 * 1. First of all it means whatever had exactly that path, through any number of replacements of
 *    the file or of its parents.
 * 2. While nothing had, and what came next came by a rename (its own or a parent's), it means the
 *    path that this came from, by the same rules.
 * 3. A former path is not followed past a file that left it for good: that is a temporary name,
 *    which served another file then. An editor's move of "f" to "f~" does not count as leaving.
 */
#ifndef SNAPSHOT_TRAIL_H
#define SNAPSHOT_TRAIL_H

#include "snapshot/query.h"

/* A time during which one path led to one inode. */
struct stay {
	struct segfs_span span;
	uint64_t dir, ino;
	uint32_t type;
	const char *path;
};

struct trail {
	VEC(struct stay) stays; /* oldest first; they do not overlap */
	struct strings paths;
};

/* Takes no account of the viewer. Free the trail even after a failure. */
int trail_follow(const struct query *query, const char *path, struct trail *trail);
void trail_free(struct trail *trail);

#endif
