/* Keeps a slave level with its source, over as many connections as that takes. */
#ifndef REPLICATE_FOLLOWER_H
#define REPLICATE_FOLLOWER_H

#include "replicate/address.h"
#include "replicate/intake.h"
#include "replicate/key.h"

struct replicate_follower_options {
	const char *from; /* HOST:PORT */
	const char *name; /* by which the source's status knows this slave */
	struct replicate_key key;
	unsigned timeout_ms;
	uint64_t bwlimit; /* bytes a second; or 0 */
	bool once;
	int stop_fd;

	void *context;
	/* The slave is a master now. Whoever asked for that waits, and is told of a failure. */
	int (*promoted)(void *context, struct segfs_error *err);
};

struct replicate_follower;

int replicate_follower_new(const struct replicate_follower_options *options,
                           struct replicate_follower **made, struct segfs_error *err);
/* Not while it is serving. Takes NULL. */
void replicate_follower_free(struct replicate_follower *follower);

#define REPLICATE_PROMOTED 1

/*
 * Runs once. Returns REPLICATE_PROMOTED; -ECANCELED when `stop_fd` can be read; with `once`, 0
 * when the slave is durably level; or a failure that trying again would not mend.
 */
int replicate_follower_run(struct replicate_follower *follower, const struct replicate_slave *slave,
                           struct replicate_received *received, struct segfs_error *err);

/* Serves replicate_ask_promote() on a socket, from any other thread. */
void replicate_follower_serve(struct replicate_follower *follower, int fd);

/* As segfs_promote(), in the follower. That goes on following if it fails. */
int replicate_ask_promote(int fd, bool force, uint64_t *fork, struct segfs_error *err);

#endif
