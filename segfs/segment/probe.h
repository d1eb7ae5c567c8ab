/* Finds segments on a device from nothing but their headers and label records. */
#ifndef SEGFS_SEGMENT_PROBE_H
#define SEGFS_SEGMENT_PROBE_H

#include "segfs/segment/header.h"

enum sighting {
	SIGHTED_NOTHING,
	SIGHTED_LABEL, /* no header; the label record gave kind, serial, id and piece */
	SIGHTED_ONE_SLOT,
	SIGHTED_BOTH_SLOTS,
};

/* What lies in one slot of a known filesystem: an enum sighting, or a negative errno. */
int probe_slot(struct segfs_device *dev, const struct identity *identity, uint32_t slot,
               struct header *header);

/*
 * Finds a header of the filesystem on this device: the first, or else one of the
 * largest segment size, since an image stored inside another can only fake a
 * smaller one. Returns an enum segfs_probe, or -EPROTONOSUPPORT or another errno.
 */
int probe_identity(struct segfs_device *dev, bool exhaustive, struct header *header);

/* Erases the headers of every earlier filesystem that probe_identity() could find. */
int probe_wipe(struct segfs_device *dev);

/* Erases any header in a slot, and a label of this filesystem. Does not flush. */
int probe_clear_slot(struct segfs_device *dev, const struct identity *identity, uint32_t slot);

/* The label record of the segment that `header` describes. */
void label_encode(const struct header *header, struct disk_record *disk);

#endif
