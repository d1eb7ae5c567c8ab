/* Finds a volume's newest checkpoint and the end of its log, writing nothing. */
#ifndef SEGFS_FS_LOAD_H
#define SEGFS_FS_LOAD_H

#include "segfs/log/recover.h"
#include "segfs/object/engine.h"
#include "segfs/segment/assemble.h"

/* How far back to look for a checkpoint that can be read. */
#define HINTS_TRIED 8

/*
 * Whether the i-th newest hint is worth trying. One that names no checkpoint was left
 * by a repair that disowned the older ones, and a round of repacking outdates them too.
 */
static inline bool hint_is_usable(const struct survey *survey, size_t i)
{
	return i < min64(survey->hints.count, HINTS_TRIED) && survey->hints.at[i].root.serial &&
	       survey->hints.at[i].round == survey->hints.at[0].round;
}

/* assemble(), as the options ask. */
int load_identity(struct segfs_device *dev, const struct segfs_options *options,
                  struct identity *identity, struct segfs_error *err);
/*
 * Whether a reader failed with *rc because the writer grew the volume meanwhile, and
 * should try again with the identity that this gives. May give a better reason instead.
 */
bool load_was_overtaken(int *rc, struct segfs_device *dev, const struct segfs_options *options,
                        struct identity *identity, struct segfs_error *err);

struct loaded {
	struct tail tail;
	bool newest; /* no later checkpoint is known; space after this one's is unused */
};

/*
 * Initializes the engine, which is left to destroy even after a failure, and opens
 * the index as of the checkpoint. -EUCLEAN if none will do, or the log is damaged.
 */
int load_checkpoint(struct engine *engine, struct segfs_device *dev,
                    const struct identity *identity, const struct segfs_options *options,
                    struct loaded *loaded, struct segfs_error *err);

#endif
