/*
 * The replication of one open filesystem, in the process that has it open: it serves slaves,
 * answers heal queries and `replicate status`, and makes fsync wait in synchronous mode.
 * docs/protocol.md has the messages. Every call is thread-safe, and an idle hub has no thread.
 */
#ifndef REPLICATE_HUB_H
#define REPLICATE_HUB_H

#include "segfs/segfs.h"

/* Each may be NULL. They are called from any thread, with no lock held. */
struct replicate_hub_hooks {
	void *context;
	/* Takes in the writes that the kernel has cached, for a slave that asks for all of them. */
	int (*fetch)(void *context);
	/* One line for the log, such as that synchronous mode has timed out. */
	void (*report)(void *context, const char *message);
};

struct replicate_hub;

/* NULL without memory. `hooks` is copied, and may be NULL. */
struct replicate_hub *replicate_hub_new(struct segfs *fs, const struct replicate_hub_hooks *hooks);

/*
 * Ends every session and every wait, and returns once they have left the filesystem and the
 * hooks alone. From then on the two calls below return at once.
 */
void replicate_hub_stop(struct replicate_hub *hub);

/* Stops it, if need be. No call may begin from now on. Call it before segfs_close(); takes NULL. */
void replicate_hub_free(struct replicate_hub *hub);

/*
 * Runs one session on a connected stream socket, until it ends. The peer is trusted as an
 * administrator. The socket stays the caller's, to close afterwards.
 */
void replicate_hub_serve(struct replicate_hub *hub, int fd);

/*
 * For after a segfs_sync() that gave `tid`. In synchronous mode, waits until a slave has that
 * durably, or until the time-out, which it reports. Returns at once if config.sync_ms is 0.
 */
void replicate_hub_await(struct replicate_hub *hub, uint64_t tid);

#endif
