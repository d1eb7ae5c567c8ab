/*
 * A device in memory. A store is the medium; a memdev is one handle on it, as
 * an open file is on an image. Handles are thread-safe, and fail the test if a
 * request breaks the device interface's rules.
 */
#ifndef TESTS_SUPPORT_MEMDEV_H
#define TESTS_SUPPORT_MEMDEV_H

#include <pthread.h>
#include <stdatomic.h>

#include "segfs/segfs.h"

struct store_lock;

struct store {
	uint8_t *bytes; /* a test may touch them while no other thread is using the store */
	uint64_t size;
	uint64_t segment_size; /* if set, no request may cross a multiple of it */
	pthread_mutex_t mutex; /* guards the bytes and the locks */
	struct store_lock *locks;
	uint64_t capacity; /* its size at first. A test may lower `size`, and a handle raise it */

	/* For rack.h. */
	struct store *next;
	struct segfs_device *through;
	char name[16];
	size_t turns;
	bool out;
};

/* All zeros. Only the pages that get written take memory. */
struct store *store_new(uint64_t size);
void store_free(struct store *store);
/* The offset of the first copy of these bytes, which must be there. */
uint64_t store_find(const struct store *store, const void *bytes, size_t len);

struct io_counts {
	_Atomic uint64_t reads, read_bytes, writes, written_bytes, flushes;
	_Atomic uint64_t watched_bytes; /* read from the watched range */
};

struct memdev {
	struct segfs_device device;
	struct store *store;
	struct io_counts counts;
	uint64_t watch_start, watch_end;
	/* While one is not 0, such requests do nothing and fail with that errno. */
	_Atomic int read_error, write_error, flush_error;
	int watched_error; /* likewise, for reads that touch the watched range */
};

struct memdev *memdev_open(struct store *store);
void memdev_close(struct memdev *dev);
void memdev_reset_counts(struct memdev *dev);

size_t iov_length(const struct iovec *iov, size_t count);

#endif
