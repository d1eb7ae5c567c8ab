#include "segfs/index/page.h"

static size_t item_size(const struct disk_item *item)
{
	return sizeof(*item) + get16(item->length);
}

static size_t table_end(size_t count)
{
	return offsetof(struct page, offsets) + count * sizeof(le16);
}

void page_init(struct page *page, uint8_t level)
{
	memset(page, 0, sizeof(*page));
	page->low = put16(NODE_SIZE);
	page->level = level;
}

/* The items must fill the page from `low` up, with no overlap: page_remove() slides them. */
static bool items_tile(const struct page *page)
{
	uint8_t starts[NODE_SIZE / 8] = {0};
	size_t at = get16(page->low), found = 0;

	for (; at + sizeof(struct disk_item) <= NODE_SIZE; found++) {
		starts[at / 8] |= (uint8_t)(1U << at % 8);
		at += item_size((const struct disk_item *)((const uint8_t *)page + at));
	}
	if (at != NODE_SIZE || found != page_count(page))
		return false;
	for (unsigned i = 0; i < page_count(page); i++) {
		at = get16(page->offsets[i]);
		if (at >= NODE_SIZE || !(starts[at / 8] >> at % 8 & 1))
			return false;
		starts[at / 8] &= (uint8_t) ~(1U << at % 8);
	}
	return true;
}

bool page_is_sound(const struct page *page)
{
	unsigned count = page_count(page);

	if (page->level > LEVEL_MAX || (page->level && !count) ||
	    table_end(count) > get16(page->low) || get16(page->low) > NODE_SIZE ||
	    !items_tile(page))
		return false;
	for (unsigned i = 0; i < count; i++) {
		size_t length = get16(page_item(page, i)->length);
		struct key key = page_key(page, i), previous = page_key(page, i ? i - 1 : 0);

		if (page->level ? length != sizeof(struct disk_child) : length > VALUE_MAX)
			return false;
		if (i > (page->level ? 1U : 0U) && key_compare(&previous, &key) >= 0)
			return false;
	}
	return true;
}

/* The first item from `low` on whose key compares to `key` as at least `bar`. */
static unsigned bisect(const struct page *page, unsigned low, const struct key *key, int bar)
{
	unsigned high = page_count(page);

	while (low < high) {
		unsigned middle = (low + high) / 2;
		struct key found = page_key(page, middle);

		if (key_compare(&found, key) < bar)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

unsigned page_search(const struct page *page, const struct key *key)
{
	return bisect(page, 0, key, 0);
}

unsigned page_route(const struct page *page, const struct key *key)
{
	return bisect(page, 1, key, 1) - 1;
}

bool page_fits(const struct page *page, size_t length)
{
	return table_end(page_count(page) + 1) + sizeof(struct disk_item) + length <=
	       get16(page->low);
}

void page_insert(struct page *page, unsigned i, const struct key *key, const void *value,
                 size_t length)
{
	unsigned count = page_count(page);
	struct disk_item *item;

	page->low = put16((uint16_t)(get16(page->low) - sizeof(*item) - length));
	page->count = put16((uint16_t)(count + 1));
	memmove(&page->offsets[i + 1], &page->offsets[i], (count - i) * sizeof(le16));
	page->offsets[i] = page->low;
	item = page_item(page, i);
	item->major = put64(key->major);
	item->minor = put64(key->minor);
	item->version = put64(key->version);
	item->length = put16((uint16_t)length);
	memcpy(item->value, value, length);
}

void page_remove(struct page *page, unsigned i)
{
	unsigned count = page_count(page) - 1;
	size_t low = get16(page->low), at = get16(page->offsets[i]);
	size_t size = item_size(page_item(page, i));
	uint8_t *bytes = (uint8_t *)page;

	memmove(bytes + low + size, bytes + low, at - low);
	memset(bytes + low, 0, size);
	memmove(&page->offsets[i], &page->offsets[i + 1], (count - i) * sizeof(le16));
	page->offsets[count] = put16(0);
	page->count = put16((uint16_t)count);
	page->low = put16((uint16_t)(low + size));
	for (unsigned j = 0; j < count; j++)
		if (get16(page->offsets[j]) < at)
			page->offsets[j] = put16((uint16_t)(get16(page->offsets[j]) + size));
}

unsigned page_middle(const struct page *page)
{
	size_t half = (NODE_SIZE - get16(page->low)) / 2, below = 0;
	unsigned i = 0;

	while (below < half && i + 1 < page_count(page))
		below += item_size(page_item(page, i++));
	return i;
}

void page_split(struct page *page, unsigned i, struct page *upper)
{
	const struct page whole = *page;

	page_init(page, whole.level);
	for (unsigned j = 0; j < page_count(&whole); j++) {
		const struct disk_item *item = page_item(&whole, j);
		struct page *to = j < i ? page : upper;
		struct key key = page_key(&whole, j);

		page_insert(to, page_count(to), &key, item->value, get16(item->length));
	}
}

size_t page_used(const struct page *page)
{
	return table_end(page_count(page)) + NODE_SIZE - get16(page->low);
}

void page_absorb(struct page *page, struct page *upper)
{
	for (unsigned i = 0; i < page_count(upper); i++) {
		const struct disk_item *item = page_item(upper, i);
		struct key key = page_key(upper, i);

		page_insert(page, page_count(page), &key, item->value, get16(item->length));
	}
	page_init(upper, upper->level);
}
