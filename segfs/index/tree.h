/*
 * A copy-on-write B+tree over the cache. Nodes split when full and go when empty,
 * and thin leaves merge.
 *
 * Searching may need a node that is not in memory: it is then read, with the
 * engine lock dropped, and the call gives RETRY. Changes never do I/O; their
 * leaves must have been reached since the lock was last taken.
 */
#ifndef SEGFS_INDEX_TREE_H
#define SEGFS_INDEX_TREE_H

#include "segfs/index/cache.h"

struct tid_range {
	uint64_t earliest, latest;
};

struct tree {
	struct cache *cache;
	struct node *root;
	struct disk_child stored; /* the root, as last written */
};

/* Valid until the tree changes or the lock is dropped. */
struct cursor {
	struct node *leaf;
	unsigned item;
};

/* Opens the tree whose root is `stored`, or an empty one if that is NULL. */
int tree_open(struct tree *tree, struct cache *cache, const struct disk_child *stored);
void tree_close(struct tree *tree);

/* Brings the leaf where `key` belongs into memory. */
int tree_reach(struct tree *tree, struct pins *pins, const struct key *key);

/* Finds the first item in [from, to], or the one after the cursor; -ENOENT if none. */
int tree_seek(struct tree *tree, struct pins *pins, const struct key *from, const struct key *to,
              struct cursor *cursor);
int tree_next(struct tree *tree, struct pins *pins, const struct key *to, struct cursor *cursor);

/*
 * As tree_seek() with no end, but passes over the subtrees that have no TID in
 * `range`. Advances *from as it goes.
 */
int tree_seek_changed(struct tree *tree, struct pins *pins, struct key *from,
                      struct tid_range range, struct cursor *cursor);

/* Finds a key whose leaf has been reached; or -ENOENT. */
int tree_find(struct tree *tree, const struct key *key, struct cursor *cursor);
/* `tid` is the item's latest. -EEXIST if the key is there. After -ENOMEM the tree must not be used.
 */
int tree_insert(struct tree *tree, const struct key *key, const void *value, size_t length,
                uint64_t tid);
/* Replaces a value with one of the same length, and no later TID; else -ENOENT. */
int tree_overwrite(struct tree *tree, const struct key *key, const void *value, size_t length);
/* The same, with one of any length. After -ENOMEM the tree must not be used. */
int tree_replace(struct tree *tree, const struct key *key, const void *value, size_t length);
/* Gives the value's length, having copied it to `value` (VALUE_MAX bytes); or -ENOENT. */
int tree_remove(struct tree *tree, const struct key *key, void *value);

/*
 * Dirties the nodes that lie in segments older than `floor`, from the key *resume
 * on, which it advances. Gives RETRY after reading a node, and 0 when done.
 */
int tree_evacuate(struct tree *tree, struct pins *pins, uint64_t floor, struct key *resume);
/* The same for the nodes in segments from `serial` on. No write-out may be under way. */
int tree_recall(struct tree *tree, struct pins *pins, uint64_t serial, struct key *resume);

/*
 * Goes towards `key` through the nodes in memory, and gives the lowest key beyond
 * the leaf or missing child where that ends; *last is set if there is none. True at a leaf.
 */
bool tree_bound(const struct tree *tree, const struct key *key, struct key *bound, bool *last);

#endif
