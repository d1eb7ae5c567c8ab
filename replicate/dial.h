/* The client's end of a connection to `replicate serve`. */
#ifndef REPLICATE_DIAL_H
#define REPLICATE_DIAL_H

#include "replicate/address.h"
#include "replicate/link.h"
#include "replicate/tunnel.h"

struct dial_options {
	struct replicate_address address;
	struct tls *tls;
	unsigned timeout_ms;
	uint64_t bwlimit; /* bytes a second to receive; or 0 */
	int stop_fd;      /* or -1 */
};

/* It points into itself, so it cannot be copied. */
struct dial {
	struct link link;

	int net;
	struct tunnel tunnel;
	struct throttle throttle;
	pthread_t thread;
};

/* Fails with -ENOLINK, -EKEYREJECTED or -ECANCELED, and there is then nothing to close. */
int dial_open(struct dial *dial, const struct dial_options *options, struct segfs_error *err);

/* With `politely`, waits a moment for the other end to take in what has been sent. */
void dial_close(struct dial *dial, bool politely);

#endif
