/*
 * Carries bytes both ways between a TLS connection and a plain socket. Sessions thus know nothing
 * of TLS, and the network is read and decrypted while the last frame is being applied.
 */
#ifndef REPLICATE_TUNNEL_H
#define REPLICATE_TUNNEL_H

#include "replicate/tls.h"

#include <pthread.h>

/* A limit that several tunnels can share. */
struct throttle {
	pthread_mutex_t lock;
	uint64_t rate; /* bytes a second; 0 is no limit */
	uint64_t paid; /* the time until which the bytes so far have used it up */
};

struct tunnel {
	SSL *ssl; /* past its handshake */
	int plain;
	int stop_fd; /* ends it at once; or -1 */
	/* Once either side has closed, how long to wait for the other to take what is left. */
	unsigned linger_ms;
	struct throttle *sending, *receiving; /* may be NULL */
};

/* Returns when it has ended. It closes nothing, and may raise SIGPIPE. */
void tunnel_run(const struct tunnel *tunnel);

#endif
