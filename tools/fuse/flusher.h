/*
 * A thread for the requests that must first fetch pages from the kernel's cache. Fetching waits
 * for write requests to be served, so workers that did it themselves could all end up waiting.
 */
#ifndef TOOLS_FUSE_FLUSHER_H
#define TOOLS_FUSE_FLUSHER_H

#include "tools/fuse/libfuse.h"

#include <pthread.h>
#include <stdbool.h>

struct flusher_job {
	void (*run)(const struct flusher_job *job); /* holds no lock, and replies */
	fuse_req_t req;
	uint64_t id, ino, at, offset;
	bool hole;
	struct flusher_job *next;
};

struct flusher {
	pthread_t thread;
	pthread_mutex_t lock; /* guards what follows */
	pthread_cond_t changed;
	struct flusher_job *first, *last;
	bool stopping;
};

int flusher_start(struct flusher *flusher);

/* Finishes the queued jobs. Later ones are answered with an error. */
void flusher_stop(struct flusher *flusher);

/* Queues a copy of the job, or answers its request with an error. */
void flusher_submit(struct flusher *flusher, const struct flusher_job *job);

#endif
