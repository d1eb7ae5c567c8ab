/*
 * Messages on a plain stream socket. One thread may receive while any others send. A connection
 * that is lost, or silent for too long, gives -ENOLINK.
 */
#ifndef REPLICATE_LINK_H
#define REPLICATE_LINK_H

#include "replicate/util.h"
#include "replicate/wire.h"

struct link {
	int fd;              /* the caller's */
	int stop_fd;         /* once it can be read, receiving gives -ECANCELED; or -1 */
	unsigned timeout_ms; /* of silence; 0 is none */

	uint64_t heard; /* when the last byte came */
	uint8_t *buffer;
	size_t taken, filled;
	pthread_mutex_t sending;
};

/* The body lasts until the next is received. */
struct message {
	uint32_t type;
	size_t length;
	const void *body;
};

void link_init(struct link *link, int fd, int stop_fd, unsigned timeout_ms);
void link_destroy(struct link *link);

/* -ETIMEDOUT at the deadline, which loses nothing. */
int link_receive(struct link *link, uint64_t deadline, struct message *message,
                 struct segfs_error *err);

/*
 * Copies the body of a message that has this type and size. For an error from the peer it
 * returns that, and for anything else -EPROTO.
 */
int message_read(const struct message *message, enum wire_type type, void *body, size_t size,
                 struct segfs_error *err);
/* The failure that a message stands for when none of its type is expected. */
int message_refuse(const struct message *message, struct segfs_error *err);

/* link_receive(), then message_read(). */
int link_expect(struct link *link, enum wire_type type, void *body, size_t size,
                struct segfs_error *err);

/* Waits for room, until the socket is shut down. */
int link_send(struct link *link, enum wire_type type, const void *body, size_t length,
              struct segfs_error *err);
/* For a short message. Never waits: -EAGAIN if others are still on their way. */
int link_offer(struct link *link, enum wire_type type, const void *body, size_t length);

/* These tell the peer of a failure, if it still listens. An empty text is the code's usual one. */
void link_send_error(struct link *link, int code, const char *text);
void link_offer_error(struct link *link, int code, const char *text);

/* Asks one question on a socket that has no link, and reads the answer as link_expect() does. */
int link_call(int fd, unsigned timeout_ms, const struct message *question, enum wire_type type,
              void *body, size_t size, struct segfs_error *err);

/* Starts a session. `name` may be empty. */
int link_send_hello(struct link *link, enum wire_purpose purpose, unsigned flags, const char *name,
                    struct segfs_error *err);

#endif
