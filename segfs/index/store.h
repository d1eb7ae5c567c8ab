/*
 * Index segments: an append-only space for tree nodes and checkpoints, apart from
 * the log. One thread at a time appends, without the engine lock.
 */
#ifndef SEGFS_INDEX_STORE_H
#define SEGFS_INDEX_STORE_H

#include "segfs/index/page.h"
#include "segfs/segment/volume.h"

#define STORE_BLOB_MAX (128U << 10)

struct store_writer {
	struct volume *vol;
	struct segment segment; /* being filled; serial 0 if none is */
	bool twinned;           /* the next serial gets the same bytes */
	uint8_t *buffer;        /* holds the bytes before segment.append */
	size_t buffered;
};

/* A node as it is stored. Returns the length. */
size_t store_pack(const struct page *page, uint8_t packed[NODE_SIZE]);
/* From 1 to NODE_SIZE bytes. -EBADMSG if they are no sound node. */
int store_unpack(const uint8_t *packed, size_t len, struct page *page);

/* Goes on after the blob that `last` points to. */
void store_resume(struct store_writer *writer, const struct pointer *last);
/* Moves on to a new segment now, unless `len` bytes fit in this one or would fit in none. */
int store_reserve(struct store_writer *writer, uint64_t len);
int store_append(struct store_writer *writer, const void *blob, size_t len, struct pointer *where);
int store_append_page(struct store_writer *writer, const struct page *page, struct pointer *where);
/* Writes what has been appended, without a flush. */
int store_drain(struct store_writer *writer);

/* Verifies what it reads, and gives -EBADMSG if it is wrong. */
int store_read(struct volume *vol, const struct pointer *where, void *blob, size_t room);

#endif
