/*
 * What a rollback does with each inode. Without purged inodes, or ones that keep no
 * history, that is only a matter of whether it was there. It is worked out from the
 * target and the state before the rollback, so it stays the same all the way through.
 */
#ifndef SEGFS_OBJECT_FATE_H
#define SEGFS_OBJECT_FATE_H

#include "segfs/object/inode.h"

enum fate {
	FATE_GONE = 1,
	FATE_THEN, /* it becomes as it was */
	FATE_KEEP, /* the target cannot say how it was, so it stays, and so do its names */
};

static inline bool engine_redacts(const struct engine *engine)
{
	return engine->has_transients || engine->purged.count;
}

/* Gives an enum fate, and with FATE_THEN the inode as it was. May give RETRY. */
int fate_of(struct op *op, uint64_t target, uint64_t object, struct inode *then);

/* -EBUSY if what is kept would be left without a way to it from the root. May give RETRY. */
int fate_check_directory(struct op *op, uint64_t target, uint64_t dir, uint64_t *culprit);

#endif
