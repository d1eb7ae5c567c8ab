/* The inside of the inventory, for the files that make up a volume. Hold vol->mutex. */
#ifndef SEGFS_SEGMENT_INVENTORY_H
#define SEGFS_SEGMENT_INVENTORY_H

#include "segfs/segment/volume.h"

struct segment *inventory_find(struct volume *vol, uint64_t serial);
struct segment *inventory_at(struct volume *vol, uint32_t slot);

/* Moves a segment to a slot, or to NO_SLOT. Whichever was there is left without one. */
int inventory_move(struct volume *vol, struct segment *segment, uint32_t slot);

/* Counts a segment into vol->usage, or out if `sign` is -1. */
void inventory_count(struct volume *vol, const struct segment *segment, int64_t sign);

/* A free slot, or NO_SLOT. With `twin_of`, one on another device than that. Takes the mutex. */
uint32_t ring_choose(struct volume *vol, enum segment_kind kind, uint32_t twin_of);

/* The rest do I/O. Hold `placing`, and not the mutex. */

/* Gives the segment's header, made up if it is lost. Returns how many slots are intact. */
int header_read(struct volume *vol, const struct segment *segment, uint32_t slot,
                struct header *header);
int header_write(struct volume *vol, uint32_t slot, struct header *header, int intact);
/* Rewrites whichever header is in the slot, so that it carries the current roster and hint. */
int header_refresh(struct volume *vol, uint32_t slot);
/* Begins an epoch, which takes the current hint to every device. Flushes. */
int anchors_renew(struct volume *vol);

#endif
