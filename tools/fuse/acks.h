/*
 * Synchronous replication: the replies that wait until a slave has a TID. One thread waits for
 * them all, so they hold no worker and no gate. It starts when it is first needed.
 */
#ifndef TOOLS_FUSE_ACKS_H
#define TOOLS_FUSE_ACKS_H

#include "tools/fuse/libfuse.h"

#include <pthread.h>
#include <stdbool.h>

struct adapter;

struct acks {
	pthread_mutex_t lock; /* guards what follows */
	pthread_cond_t changed;
	pthread_t thread;
	struct ack *waiting;
	bool started, stopping;
};

/* Replies to a sync that gave `tid`: an fsync, or the ioctl that returns it. Never waits. */
void acks_reply(struct adapter *adapter, fuse_req_t req, uint64_t tid, bool is_ioctl);

/* Stops the hub. What would still have to wait fails, since no slave may have it. */
void acks_stop(struct adapter *adapter);

#endif
