#include "segfs/index/stash.h"

/* While more than this share is forgotten, the oldest nodes are moved, and not dropped. */
#define WASTE_SHARE 32
/* Bounds the work of freeing one block, in blocks moved. */
#define MOVES_MAX 128

/* Comes before each node. */
struct tag {
	le64 sum;
	le32 offset;
	le16 length;
};

static uint8_t **block_at(const struct stash *stash, uint64_t place)
{
	return &stash->blocks[place / stash->block_size % stash->capacity];
}

static void copy_out(const struct stash *stash, uint64_t place, void *out, size_t len)
{
	for (size_t part; len; len -= part, place += part) {
		size_t within = place % stash->block_size;

		part = min64(len, stash->block_size - within);
		out = mempcpy(out, *block_at(stash, place) + within, part);
	}
}

static void append(struct stash *stash, const void *bytes, size_t len)
{
	for (size_t done = 0, part; done < len; done += part, stash->next += part) {
		size_t within = stash->next % stash->block_size;

		part = min64(len - done, stash->block_size - within);
		memcpy(*block_at(stash, stash->next) + within, (const uint8_t *)bytes + done, part);
	}
}

static struct tag tag_at(const struct stash *stash, uint64_t place)
{
	struct tag tag;

	copy_out(stash, place, &tag, sizeof(tag));
	return tag;
}

uint64_t stash_overhead(const struct stash *stash)
{
	return stash->places.capacity * sizeof(struct map_cell) +
	       (stash->blocks ? stash->capacity * sizeof(*stash->blocks) : 0);
}

void stash_destroy(struct stash *stash)
{
	free((void *)stash->blocks);
	map_free(&stash->places);
}

size_t stash_get(const struct stash *stash, const struct pointer *where, uint8_t *out)
{
	const struct map_cell *cell = map_find(&stash->places, where->sum);
	struct tag tag;

	if (!cell)
		return 0;
	tag = tag_at(stash, cell->number);
	if (get32(tag.offset) != where->offset)
		return 0;
	if (out)
		copy_out(stash, cell->number + sizeof(tag), out, get16(tag.length));
	return get16(tag.length);
}

void stash_forget(struct stash *stash, uint64_t sum)
{
	const struct map_cell *cell = map_find(&stash->places, sum);

	if (!cell)
		return;
	stash->forgotten += sizeof(struct tag) + get16(tag_at(stash, cell->number).length);
	map_remove(&stash->places, sum);
}

static uint64_t unused(const struct stash *stash)
{
	return stash->first - stash->start + stash->end - stash->next;
}

static bool fits(const struct stash *stash, size_t length)
{
	return stash->next + sizeof(struct tag) + length <= stash->end;
}

/* A block's worth stays unused, so that there is always room to move the oldest node. */
bool stash_has_room(const struct stash *stash, size_t length)
{
	return fits(stash, length) &&
	       unused(stash) >= stash->block_size + sizeof(struct tag) + length;
}

bool stash_feed(struct stash *stash, void *block)
{
	if (!stash->blocks)
		stash->blocks = (uint8_t **)calloc(stash->capacity, sizeof(*stash->blocks));
	if (!stash->blocks || stash->end - stash->start == stash->capacity * stash->block_size)
		return false;
	*block_at(stash, stash->end) = block;
	stash->end += stash->block_size;
	return true;
}

void stash_put(struct stash *stash, const struct pointer *where, const uint8_t *node, size_t length)
{
	const struct tag tag = {put64(where->sum), put32(where->offset), put16((uint16_t)length)};
	struct map_cell *cell;

	stash_forget(stash, where->sum);
	cell = map_add(&stash->places, where->sum);
	if (!cell)
		return;
	cell->number = stash->next;
	append(stash, &tag, sizeof(tag));
	append(stash, node, length);
}

/* The first block must be unused. */
static void *take_first(struct stash *stash)
{
	void *block = *block_at(stash, stash->start);

	stash->start += stash->block_size;
	return block;
}

/* Takes the oldest node off the queue; and if it is to be kept, puts it back at the end. */
static void pass_oldest(struct stash *stash, bool keep)
{
	const struct tag tag = tag_at(stash, stash->first);
	struct map_cell *cell = map_find(&stash->places, get64(tag.sum));
	size_t length = get16(tag.length);
	uint64_t place = stash->first;
	uint8_t node[NODE_SIZE];

	stash->first += sizeof(tag) + length;
	if (!cell || cell->number != place) {
		stash->forgotten -= sizeof(tag) + length;
		return;
	}
	if (!keep) {
		map_remove(&stash->places, get64(tag.sum));
		return;
	}
	copy_out(stash, place + sizeof(tag), node, length);
	while (!fits(stash, length))
		stash_feed(stash, take_first(stash));
	cell->number = stash->next;
	append(stash, &tag, sizeof(tag));
	append(stash, node, length);
}

void *stash_shed(struct stash *stash)
{
	const uint64_t size = stash->block_size, stop = stash->first + MOVES_MAX * size;

	if (stash->start == stash->end)
		return NULL;
	while (stash->first < stash->next && unused(stash) < 2 * size) {
		bool wasteful = stash->forgotten > (stash->next - stash->first) / WASTE_SHARE;

		pass_oldest(stash, wasteful && stash->first < stop);
	}
	map_shrink(&stash->places);
	if (stash->first == stash->next)
		stash->first = stash->next = stash->start;
	if (stash->first - stash->start >= size)
		return take_first(stash);
	stash->end -= size;
	return *block_at(stash, stash->end);
}
