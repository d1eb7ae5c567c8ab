/* The inside of the inventory, for the files that make up a volume. Hold vol->mutex. */
#ifndef SEGFS_SEGMENT_INVENTORY_H
#define SEGFS_SEGMENT_INVENTORY_H

#include "segfs/segment/volume.h"

struct segment *inventory_find(struct volume *vol, uint64_t serial);
struct segment *inventory_at(struct volume *vol, uint32_t slot);

/* Moves a segment to a slot, or to NO_SLOT. Whichever was there is left without one. */
int inventory_move(struct volume *vol, struct segment *segment, uint32_t slot);

#endif
