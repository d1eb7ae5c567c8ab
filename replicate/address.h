/* TCP endpoints, over IPv4 and IPv6. Every socket is non-blocking. */
#ifndef REPLICATE_ADDRESS_H
#define REPLICATE_ADDRESS_H

#include "replicate/wire.h"

#include <sys/socket.h>

struct replicate_address {
	char host[256]; /* empty for every address of this machine */
	char port[6];
};

/* Takes HOST:PORT and [IPV6]:PORT; to listen, also :PORT and the port 0. Or -EINVAL. */
int replicate_address_parse(const char *text, bool listening, struct replicate_address *address,
                            struct segfs_error *err);

struct address_text {
	char text[WIRE_NAME_SIZE];
};

struct address_text address_format(const struct sockaddr_storage *address);

#define ADDRESS_LISTENERS_MAX 8

/* Listens on each address of the host, all with one port. Returns the number of sockets. */
int address_listen(const struct replicate_address *address, int fds[ADDRESS_LISTENERS_MAX],
                   struct segfs_error *err);

/* Returns the socket of a new connection. */
int address_accept(int listener, struct sockaddr_storage *peer);

/* Tries each address for `timeout_ms`. Returns the socket, -ECANCELED or -ENOLINK. */
int address_connect(const struct replicate_address *address, unsigned timeout_ms, int stop_fd,
                    struct segfs_error *err);

#endif
