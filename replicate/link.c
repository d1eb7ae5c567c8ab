#include "replicate/link.h"

#include <poll.h>
#include <sys/socket.h>

/* Reading little beyond the message in hand leaves little to move to the front afterwards. */
#define READ_AHEAD 4096
#define BUFFER_SIZE (sizeof(struct wire_header) + WIRE_BODY_MAX + READ_AHEAD)
#define SOCKET_BUFFER (1 << 20)
#define ERRNO_MAX 255

void link_init(struct link *link, int fd, int stop_fd, unsigned timeout_ms)
{
	const int size = SOCKET_BUFFER;

	*link = (struct link){.fd = fd,
	                      .stop_fd = stop_fd,
	                      .timeout_ms = timeout_ms,
	                      .heard = steady_now(),
	                      .sending = PTHREAD_MUTEX_INITIALIZER};
	/* Only for speed. */
	(void)setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size));
}

void link_destroy(struct link *link)
{
	free(link->buffer);
	link->buffer = NULL;
	pthread_mutex_destroy(&link->sending);
}

static int lost(struct segfs_error *err)
{
	return error_set(err, -ENOLINK, "the connection was lost");
}

static int fill(struct link *link, size_t wanted, uint64_t deadline, struct segfs_error *err)
{
	while (link->filled < wanted) {
		uint64_t silent =
			link->timeout_ms ? link->heard + link->timeout_ms * NSEC_PER_MS : NEVER;
		int rc = fd_await(link->fd, POLLIN, link->stop_fd, min64(silent, deadline));
		ssize_t got;

		if (rc == -ETIMEDOUT && silent <= deadline)
			return error_set(err, -ENOLINK, "the other end has been silent for %g s",
			                 link->timeout_ms / 1000.0);
		if (rc)
			return error_sys(err, rc, "cannot receive");
		got = recv(link->fd, link->buffer + link->filled,
		           wanted + READ_AHEAD - link->filled, MSG_DONTWAIT);
		if (got < 0 && (errno == EAGAIN || errno == EINTR))
			continue;
		if (got <= 0)
			return lost(err);
		link->filled += (size_t)got;
		link->heard = steady_now();
	}
	return 0;
}

int link_receive(struct link *link, uint64_t deadline, struct message *message,
                 struct segfs_error *err)
{
	struct wire_header header;
	uint32_t length;
	int rc;

	*message = (struct message){0};
	if (!link->buffer && !(link->buffer = malloc(BUFFER_SIZE)))
		return error_sys(err, -ENOMEM, "cannot receive");
	link->filled -= link->taken;
	if (link->taken)
		memmove(link->buffer, link->buffer + link->taken, link->filled);
	link->taken = 0;

	rc = fill(link, sizeof(header), deadline, err);
	if (rc)
		return rc;
	memcpy(&header, link->buffer, sizeof(header));
	length = get32(header.length);
	if (length > WIRE_BODY_MAX)
		return error_set(err, -EPROTO, "a message of %u bytes is too long", length);
	rc = fill(link, sizeof(header) + length, deadline, err);
	if (rc)
		return rc;
	link->taken = sizeof(header) + length;
	*message = (struct message){get32(header.type), length, link->buffer + sizeof(header)};
	return 0;
}

int message_refuse(const struct message *message, struct segfs_error *err)
{
	struct wire_error error;
	uint32_t code;

	if (message->type != WIRE_ERROR || message->length != sizeof(error))
		return error_set(err, -EPROTO, "unexpected message: type %u, %zu bytes",
		                 message->type, message->length);
	memcpy(&error, message->body, sizeof(error));
	code = get32(error.code);
	/* That one would be taken for a stop that was asked for here. */
	if (!code || code > ERRNO_MAX || code == ECANCELED)
		code = EPROTO;
	return error_set(err, -(int)code, "%.*s", (int)sizeof(error.text) - 1, error.text);
}

int message_read(const struct message *message, enum wire_type type, void *body, size_t size,
                 struct segfs_error *err)
{
	if (message->type != type || message->length != size)
		return message_refuse(message, err);
	if (size)
		memcpy(body, message->body, size);
	return 0;
}

int link_expect(struct link *link, enum wire_type type, void *body, size_t size,
                struct segfs_error *err)
{
	struct message message;
	int rc = link_receive(link, NEVER, &message, err);

	return rc ? rc : message_read(&message, type, body, size, err);
}

static int send_locked(struct link *link, enum wire_type type, const void *body, size_t length)
{
	struct wire_header header = {put32(type), put32((uint32_t)length)};
	struct iovec parts[] = {{&header, sizeof(header)}, {(void *)body, length}};
	const struct msghdr whole = {.msg_iov = parts, .msg_iovlen = 2};

	while (parts[0].iov_len || parts[1].iov_len) {
		ssize_t sent = sendmsg(link->fd, &whole, MSG_NOSIGNAL);

		if (sent < 0 && errno != EINTR)
			return -ENOLINK;
		for (struct iovec *part = parts; sent > 0 && part < parts + 2; part++) {
			size_t done = min64((size_t)sent, part->iov_len);

			part->iov_base = (char *)part->iov_base + done;
			part->iov_len -= done;
			sent -= (ssize_t)done;
		}
	}
	return 0;
}

int link_send(struct link *link, enum wire_type type, const void *body, size_t length,
              struct segfs_error *err)
{
	int rc;

	pthread_mutex_lock(&link->sending);
	rc = send_locked(link, type, body, length);
	pthread_mutex_unlock(&link->sending);
	return rc ? lost(err) : 0;
}

int link_offer(struct link *link, enum wire_type type, const void *body, size_t length)
{
	int rc;

	if (pthread_mutex_trylock(&link->sending))
		return -EAGAIN;
	rc = fd_await(link->fd, POLLOUT, -1, 0) ? -EAGAIN : send_locked(link, type, body, length);
	pthread_mutex_unlock(&link->sending);
	return rc;
}

static struct wire_error make_error(int code, const char *text)
{
	struct wire_error error = {.code = put32((uint32_t)-code)};
	char usual[128];

	text_copy(error.text, sizeof(error.text),
	          *text ? text : strerror_r(-code, usual, sizeof(usual)));
	return error;
}

void link_send_error(struct link *link, int code, const char *text)
{
	const struct wire_error error = make_error(code, text);

	(void)link_send(link, WIRE_ERROR, &error, sizeof(error), NULL);
}

void link_offer_error(struct link *link, int code, const char *text)
{
	const struct wire_error error = make_error(code, text);

	(void)link_offer(link, WIRE_ERROR, &error, sizeof(error));
}

int link_call(int fd, unsigned timeout_ms, const struct message *question, enum wire_type type,
              void *body, size_t size, struct segfs_error *err)
{
	struct link link;
	int rc;

	link_init(&link, fd, -1, timeout_ms);
	/* If this fails the peer has hung up, and may have said why. */
	(void)link_send(&link, question->type, question->body, question->length, NULL);
	rc = link_expect(&link, type, body, size, err);
	link_destroy(&link);
	return rc;
}

int link_send_hello(struct link *link, enum wire_purpose purpose, unsigned flags, const char *name,
                    struct segfs_error *err)
{
	struct wire_hello hello = {.version = put16(WIRE_VERSION),
	                           .purpose = (uint8_t)purpose,
	                           .flags = (uint8_t)flags,
	                           .timeout_ms = put32(link->timeout_ms)};

	memcpy(hello.magic, WIRE_MAGIC, sizeof(hello.magic));
	text_copy(hello.name, sizeof(hello.name), name);
	return link_send(link, WIRE_HELLO, &hello, sizeof(hello), err);
}
