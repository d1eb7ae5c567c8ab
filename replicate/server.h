/* Listens for slaves, makes each prove the key, and joins it to a hub. */
#ifndef REPLICATE_SERVER_H
#define REPLICATE_SERVER_H

#include "replicate/address.h"
#include "replicate/key.h"

#define REPLICATE_CONNECTIONS_MAX 256

struct replicate_server_options {
	struct replicate_address address;
	struct replicate_key key;
	unsigned timeout_ms;      /* of a silent peer; a handshake gets 10 s of that at most */
	unsigned connections_max; /* that have proved the key */
	uint64_t bwlimit;         /* bytes a second to all of them together; or 0 */
	int stop_fd;              /* an eventfd */

	/* Called from several threads. */
	void *context;
	/* Returns a socket, whose other end is being given to replicate_hub_serve(). */
	int (*connect)(void *context, struct segfs_error *err);
	void (*report)(void *context, const char *peer, const char *message);
};

struct replicate_server;

/* It listens from here on. The process must ignore SIGPIPE. */
int replicate_server_new(const struct replicate_server_options *options,
                         struct replicate_server **made, struct segfs_error *err);

/* Gives the n-th address that it listens on. False past the last. */
bool replicate_server_address(const struct replicate_server *server, size_t n,
                              struct address_text *address);

/* Serves until `stop_fd` can be read, and returns once every connection has ended. */
int replicate_server_run(struct replicate_server *server, struct segfs_error *err);

void replicate_server_free(struct replicate_server *server);

#endif
