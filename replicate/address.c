#include "replicate/address.h"

#include "replicate/util.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#define PORT_MAX 65535
#define KEEPALIVE_SECONDS 60

static bool parse(const char *text, bool listening, struct replicate_address *address)
{
	const char *colon = strrchr(text, ':');
	size_t length = colon ? (size_t)(colon - text) : 0;
	size_t digits = colon ? strlen(colon + 1) : 0;
	unsigned long port;

	if (!digits || digits >= sizeof(address->port) || strspn(colon + 1, "0123456789") != digits)
		return false;
	port = strtoul(colon + 1, NULL, 10);
	if (length > 2 && text[0] == '[' && text[length - 1] == ']') {
		text++;
		length -= 2;
	} else if (strcspn(text, ":[]") != length) {
		return false;
	}
	if (port > PORT_MAX || length >= sizeof(address->host) || !(listening || (port && length)))
		return false;
	text_copy(address->host, length + 1, text);
	text_copy(address->port, sizeof(address->port), colon + 1);
	return true;
}

int replicate_address_parse(const char *text, bool listening, struct replicate_address *address,
                            struct segfs_error *err)
{
	if (parse(text, listening, address))
		return 0;
	return error_set(err, -EINVAL, "'%.128s' is not HOST:PORT, such as nas:7440 or [::1]:7440",
	                 text);
}

struct address_text address_format(const struct sockaddr_storage *address)
{
	struct address_text out = {"unknown"};
	char host[sizeof(out.text) - sizeof("[]:65535") + 1], port[sizeof("65535")];

	if (!getnameinfo((const struct sockaddr *)address, sizeof(*address), host, sizeof(host),
	                 port, sizeof(port), NI_NUMERICHOST | NI_NUMERICSERV))
		snprintf(out.text, sizeof(out.text),
		         address->ss_family == AF_INET6 ? "[%s]:%s" : "%s:%s", host, port);
	return out;
}

static int resolve(const struct replicate_address *address, int flags, struct addrinfo **found,
                   struct segfs_error *err)
{
	const struct addrinfo hints = {.ai_socktype = SOCK_STREAM,
	                               .ai_flags = flags | AI_NUMERICSERV};
	int rc = getaddrinfo(*address->host ? address->host : NULL, address->port, &hints, found);

	return rc ? error_set(err, -ENOLINK, "cannot find the host: %s", gai_strerror(rc)) : 0;
}

static int set_option(int fd, int level, int name, int value)
{
	return setsockopt(fd, level, name, &value, sizeof(value)) ? errno_code() : 0;
}

/* A connection works without any of these. Keep-alive is for sessions that have no heartbeat. */
static void tune(int fd)
{
	(void)set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
	(void)set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
	(void)set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_SECONDS);
}

static int open_socket(const struct addrinfo *at)
{
	int fd = socket(at->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

	return fd < 0 ? errno_code() : fd;
}

static in_port_t *port_of(struct sockaddr *address)
{
	return address->sa_family == AF_INET6 ? &((struct sockaddr_in6 *)address)->sin6_port
	                                      : &((struct sockaddr_in *)address)->sin_port;
}

/* Uses `port` unless that is 0, and sets it to the one that it got. */
static int listen_at(const struct addrinfo *at, bool alone, in_port_t *port)
{
	int fd = open_socket(at), rc;
	socklen_t length = at->ai_addrlen;

	if (fd < 0)
		return fd;
	if (*port)
		*port_of(at->ai_addr) = *port;
	rc = set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
	if (!rc && at->ai_family == AF_INET6)
		rc = set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, !alone);
	if (!rc && (bind(fd, at->ai_addr, length) || listen(fd, SOMAXCONN) ||
	            getsockname(fd, at->ai_addr, &length)))
		rc = errno_code();
	if (rc) {
		close(fd);
		return rc;
	}
	*port = *port_of(at->ai_addr);
	return fd;
}

/* A hosts file can give one address twice. */
static bool is_repeated(const struct addrinfo *first, const struct addrinfo *at)
{
	for (; first != at; first = first->ai_next) {
		if (first->ai_addrlen == at->ai_addrlen &&
		    !memcmp(first->ai_addr, at->ai_addr, at->ai_addrlen))
			return true;
	}
	return false;
}

int address_listen(const struct replicate_address *address, int fds[ADDRESS_LISTENERS_MAX],
                   struct segfs_error *err)
{
	struct addrinfo *found;
	in_port_t port = 0;
	int count = 0, fd = -EADDRNOTAVAIL, rc = resolve(address, AI_PASSIVE, &found, err);

	if (rc)
		return rc;
	for (struct addrinfo *at = found; at && !rc && count < ADDRESS_LISTENERS_MAX;
	     at = at->ai_next) {
		fd = listen_at(at, !found->ai_next, &port);
		/* A machine may lack one of the families that a name has. */
		if (fd >= 0)
			fds[count++] = fd;
		else if (fd != -EAFNOSUPPORT && fd != -EADDRNOTAVAIL && !is_repeated(found, at))
			rc = fd;
	}
	freeaddrinfo(found);
	if (!rc && count)
		return count;
	while (count)
		close(fds[--count]);
	return error_sys(err, fd, "cannot listen");
}

int address_accept(int listener, struct sockaddr_storage *peer)
{
	socklen_t length = sizeof(*peer);
	int fd;

	memset(peer, 0, sizeof(*peer));
	fd = accept4(listener, (struct sockaddr *)peer, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (fd < 0)
		return errno_code();
	tune(fd);
	return fd;
}

static int connect_to(const struct addrinfo *at, unsigned timeout_ms, int stop_fd)
{
	int fd = open_socket(at), failure = 0, rc;
	socklen_t length = sizeof(failure);

	if (fd < 0)
		return fd;
	tune(fd);
	rc = connect(fd, at->ai_addr, at->ai_addrlen) ? errno_code() : 0;
	if (rc == -EINPROGRESS)
		rc = fd_await(fd, POLLOUT, stop_fd, steady_after(timeout_ms));
	if (!rc)
		rc = getsockopt(fd, SOL_SOCKET, SO_ERROR, &failure, &length) ? errno_code()
		                                                             : -failure;
	if (rc)
		close(fd);
	return rc ? rc : fd;
}

int address_connect(const struct replicate_address *address, unsigned timeout_ms, int stop_fd,
                    struct segfs_error *err)
{
	struct addrinfo *found;
	int fd = -EADDRNOTAVAIL, rc = resolve(address, 0, &found, err);

	if (rc)
		return rc;
	for (struct addrinfo *at = found; at && fd < 0 && fd != -ECANCELED; at = at->ai_next)
		fd = connect_to(at, timeout_ms, stop_fd);
	freeaddrinfo(found);
	if (fd >= 0)
		return fd;
	if (fd == -ECONNREFUSED)
		return error_set(err, -ENOLINK,
		                 "connection refused; is 'segfs replicate serve' running there?");
	error_sys(err, fd, "cannot connect");
	return fd == -ECANCELED ? fd : -ENOLINK;
}
