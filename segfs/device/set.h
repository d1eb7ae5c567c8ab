/*
 * Several devices behind one. Member i has the offsets from i << shift on; one that is
 * absent gives -EIO. A lock is taken on every member and tested on every member, so
 * two handles see each other's locks if they have any device in common.
 *
 * Members may come and go during I/O, one at a time. Flushes must not overlap.
 */
#ifndef SEGFS_DEVICE_SET_H
#define SEGFS_DEVICE_SET_H

#include <stdatomic.h>

#include "segfs/segfs.h"

struct device_set {
	struct segfs_device device;
	unsigned shift;
	struct set_member {
		struct segfs_device *_Atomic dev;
		atomic_uint users;
		atomic_bool touched; /* since its last flush */
	} members[SEGFS_DEVICES_MAX];
};

/* An empty set, which owns nothing and is not closed. */
void set_init(struct device_set *set, unsigned shift);
void set_attach(struct device_set *set, unsigned index, struct segfs_device *dev);
/* Returns once no request is using the member. */
void set_detach(struct device_set *set, unsigned index);

#endif
