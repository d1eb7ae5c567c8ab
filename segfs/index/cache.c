#include "segfs/index/cache.h"

#include <inttypes.h>

#include "segfs/base/env.h"

#if __has_include(<sanitizer/asan_interface.h>)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
#define ASAN_UNPOISON_MEMORY_REGION(address, size)
#endif

/* How far spare blocks may go beyond the limit. */
#define SPARE_SLACK MIB
/* This share of the cache, and no less than so much, is kept for clean nodes that are unpacked. */
#define READY_SHARE 16
#define READY_MIN (128 * KIB)

union block {
	union block *next; /* among the spares */
	struct node node;
	struct write_job job;
};

void cache_init(struct cache *cache, struct volume *vol, pthread_mutex_t *lock, uint64_t limit)
{
	*cache = (struct cache){.vol = vol, .lock = lock, .limit = limit};
	cache->stash.block_size = sizeof(union block);
	cache->stash.capacity = limit / sizeof(union block);
	TAILQ_INIT(&cache->lru);
}

static union block *take_block(struct cache *cache)
{
	union block *block = cache->spares;

	if (!block)
		return malloc(sizeof(*block));
	ASAN_UNPOISON_MEMORY_REGION(block, sizeof(*block));
	cache->spares = block->next;
	cache->spare_bytes -= sizeof(*block);
	return block;
}

static void give_block(struct cache *cache, union block *block)
{
	if (cache->bytes + cache->spare_bytes >= cache->limit + SPARE_SLACK) {
		free(block);
		return;
	}
	block->next = cache->spares;
	cache->spares = block;
	cache->spare_bytes += sizeof(*block);
	ASAN_POISON_MEMORY_REGION(&block->next + 1, sizeof(*block) - sizeof(void *));
}

static void count_stash(struct cache *cache)
{
	const struct stash *stash = &cache->stash;

	cache->bytes -= cache->stash_bytes;
	cache->stash_bytes = stash->end - stash->start + stash_overhead(stash);
	cache->bytes += cache->stash_bytes;
}

static bool shrink_stash(struct cache *cache)
{
	union block *block = stash_shed(&cache->stash);

	count_stash(cache);
	if (block)
		give_block(cache, block);
	return block != NULL;
}

void cache_destroy(struct cache *cache)
{
	while (shrink_stash(cache))
		continue;
	stash_destroy(&cache->stash);
	while (cache->spares)
		free(take_block(cache));
}

struct write_job *job_new(struct cache *cache)
{
	union block *block = take_block(cache);

	cache->bytes += block ? sizeof(*block) : 0;
	return (struct write_job *)block;
}

void job_free(struct cache *cache, struct write_job *job)
{
	cache->bytes -= sizeof(union block);
	give_block(cache, (union block *)job);
}

static size_t memory_of(const struct node *node)
{
	return sizeof(union block) + (node->children ? CHILDREN_MAX * sizeof(struct node *) : 0);
}

static struct node *allocate(struct cache *cache)
{
	struct node *node = (struct node *)take_block(cache);

	if (node)
		memset(node, 0, offsetof(struct node, page));
	return node;
}

static int allocate_children(struct node *node)
{
	if (!node->page.level)
		return 0;
	node->children = calloc(CHILDREN_MAX, sizeof(struct node *));
	return node->children ? 0 : -ENOMEM;
}

static void release(struct cache *cache, struct node *node)
{
	if (!node)
		return;
	free(node->children);
	give_block(cache, (union block *)node);
}

struct node *node_new(struct cache *cache, uint8_t level)
{
	struct node *node = allocate(cache);

	if (!node)
		return NULL;
	page_init(&node->page, level);
	if (allocate_children(node)) {
		release(cache, node);
		return NULL;
	}
	cache->bytes += memory_of(node);
	node_dirty(cache, node);
	return node;
}

void node_touch(struct cache *cache, struct node *node)
{
	if (node->listed)
		TAILQ_REMOVE(&cache->lru, node, lru);
	node->listed = node->parent && !node->dirty && !node->job && !node->pins &&
	               !node->child_count && !node->dead;
	if (node->listed)
		TAILQ_INSERT_TAIL(&cache->lru, node, lru);
}

