/*
 * The device interface's locks, across hosts. segfs/device/locks.h says what the numbers mean.
 *
 * 1. A taker writes its entry, then reads the others', and backs off if one is in its way. The head
 *    orders all requests, so of two rivals at least one sees the other.
 * 2. A holder that has lapsed is in nobody's way. A taker removes its entry, and first puts it on
 * the blocklist if it held anything exclusively. So a writer is fenced before its successor reads.
 * 3. A writer whose pulse has stopped counts as closing, so others wait to see what becomes of it.
 */
#ifndef RADOS_LOCKER_H
#define RADOS_LOCKER_H

#include "rados/lease.h"

struct locker {
	const struct objects *objects;
	struct lease lease;
	_Atomic uint64_t flushes;

	pthread_mutex_t lock; /* guards the rest, and is held across requests */
	range_list held;
	holder_list seen; /* for tests of readers' pins */
	uint64_t seen_at, seen_flushes;
	struct segfs_error trouble; /* what more can be said of the last refusal */
};

int locker_init(struct locker *locker, const struct objects *objects, struct segfs_error *err);
/* Release everything first. */
void locker_destroy(struct locker *locker);

/* Each is as the device interface's `lock`. */
int locker_take(struct locker *locker, struct range wanted);
int locker_test(struct locker *locker, struct range wanted);
int locker_release(struct locker *locker, struct range range);
/* Lets go of everything, for a writer whose writes may yet land: the next one will fence it. */
void locker_abandon(struct locker *locker, bool reachable);

/* Call it when writes have become durable. */
void locker_flushed(struct locker *locker);

/* As in struct backend. */
bool locker_is_written_elsewhere(struct locker *locker);
void locker_explain(struct locker *locker, int rc, struct segfs_error *err);

#endif
