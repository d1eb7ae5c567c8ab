/*
 * The process's connection to the cluster that Ceph's usual settings name. Handles share it, and it
 * outlasts them, since a command opens a device many times.
 */
#ifndef RADOS_CLUSTER_H
#define RADOS_CLUSTER_H

#include <rados/librados.h>
#include <stdatomic.h>

#include "segfs/base/util.h"

/* What an OSD answers a client that is on the blocklist. */
#define BLOCKLISTED (-ESHUTDOWN)
#define ADDRESS_SIZE 128

struct cluster {
	rados_t handle;
	char address[ADDRESS_SIZE]; /* by which others can blocklist it */
	atomic_bool spoiled; /* it is on the blocklist, or may soon be: no new handle gets it */
	unsigned users;
};

int cluster_get(struct cluster **cluster, struct segfs_error *err);
void cluster_put(struct cluster *cluster);
/* Disconnects, unless a handle is open. */
void cluster_rest(void);

/* Returns once no OSD that we talk to from now on will serve the client at `address`. */
int cluster_fence(struct cluster *cluster, const char *address);

#endif
