/*
 * A file's contents are extent and hole records, keyed by offset, whose span is
 * their length. None crosses the edge of a window, so one range of keys tells all
 * about a window's bytes.
 *
 * 1. Where records overlap, the newest counts.
 * 2. An extent dies when none of it shows; a hole, when it hides no extent.
 * 3. Nothing shows beyond the file's size.
 */
#ifndef SEGFS_OBJECT_WINDOW_H
#define SEGFS_OBJECT_WINDOW_H

#include "segfs/object/inode.h"

#define WINDOW_SIZE ((uint64_t)PAYLOAD_MAX)
_Static_assert(WINDOW_SIZE == SEGFS_EXTENT_MAX, "the public header tells the size of a window");
/* A window with this many records is rewritten as one before it takes another. */
#define WINDOW_CROWDED 128U

/* A part of a record that shows. */
struct fragment {
	uint64_t from, to;
	size_t source; /* among the window's records */
};

/* All zeros is ready to load, and so is one that has been used. */
struct window {
	uint64_t start;
	uint64_t horizon;               /* see loss.h */
	record_list records;            /* newest first */
	VEC(struct fragment) fragments; /* in order */
};

static inline uint64_t window_of(uint64_t offset)
{
	return round_down(offset, WINDOW_SIZE);
}

int window_load(struct op *op, const struct inode *inode, uint64_t offset, struct window *window);
/* Loads the first window with any record, from that of `offset` on, before `end`; or -ENOENT. */
int window_load_next(struct op *op, const struct inode *inode, uint64_t offset, uint64_t end,
                     struct window *window);
void window_free(struct window *window);

static inline bool fragment_is_data(const struct window *window, const struct fragment *fragment)
{
	return window->records.at[fragment->source].type == RECORD_EXTENT;
}

/* How many of its bytes are not holes. */
uint64_t window_data_bytes(const struct window *window);

/*
 * Lays an extent, or with no payload a hole, over [from, to) of a loaded window.
 * Adds it and the deletions that follow to the transaction, and updates data_bytes.
 */
int window_overlay(struct op *op, struct inode *inode, struct window *window, uint64_t from,
                   uint64_t to, struct payload *payload);

#endif
