/*
 * One B+tree node: a page of sorted items, the same in memory as on disk once
 * decompressed. A table of item offsets grows up and the items grow down.
 */
#ifndef SEGFS_INDEX_PAGE_H
#define SEGFS_INDEX_PAGE_H

#include "segfs/base/util.h"
#include "segfs/segment/header.h"

#define NODE_SIZE 8192U
#define VALUE_MAX 600U
#define LEVEL_MAX 16

struct key {
	uint64_t major, minor, version;
};

struct page {
	le16 count, low; /* items; the offset of the lowest */
	uint8_t level;   /* 0 in a leaf */
	uint8_t pad[3];
	le16 offsets[(NODE_SIZE - 8) / 2];
};

struct disk_item {
	le64 major, minor, version;
	le16 length;
	uint8_t value[];
};

/* The value of each item above the leaves. The first item's key counts as lowest of all. */
struct disk_child {
	struct disk_pointer pointer;
	le64 oldest;           /* the lowest serial that the child or anything under it lies in */
	le64 earliest, latest; /* of the create and delete TIDs under it */
};

#define CHILD_ITEM_SIZE (sizeof(le16) + sizeof(struct disk_item) + sizeof(struct disk_child))
#define CHILDREN_MAX ((NODE_SIZE - offsetof(struct page, offsets)) / CHILD_ITEM_SIZE)

_Static_assert(sizeof(struct page) == NODE_SIZE, "page size");
_Static_assert(sizeof(struct disk_item) == 26, "item header size");
_Static_assert(sizeof(struct disk_child) == 52, "child size");

static inline int key_compare(const struct key *a, const struct key *b)
{
	if (a->major != b->major)
		return compare64(a->major, b->major);
	return a->minor != b->minor ? compare64(a->minor, b->minor)
	                            : compare64(a->version, b->version);
}

/* Moves on to the next key there could be. False after the last. */
static inline bool key_advance(struct key *key)
{
	return ++key->version || ++key->minor || ++key->major;
}

static inline unsigned page_count(const struct page *page)
{
	return get16(page->count);
}

static inline struct disk_item *page_item(const struct page *page, unsigned i)
{
	return (struct disk_item *)((uint8_t *)page + get16(page->offsets[i]));
}

static inline struct key page_key(const struct page *page, unsigned i)
{
	const struct disk_item *item = page_item(page, i);

	return (struct key){get64(item->major), get64(item->minor), get64(item->version)};
}

static inline struct disk_child *page_child(const struct page *page, unsigned i)
{
	return (struct disk_child *)page_item(page, i)->value;
}

void page_init(struct page *page, uint8_t level);
/* Whether a page from disk is safe to use. */
bool page_is_sound(const struct page *page);

/* The first item at or after `key`; the count if there is none. */
unsigned page_search(const struct page *page, const struct key *key);
/* The child under which `key` belongs. */
unsigned page_route(const struct page *page, const struct key *key);

bool page_fits(const struct page *page, size_t length);
void page_insert(struct page *page, unsigned i, const struct key *key, const void *value,
                 size_t length);
void page_remove(struct page *page, unsigned i);

/* The bytes that its items and their offsets take. */
size_t page_used(const struct page *page);
/* Moves all items of a page with higher keys to this one, which has room. */
void page_absorb(struct page *page, struct page *upper);

/* The first item of the upper half, by bytes. */
unsigned page_middle(const struct page *page);
/* Moves the items from the i-th on to an empty page. */
void page_split(struct page *page, unsigned i, struct page *upper);

#endif
