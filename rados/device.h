/* A device in a Ceph pool. This is all that the module exports. */
#ifndef RADOS_DEVICE_H
#define RADOS_DEVICE_H

#include "segfs/device/backend.h"

extern const struct backend segfs_backend;

#endif