void node_drop(struct cache *cache, struct node *node)
{
	for (unsigned i = 0; node->child_count && i < page_count(&node->page); i++)
		if (node->children[i])
			node_drop(cache, node->children[i]);
	if (node->job)
		node->job->node = NULL;
	cache->bytes -= memory_of(node);
	cache->dirty_bytes -= node->dirty ? NODE_SIZE : 0;
	node->dead = true;
	node_touch(cache, node);
	if (!node->pins)
		release(cache, node);
}

void node_dirty(struct cache *cache, struct node *node)
{
	for (; node && !node->dirty; node = node->parent) {
		node->dirty = true;
		cache->dirty_bytes += NODE_SIZE;
		cache->stored_bytes = excess(cache->stored_bytes, node->stored);
		cache->soiled += node->stored != 0;
		stash_forget(&cache->stash, node->sum);
		node->sum = node->stored = 0;
		node_touch(cache, node);
	}
}

unsigned node_position(const struct node *node)
{
	unsigned i = 0;

	while (node->parent->children[i] != node)
		i++;
	return i;
}

/* `packed` has the node already, unless `length` is 0; then it gets it. */
static int read_node(struct volume *vol, const struct pointer *where, uint8_t packed[NODE_SIZE],
                     size_t length, struct node *node)
{
	int rc = length ? 0 : store_read(vol, where, packed, NODE_SIZE);

	if (!rc)
		rc = store_unpack(packed, length ? length : where->length, &node->page);
	node->sum = where->sum;
	node->stored = where->length;
	return rc ? rc : allocate_children(node);
}

/* Without memory, it does nothing. */
static void stash_packed(struct cache *cache, const struct pointer *where, const uint8_t *packed,
                         size_t length)
{
	while (!stash_has_room(&cache->stash, length)) {
		union block *block = take_block(cache);

		if (!block || !stash_feed(&cache->stash, block)) {
			free(block);
			break;
		}
	}
	if (stash_has_room(&cache->stash, length))
		stash_put(&cache->stash, where, packed, length);
	count_stash(cache);
}

static int read_unlocked(struct cache *cache, const struct pointer *where, struct node *node)
{
	uint8_t packed[NODE_SIZE];
	size_t length = stash_get(&cache->stash, where, packed);
	int rc;

	pthread_mutex_unlock(cache->lock);
	rc = read_node(cache->vol, where, packed, length, node);
	pthread_mutex_lock(cache->lock);
	/* In a full cache it will soon be evicted, and then need not be packed again. */
	if (!rc && !length && cache->stash.start != cache->stash.end)
		stash_packed(cache, where, packed, where->length);
	return rc;
}

int cache_load_root(struct cache *cache, const struct pointer *where, struct node **root)
{
	uint8_t packed[NODE_SIZE];
	struct node *node = allocate(cache);
	int rc = node ? read_node(cache->vol, where, packed, 0, node) : -ENOMEM;

	if (rc) {
		release(cache, node);
		return rc;
	}
	cache->bytes += memory_of(node);
	*root = node;
	return 0;
}

static void pin(struct cache *cache, struct pins *pins, struct node *node)
{
	pins->nodes.at[pins->nodes.count++] = node;
	node->pins++;
	node_touch(cache, node);
}

/* The item that holds this pointer now; the count if none does. */
static unsigned find_child(const struct node *parent, const struct disk_pointer *pointer)
{
	unsigned i = 0;

	while (i < page_count(&parent->page) &&
	       memcmp(&page_child(&parent->page, i)->pointer, pointer, sizeof(*pointer)) != 0)
		i++;
	return i;
}

/* A child that strays outside the keys that its parent gives it would derail searches. */
static bool belongs(const struct node *parent, unsigned i, const struct page *page)
{
	unsigned count = page_count(page), skipped = page->level ? 1 : 0;
	bool low_checked = false, high_checked = false;
	struct key first, last, bound;

	if (page->level + 1 != parent->page.level || !count)
		return false;
	if (count == skipped)
		return true;
	first = page_key(page, skipped);
	last = page_key(page, count - 1);
	for (;; i = node_position(parent), parent = parent->parent) {
		if (!low_checked && i > 0) {
			bound = page_key(&parent->page, i);
			if (key_compare(&first, &bound) < 0)
				return false;
			low_checked = true;
		}
		if (!high_checked && i + 1 < page_count(&parent->page)) {
			bound = page_key(&parent->page, i + 1);
			if (key_compare(&last, &bound) >= 0)
				return false;
			high_checked = true;
		}
		if (!parent->parent || (low_checked && high_checked))
			return true;
	}
}

