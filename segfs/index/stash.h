/*
 * Clean nodes that the cache has evicted, kept as they are stored: several times as many fit.
 * They lie end to end in a queue of blocks, and the oldest go first. The blocks are the cache's,
 * which feeds the stash and takes them back.
 *
 * Guarded by the engine lock.
 */
#ifndef SEGFS_INDEX_STASH_H
#define SEGFS_INDEX_STASH_H

#include "segfs/base/map.h"
#include "segfs/index/page.h"

/* All zeros but for the first two is empty. Places count bytes, and only rise. */
struct stash {
	size_t block_size;
	size_t capacity;      /* the most blocks that it takes */
	uint8_t **blocks;     /* the one with a place is at place / block_size % capacity */
	uint64_t start, end;  /* of the blocks */
	uint64_t first, next; /* of the nodes */
	uint64_t forgotten;   /* bytes between those two that no node uses */
	struct map places;    /* by checksum */
};

/* The memory that it has besides the blocks. */
uint64_t stash_overhead(const struct stash *stash);
/* After its blocks have been taken back. */
void stash_destroy(struct stash *stash);

/* Returns the node's length, or 0 if it is not here. `out` is NULL, or has room for any node. */
size_t stash_get(const struct stash *stash, const struct pointer *where, uint8_t *out);
void stash_forget(struct stash *stash, uint64_t sum);

bool stash_has_room(const struct stash *stash, size_t length);
/* False if it cannot take the block. */
bool stash_feed(struct stash *stash, void *block);
/* There must be room. Without memory, it does nothing. */
void stash_put(struct stash *stash, const struct pointer *where, const uint8_t *node,
               size_t length);

/* Gives up a block, and if need be the oldest nodes. NULL if it has none. */
void *stash_shed(struct stash *stash);

#endif
