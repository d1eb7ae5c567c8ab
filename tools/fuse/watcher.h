/*
 * A thread for a mount of shared storage, which other hosts change behind its back.
 *
 * 1. A mount that follows the present is shown each new TID, as a slave's is.
 * 2. A writer that has lost its lease has the kernel forget all that it has cached, since that may
 *    no longer be true. dispatch.c refuses what the kernel then asks for.
 */
#ifndef TOOLS_FUSE_WATCHER_H
#define TOOLS_FUSE_WATCHER_H

#include <pthread.h>
#include <stdbool.h>

struct adapter;

struct watcher {
	pthread_t thread;
	void *context;
	void (*report)(void *context, const char *message); /* may be NULL */

	pthread_mutex_t showing; /* held while catching up; outside reader.lock */

	pthread_mutex_t lock; /* guards what follows */
	pthread_cond_t changed;
	bool started, stopping;
};

/* Does nothing if there is nothing to watch, or once started or stopped. */
int watcher_start(struct adapter *adapter);
/* It may wait for the kernel, so the workers must still be running. */
void watcher_stop(struct adapter *adapter);

/* Has a mount that follows the present show all that is committed. Not for a worker. */
int watcher_catch_up(struct adapter *adapter);

#endif