static int load_child(struct cache *cache, struct pins *pins, struct node *parent, unsigned i,
                      bool write_off)
{
	struct disk_pointer wanted = page_child(&parent->page, i)->pointer;
	struct pointer where = pointer_decode(&wanted);
	struct node *node = vec_reserve(&pins->nodes, 2) ? NULL : allocate(cache);
	int rc;

	if (!node)
		return -ENOMEM;
	pin(cache, pins, parent);
	rc = read_unlocked(cache, &where, node);

	i = parent->dead ? 0 : find_child(parent, &wanted);
	if (parent->dead || i == page_count(&parent->page) || parent->children[i]) {
		release(cache, node);
		return RETRY;
	}
	if (rc || !belongs(parent, i, &node->page)) {
		release(cache, node);
		if (rc == -ENOMEM)
			return rc;
		env_report(&cache->vol->env,
		           "damaged index in segment %" PRIu64 "; run segfs fsck --repair",
		           where.serial);
		/* A device that gave an error may yet give the bytes. */
		if (!write_off || rc != -EBADMSG)
			return -EIO;
		node_dirty(cache, parent);
		page_child(&parent->page, i)->oldest = put64(UINT64_MAX);
		return RETRY;
	}
	node->parent = parent;
	node->latest = get64(page_child(&parent->page, i)->latest);
	parent->children[i] = node;
	parent->child_count++;
	cache->bytes += memory_of(node);
	pin(cache, pins, node);
	return RETRY;
}

int cache_load_child(struct cache *cache, struct pins *pins, struct node *parent, unsigned i)
{
	return load_child(cache, pins, parent, i, false);
}

int cache_load_or_write_off(struct cache *cache, struct pins *pins, struct node *parent, unsigned i)
{
	return load_child(cache, pins, parent, i, true);
}

static void stash_node(struct cache *cache, const struct node *node, const struct disk_child *link)
{
	const struct pointer where = pointer_decode(&link->pointer);
	uint8_t packed[NODE_SIZE];

	if (!stash_get(&cache->stash, &where, NULL))
		stash_packed(cache, &where, packed, store_pack(&node->page, packed));
}

static void evict_oldest(struct cache *cache, bool stashing)
{
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): node_drop() unlists what it frees */
	struct node *node = TAILQ_FIRST(&cache->lru), *parent = node->parent;
	unsigned i = node_position(node);

	if (stashing)
		stash_node(cache, node, page_child(&parent->page, i));
	parent->children[i] = NULL;
	parent->child_count--;
	node_drop(cache, node);
	node_touch(cache, parent);
}

static bool has_many_ready(const struct cache *cache)
{
	/* A node that is being written is in memory twice. */
	uint64_t others = cache->stash_bytes + cache->dirty_bytes + 2 * cache->leaving_bytes;

	return !TAILQ_EMPTY(&cache->lru) &&
	       excess(cache->bytes, others) >
	               max64(cache->limit / READY_SHARE, min64(cache->limit / 2, READY_MIN));
}

static void evict_to(struct cache *cache, uint64_t bytes)
{
	while (cache->bytes > bytes) {
		if (has_many_ready(cache))
			evict_oldest(cache, true);
		else if (shrink_stash(cache))
			continue;
		else if (!TAILQ_EMPTY(&cache->lru))
			evict_oldest(cache, false);
		else
			break;
	}
}

void cache_make_room(struct cache *cache, uint64_t jobs)
{
	evict_to(cache, excess(cache->limit, jobs * sizeof(union block)));
}

void cache_trim(struct cache *cache, struct pins *pins)
{
	for (size_t i = 0; pins && i < pins->nodes.count; i++) {
		struct node *node = pins->nodes.at[i];

		if (--node->pins == 0 && node->dead)
			release(cache, node);
		else
			node_touch(cache, node);
	}
	if (pins)
		vec_free(&pins->nodes);
	evict_to(cache, cache->limit);
}
