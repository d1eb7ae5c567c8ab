/*
 * The bytes of an extent that newer records hide from every kept TID. Once hidden, a
 * byte never shows again, so the first kept TID that sees the extent sees all that any does.
 */
#ifndef SEGFS_REPACK_SHADOW_H
#define SEGFS_REPACK_SHADOW_H

#include "segfs/object/window.h"
#include "segfs/repack/cleaner.h"

/* All zeros to start, and window_free() the window at the end. */
struct shadow {
	struct window window;
	uint64_t object, at; /* that the window is of */
	size_t source;       /* the extent, among the window's records */
	uint64_t seen;       /* how many of its bytes show */
};

/* Gives about how many stored bytes a repack would save by zeroing the hidden ones. */
int64_t shadow_find(struct tidy *tidy, const gap_list *gaps, const struct record *record,
                    struct shadow *shadow);

/* Does so to the extent for which that has just been called, whose decoded bytes these are. */
void shadow_erase(const struct shadow *shadow, uint8_t *bytes, struct record *record);

/* Adds that up for each segment, and in all. Skips the work if nothing can be hidden. */
int shadow_measure(struct tidy *tidy, const gap_list *gaps, struct map *by_serial, uint64_t *total);

/* Brings cleaner->slack up to the last pruning. */
int shadow_refresh(struct tidy *tidy);

#endif
