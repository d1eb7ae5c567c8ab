/*
 * A checkpoint on disk: the roots of the trees, the place in the log that they
 * reflect, and the segment inventory. Neither function needs the engine lock.
 */
#ifndef SEGFS_INDEX_MANIFEST_H
#define SEGFS_INDEX_MANIFEST_H

#include "segfs/index/index.h"

struct manifest {
	uint64_t sequence;
	struct position position;
	struct totals totals;
	uint64_t stored_bytes;
	struct disk_child roots[TREE_COUNT];
};

/* The oldest index segment that the trees need. */
uint64_t roots_floor(const struct disk_child roots[TREE_COUNT]);

int manifest_write(struct store_writer *writer, const struct manifest *manifest,
                   const segment_list *segments, struct pointer *where);

/* Also fills the volume's inventory. -EBADMSG if the checkpoint is damaged. */
int manifest_read(struct volume *vol, const struct hint *hint, struct manifest *manifest);

/* At most what a checkpoint with so many segments takes. */
uint64_t manifest_size(uint64_t segments);

#endif
