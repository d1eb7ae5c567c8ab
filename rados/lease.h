/*
 * Keeps one handle's lease alive, from a thread, and tells whether it can still be relied on.
 *
 * 1. It counts as held for its length from when a renewal was *sent*, which is before the OSD
 *    starts counting.
 * 2. A reader's that has lapsed is lost: the writer may have freed what it pinned.
 * 3. A writer's that has lapsed is taken up again, unless somebody has taken over. That is safe,
 *    because taking over begins with the blocklist.
 */
#ifndef RADOS_LEASE_H
#define RADOS_LEASE_H

#include <pthread.h>

#include "rados/holders.h"

struct lease {
	const struct objects *objects;
	uint64_t chosen_ms; /* by the user; or 0 */
	struct cookie cookie;
	bool writer, kept;
	pthread_t keeper;
	_Atomic uint64_t until; /* UINT64_MAX while there is none */
	atomic_bool lost;
	atomic_bool failing; /* the last renewal did; so nobody waits for the cluster yet again */

	pthread_mutex_t lock; /* guards the rest */
	pthread_cond_t changed;
	bool stopping, news;
};

/* In milliseconds. It goes on while the host is suspended. */
uint64_t lease_clock(void);

int lease_init(struct lease *lease, const struct objects *objects, struct segfs_error *err);

/* In this order, one call at a time: take, perhaps keep once there is an entry, stop, drop. */
int lease_take(struct lease *lease, bool writer);
int lease_keep(struct lease *lease);
void lease_stop(struct lease *lease);
/* Only if `tell` does the cluster hear of it. Otherwise it lapses. */
void lease_drop(struct lease *lease, bool tell);

/* As `confirm` in struct backend. */
int lease_confirm(struct lease *lease);
/* Takes note of how a request ended. Returns that, with -ESTALE for being on the blocklist. */
int lease_note(struct lease *lease, int rc);
/* Has readers told, soon, that there is more to see. */
void lease_announce(struct lease *lease);

#endif
