/*
 * Writes the dirty nodes of some trees as they stand at one moment, while the
 * trees go on changing. One write-out is under way at a time.
 */
#ifndef SEGFS_INDEX_WRITEOUT_H
#define SEGFS_INDEX_WRITEOUT_H

#include "segfs/index/tree.h"

enum {
	TREE_LIVE,
	TREE_HISTORY,
	TREE_NAMES,
	TREE_COUNT
};

struct writeout {
	VEC(struct write_job *) jobs; /* children before their parents */
	struct write_job *root_jobs[TREE_COUNT];
	struct disk_child roots[TREE_COUNT]; /* these two are final after writeout_write() */
	uint64_t stored_bytes;
};

/* With the engine lock: copies the dirty nodes, which become clean. */
int writeout_begin(struct writeout *out, struct tree trees[TREE_COUNT]);
/* Without it. */
int writeout_write(struct writeout *out, struct store_writer *writer);
/* With it, after either of the above. Unless `written`, the nodes become dirty again. */
void writeout_end(struct writeout *out, struct tree trees[TREE_COUNT], bool written);

#endif
