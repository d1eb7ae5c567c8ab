/* Chooses what an undo brings back. restore.h does the copying. */
#ifndef SNAPSHOT_UNDO_H
#define SNAPSHOT_UNDO_H

#include "snapshot/query.h"

/*
 * Temporary files begin with this. One lies in a directory for as long as that is being restored,
 * which is how the next undo finds where the last began.
 */
#define UNDO_PREFIX ".segfs-undo-"

struct undo_source {
	uint64_t tid;
	uint64_t time; /* when that version was saved, or the TID again */
	/* In a tree: names that were deleted shortly before `tid`, and so are not brought back. */
	uint64_t left_out;
	char path[PATH_MAX]; /* at that TID */
};

/*
 * Finds what the path meant at the kept TID `at`. With SEGFS_NOW it chooses: for a file, the
 * version before the present one, or the last before it was deleted. For a directory, the state
 * before the run of deletions, or the undo, that changed it last. Fails, saying why, if the
 * viewer has nothing to go back to.
 */
int undo_choose(const struct query *query, const char *path, uint64_t at,
                struct undo_source *source, struct segfs_error *err);

#endif
