/*
 * TLS 1.3 with an external pre-shared key and an ephemeral key exchange. A handshake that
 * succeeds has proved the key to both ends: there are no certificates, and no tickets.
 */
#ifndef REPLICATE_TLS_H
#define REPLICATE_TLS_H

#include "replicate/key.h"

#include <openssl/ssl.h>

#define TLS_HANDSHAKE_MAX_MS 10000

struct tls;

int tls_new(const struct replicate_key *key, bool server, struct tls **tls,
            struct segfs_error *err);
/* After all of its connections. Takes NULL. */
void tls_free(struct tls *tls);

/* For a non-blocking socket, which stays the caller's. NULL without memory. */
SSL *tls_attach(struct tls *tls, int fd);

/*
 * Takes a handshake as far as it goes. Returns 0 when it is over, or the poll(2) events to wait
 * for. Fails with -EKEYREJECTED, or -ENOLINK. May raise SIGPIPE.
 */
int tls_shake(SSL *ssl, struct segfs_error *err);

/* After a call that gave `result` and did nothing: the events to wait for, or 0 if it failed. */
short tls_wants(const SSL *ssl, int result);

#endif
