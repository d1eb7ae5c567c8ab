/*
 * Empties a device, by rounds of repacking. Meanwhile it is only shunned: its slots
 * still count, and are used if no others are free. So writers are refused nothing,
 * and there is nothing to undo after a failure or a crash.
 */
#ifndef SEGFS_REPACK_VACATE_H
#define SEGFS_REPACK_VACATE_H

#include "segfs/repack/cleaner.h"

/* All zeros but for the device to start. */
struct vacating {
	unsigned device;
	uint64_t before; /* the next serial, at the start */
	uint64_t total;  /* bytes to move */
	uint32_t fewest; /* segments that have been on it */
	unsigned stalls; /* steps since then */
};

/*
 * 1 if it is to be called again. 0 once the device is empty, no checkpoint needs it,
 * and the reserves fit on the others. -ENOSPC if they have too little room, -EBUSY if
 * a reader has pinned what is left, and -EUCLEAN if that is damaged.
 */
int vacate_some(struct tidy *tidy, struct vacating *vacating);

/* Stops counting on an empty device's slots; -EAGAIN if the reserves would not fit. */
int vacate_shrink(struct engine *engine, unsigned device);

#endif
