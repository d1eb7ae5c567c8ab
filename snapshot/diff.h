/*
 * The paths that differ between two TIDs, at a cost that follows what changed.
 *
 * 1. A renamed directory is one difference; an added or deleted one is one for each path in it.
 * 2. A path that leads to another inode is modified, unless the two read the same.
 * 3. A directory is not modified by what happens to the names in it. No ctime or atime counts.
 * 4. A file that has stopped keeping history is not deleted.
 */
#ifndef SNAPSHOT_DIFF_H
#define SNAPSHOT_DIFF_H

#include "snapshot/query.h"

enum difference_kind {
	DIFFERENCE_DELETED,
	DIFFERENCE_ADDED,
	DIFFERENCE_RENAMED,
	DIFFERENCE_MODIFIED,
};

struct difference {
	enum difference_kind kind;
	uint32_t type;
	uint64_t ino, size;
	const char *path;     /* one too long for PATH_MAX is given as "/.../inode N/name" */
	const char *old_path; /* if renamed; if deleted, the path that it would have had */
};

struct diff {
	VEC(struct difference) differences; /* by path */
	struct strings paths;
};

/*
 * Either kept TID may be the later. Keeps what lies or lay within `top`. Takes no account of the
 * viewer. Free the diff even after a failure.
 */
int diff_between(const struct query *query, uint64_t from, uint64_t to, const char *top,
                 struct diff *diff);
void diff_free(struct diff *diff);

#endif
