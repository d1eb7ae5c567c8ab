/* The inside of a hub, for the files that serve its sessions and for its follower. */
#ifndef REPLICATE_SESSION_H
#define REPLICATE_SESSION_H

#include "replicate/hub.h"
#include "replicate/link.h"
#include "replicate/status.h"

#include <sys/queue.h>

struct session {
	LIST_ENTRY(session) others;
	struct replicate_hub *hub;
	struct link link;
	char address[WIRE_NAME_SIZE]; /* of the peer; empty if it is on this machine */
};

struct replicate_hub {
	struct segfs *fs;
	struct replicate_hub_hooks hooks;
	uint64_t id; /* by which a follower is told from the hub that it belongs to */

	pthread_mutex_t saving; /* orders the writing of notes; taken before the next */

	pthread_mutex_t lock; /* guards the rest; never held across a call that may wait */
	pthread_cond_t changed;
	bool stopped;
	LIST_HEAD(, session) sessions;
	unsigned waiters;
	struct replicate_status status;
	/* Which session keeps each of status.slaves: the newest under that name. */
	const struct session *keepers[REPLICATE_SLAVES_MAX];
	bool unsaved;
	uint64_t saved_at, saved_tid;

	uint64_t acked;     /* the newest TID that any slave has durably */
	uint64_t timed_out; /* the TID that fsync gave up on, while it does not wait; or 0 */
};

void hub_report(struct replicate_hub *hub, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Makes every write that has returned durable. */
int hub_sync(struct replicate_hub *hub, struct segfs_error *err);

/* Stores the status in the volume, if it has changed and there is room. */
void hub_save(struct replicate_hub *hub);
/* The same, at most every few minutes, and only if a slave has had something else since. */
void hub_save_rarely(struct replicate_hub *hub, uint64_t cursor);

/* A slave has `tid` durably. */
void hub_acknowledge(struct replicate_hub *hub, uint64_t tid);

/* Serves a slave until either end gives up, and tells it why. */
void feed_slave(struct session *session, const struct wire_hello *hello);

/* Serves the command on this machine that has sent `message`. The caller tells it of a failure. */
int desk_serve(struct session *session, const struct message *message, struct segfs_error *err);

#endif
