/*
 * The tree nodes that are in memory.
 *
 * 1. A node is in memory only if its parent is, and dirty only if its parent is.
 * 2. A clean node's pointer in its parent is current, once no write is under way.
 * 3. Only cache_trim() and a write-out evict, so a node stays put while the engine lock is held.
 * 4. A caller that had to wait for a node keeps it pinned until it is done, so
 *    that it makes progress however small the cache.
 * 5. Nodes and write jobs are blocks of one size, which the cache reuses itself. malloc() would
 *    keep a freed one for the threads of its arena, and so come to hold several caches' worth.
 * 6. Once the cache is full, nodes are evicted to the stash until little else is clean.
 *
 * Guarded by the engine lock.
 */
#ifndef SEGFS_INDEX_CACHE_H
#define SEGFS_INDEX_CACHE_H

#include <sys/queue.h>

#include "segfs/index/stash.h"
#include "segfs/index/store.h"

struct write_job;

struct node {
	TAILQ_ENTRY(node) lru; /* while it could be evicted */
	struct node *parent;
	struct node **children; /* by item, those in memory; NULL in a leaf */
	struct write_job *job;  /* is writing it out */
	uint64_t latest;        /* no TID under it is later */
	uint64_t sum;           /* by which the stash may know it, until it changes */
	uint32_t stored;        /* its length on disk, while it is clean */
	uint32_t pins, child_count;
	uint16_t inserted,
		streak; /* the last new item; how many in a row came near the one before */
	bool dirty, listed;
	bool dead; /* no longer in its tree; freed with its last pin */
	struct page page;
};

struct cache {
	struct volume *vol;
	pthread_mutex_t *lock;
	TAILQ_HEAD(, node) lru;
	uint64_t limit, bytes, dirty_bytes;
	uint64_t leaving_bytes; /* of the nodes that are being written */
	uint64_t stored_bytes;  /* on disk, of all nodes that have not changed since */
	uint64_t soiled;        /* how often a stored node has become dirty */
	struct stash stash;
	uint64_t stash_bytes; /* of `bytes`, its share */
	union block *spares;
	uint64_t spare_bytes;
};

/* The nodes that one caller has pinned. */
struct pins {
	VEC(struct node *) nodes;
};

void cache_init(struct cache *cache, struct volume *vol, pthread_mutex_t *lock, uint64_t limit);
/* After its trees have been closed. */
void cache_destroy(struct cache *cache);

/* A new, empty, dirty node with no parent; or NULL. */
struct node *node_new(struct cache *cache, uint8_t level);
/* Frees a node and all that is in memory under it. Unhook it from its parent first. */
void node_drop(struct cache *cache, struct node *node);
/* Marks the node and its ancestors as changed. */
void node_dirty(struct cache *cache, struct node *node);
/* Marks it as recently used. Also call this after changing whether it could be evicted. */
void node_touch(struct cache *cache, struct node *node);
unsigned node_position(const struct node *node);

/* Reads a tree's root, while nothing else uses the cache. */
int cache_load_root(struct cache *cache, const struct pointer *where, struct node **root);
/* Reads and pins the i-th child. Drops the lock, and so gives RETRY or an error. */
int cache_load_child(struct cache *cache, struct pins *pins, struct node *parent, unsigned i);
/* The same, but a child whose bytes are wrong stops keeping its segment, and gives RETRY. */
int cache_load_or_write_off(struct cache *cache, struct pins *pins, struct node *parent,
                            unsigned i);

/* Unpins, then evicts down to the limit. */
void cache_trim(struct cache *cache, struct pins *pins);

/* A copy of a dirty node, on its way to the disk. */
struct write_job {
	struct node *node;        /* NULL if it has been freed since */
	struct write_job *parent; /* whose `item` is to point to this */
	unsigned item;
	bool of_records; /* its tree holds index entries */
	struct disk_child result;
	struct page page;
};

/* Evicts until this many jobs would be within the limit. */
void cache_make_room(struct cache *cache, uint64_t jobs);
/* Uninitialized; or NULL. */
struct write_job *job_new(struct cache *cache);
void job_free(struct cache *cache, struct write_job *job);

#endif
