/* How objects are numbered, and what the keys of an object's records mean. */
#ifndef SEGFS_OBJECT_KEYS_H
#define SEGFS_OBJECT_KEYS_H

#include "segfs/index/index.h"

#define COUNTER_LIMIT (UINT64_C(1) << COUNTER_BITS)
#define FIRST_USER_COUNTER 16

/* The root's neighbours in the first segment. None of them has an inode. */
#define OBJECT_SHARED (SEGFS_ROOT + 1)
#define OBJECT_ORPHANS (SEGFS_ROOT + 2) /* keyed by the inodes that are yet to be swept */
#define OBJECT_LOCAL (SEGFS_ROOT + 3)
#define OBJECT_SNAPSHOTS (SEGFS_ROOT + 4)
#define OBJECT_GAPS (SEGFS_ROOT + 5)   /* keyed by the first TID of each; the span is the last */
#define OBJECT_PURGED (SEGFS_ROOT + 6) /* keyed by inode; no TID before the span sees it */
#define OBJECT_EPOCHS (SEGFS_ROOT + 7) /* keyed by the first TID of each; the span is its fork */
#define OBJECT_SYSTEM_LAST OBJECT_EPOCHS

/* File offsets and the hashes of directory entries come first. */
#define KEY_CONTENT_LAST ((UINT64_C(1) << 63) - 1)
#define KEY_XATTR_FIRST (UINT64_C(1) << 63)
#define KEY_XATTR_LAST (KEY_XATTR_FIRST + (UINT64_C(1) << 62) - 1)
#define KEY_LOST_NAMES ((uint64_t)-7)
#define KEY_LOST_DATA ((uint64_t)-6)
#define KEY_SYMLINK ((uint64_t)-5)
#define KEY_SAVE ((uint64_t)-4)
#define KEY_INODE ((uint64_t)-1)

static inline uint64_t object_counter(uint64_t object)
{
	return object % COUNTER_LIMIT;
}

static inline bool object_has_inode(uint64_t object)
{
	return object == SEGFS_ROOT || object_counter(object) >= FIRST_USER_COUNTER;
}

/* Whether its records are of the tree, and so have a past. */
static inline bool object_is_of_tree(uint64_t object)
{
	return object_has_inode(object) || object == OBJECT_ORPHANS;
}

#endif
