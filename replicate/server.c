/*
 * Handshakes all run on the listening thread, so a stranger costs no thread and takes no slave's
 * place. When they are too many, the address that has the most loses its oldest.
 */
#include "replicate/server.h"

#include "replicate/link.h"
#include "replicate/tunnel.h"

#include <netinet/in.h>
#include <poll.h>
#include <stdatomic.h>
#include <unistd.h>

#define STRANGERS_MAX 64
/* So many beyond the limit get a thread, only to be told of it. */
#define REFUSALS_MAX 8
#define GUESTS_MAX (REPLICATE_CONNECTIONS_MAX + REFUSALS_MAX)
/* Strangers must not be able to fill the log either. */
#define COMPLAINTS_MAX 10
#define COMPLAINTS_EVERY_MS 10000
#define ACCEPT_PAUSE_MS 100

struct connection {
	struct replicate_server *server;
	int fd;
	SSL *ssl;
	struct sockaddr_storage peer;

	short events; /* of the handshake, as is the next */
	uint64_t deadline;

	bool refused;
	pthread_t thread;
	atomic_bool finished;
};

struct replicate_server {
	struct replicate_server_options options;
	struct tls *tls;
	struct throttle throttle;
	int listeners[ADDRESS_LISTENERS_MAX];
	size_t listener_count, stranger_count, guest_count;
	struct connection *strangers[STRANGERS_MAX]; /* oldest first */
	struct connection *guests[GUESTS_MAX];
	unsigned complaints;
	uint64_t complaints_until;
};

static void report(const struct connection *connection, const char *message)
{
	const struct replicate_server_options *options = &connection->server->options;

	options->report(options->context, address_format(&connection->peer).text, message);
}

static void hang_up(struct connection *connection)
{
	SSL_free(connection->ssl);
	if (connection->fd >= 0)
		close(connection->fd);
	connection->ssl = NULL;
	connection->fd = -1;
}

static void turn_away(struct connection *connection, const char *why)
{
	struct replicate_server *server = connection->server;

	if (steady_now() >= server->complaints_until) {
		server->complaints = 0;
		server->complaints_until = steady_after(COMPLAINTS_EVERY_MS);
	}
	if (server->complaints <= COMPLAINTS_MAX)
		report(connection, server->complaints++ < COMPLAINTS_MAX
		                           ? why
		                           : "turned away; no more are logged for a few seconds");
	hang_up(connection);
	free(connection);
}

/* ---- Guests, who have proved the key ---- */

/* A socket that gives this error, and then ends. */
static int make_refusal(int code, const char *text)
{
	struct link link;
	int ends[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
		return errno_code();
	link_init(&link, ends[0], -1, 0);
	link_send_error(&link, code, text);
	link_destroy(&link);
	close(ends[0]);
	return ends[1];
}

static int reach_hub(const struct connection *guest)
{
	const struct replicate_server_options *options = &guest->server->options;
	struct wire_origin origin = {.timeout_ms = put32(options->timeout_ms)};
	struct segfs_error err = {0};
	struct link link;
	int fd = guest->refused ? error_set(&err, -EUSERS,
	                                    "the server has its limit of %u connections already",
	                                    options->connections_max)
	                        : options->connect(options->context, &err);

	if (fd < 0) {
		report(guest, err.message);
		return make_refusal(-EAGAIN, err.message);
	}
	text_copy(origin.address, sizeof(origin.address), address_format(&guest->peer).text);
	link_init(&link, fd, -1, 0);
	if (link_send(&link, WIRE_ORIGIN, &origin, sizeof(origin), NULL)) {
		close(fd);
		fd = make_refusal(-ESTALE, "the source is closing");
	}
	link_destroy(&link);
	return fd;
}

static void *run_guest(void *context)
{
	struct connection *guest = context;
	struct replicate_server *server = guest->server;
	const struct tunnel tunnel = {.ssl = guest->ssl,
	                              .plain = reach_hub(guest),
	                              .stop_fd = server->options.stop_fd,
	                              .linger_ms = server->options.timeout_ms,
	                              .sending = &server->throttle};

	if (tunnel.plain >= 0) {
		tunnel_run(&tunnel);
		close(tunnel.plain);
	}
	guest->finished = true;
	hang_up(guest);
	return NULL;
}

static void bury_guests(struct replicate_server *server, bool all)
{
	for (size_t i = server->guest_count; i--;) {
		if (!all && !server->guests[i]->finished)
			continue;
		pthread_join(server->guests[i]->thread, NULL);
		free(server->guests[i]);
		server->guests[i] = server->guests[--server->guest_count];
	}
}

static void admit(struct replicate_server *server, struct connection *guest)
{
	size_t served = 0;

	bury_guests(server, false);
	for (size_t i = 0; i < server->guest_count; i++)
		served += !server->guests[i]->refused;
	guest->refused = served >= server->options.connections_max;
	if (guest->refused && server->guest_count - served >= REFUSALS_MAX)
		turn_away(guest, "too many connections");
	else if (thread_spawn(&guest->thread, run_guest, guest))
		turn_away(guest, "cannot start a thread");
	else
		server->guests[server->guest_count++] = guest;
}

/* ---- Strangers ---- */

static struct connection *take_stranger(struct replicate_server *server, size_t n)
{
	struct connection *stranger = server->strangers[n];

	for (server->stranger_count--; n < server->stranger_count; n++)
		server->strangers[n] = server->strangers[n + 1];
	return stranger;
}

/* One IPv6 user has a whole /64. */
static bool same_origin(const struct sockaddr_storage *a, const struct sockaddr_storage *b)
{
	const struct in6_addr *a6 = &((const struct sockaddr_in6 *)a)->sin6_addr;
	const struct in6_addr *b6 = &((const struct sockaddr_in6 *)b)->sin6_addr;

	if (a->ss_family != b->ss_family)
		return false;
	if (a->ss_family == AF_INET6)
		return !memcmp(a6, b6, IN6_IS_ADDR_V4MAPPED(a6) ? sizeof(*a6) : sizeof(*a6) / 2);
	return ((const struct sockaddr_in *)a)->sin_addr.s_addr ==
	       ((const struct sockaddr_in *)b)->sin_addr.s_addr;
}

static void make_room(struct replicate_server *server)
{
	size_t victim = 0, most = 0;

	for (size_t i = 0; i < server->stranger_count; i++) {
		size_t count = 0;

		for (size_t j = i; j < server->stranger_count; j++)
			count += same_origin(&server->strangers[i]->peer,
			                     &server->strangers[j]->peer);
		if (count > most) {
			most = count;
			victim = i;
		}
	}
	turn_away(take_stranger(server, victim), "dropped, as too many handshakes are unfinished");
}

static void accept_stranger(struct replicate_server *server, int listener)
{
	struct sockaddr_storage peer;
	struct connection *stranger;
	int fd = address_accept(listener, &peer);

	/* The connection stays in the queue, so trying again at once would spin. */
	if (fd == -EMFILE || fd == -ENFILE || fd == -ENOMEM || fd == -ENOBUFS)
		(void)fd_await(-1, 0, server->options.stop_fd, steady_after(ACCEPT_PAUSE_MS));
	if (fd < 0)
		return;
	stranger = calloc(1, sizeof(*stranger));
	if (!stranger) {
		close(fd);
		return;
	}
	stranger->server = server;
	stranger->fd = fd;
	stranger->peer = peer;
	stranger->ssl = tls_attach(server->tls, fd);
	stranger->events = POLLIN;
	stranger->deadline = steady_after(min64(server->options.timeout_ms, TLS_HANDSHAKE_MAX_MS));
	if (!stranger->ssl) {
		turn_away(stranger, "out of memory");
		return;
	}
	if (server->stranger_count == STRANGERS_MAX)
		make_room(server);
	server->strangers[server->stranger_count++] = stranger;
}

static void attend(struct replicate_server *server, size_t n, bool ready)
{
	struct connection *stranger = server->strangers[n];
	struct segfs_error err = {0};
	int rc = ready ? tls_shake(stranger->ssl, &err) : stranger->events;

	if (rc > 0 && steady_now() >= stranger->deadline)
		rc = error_set(&err, -ETIMEDOUT, "the TLS handshake took too long");
	if (rc > 0)
		stranger->events = (short)rc;
	else if (rc)
		turn_away(take_stranger(server, n), err.message);
	else
		admit(server, take_stranger(server, n));
}

/* Returns 1 to go on. */
static int take_turn(struct replicate_server *server)
{
	struct pollfd fds[1 + ADDRESS_LISTENERS_MAX + STRANGERS_MAX] = {
		{server->options.stop_fd, POLLIN, 0}};
	struct pollfd *listeners = fds + 1, *strangers = listeners + server->listener_count;
	size_t count = server->stranger_count;

	for (size_t i = 0; i < server->listener_count; i++)
		listeners[i] = (struct pollfd){server->listeners[i], POLLIN, 0};
	for (size_t i = 0; i < count; i++)
		strangers[i] =
			(struct pollfd){server->strangers[i]->fd, server->strangers[i]->events, 0};
	if (poll(fds, 1 + server->listener_count + count,
	         steady_ms_until(count ? server->strangers[0]->deadline : NEVER)) < 0)
		return errno == EINTR ? 1 : errno_code();
	if (fds[0].revents)
		return 0;
	while (count--)
		attend(server, count, strangers[count].revents);
	for (size_t i = 0; i < server->listener_count; i++) {
		if (listeners[i].revents)
			accept_stranger(server, listeners[i].fd);
	}
	return 1;
}

int replicate_server_run(struct replicate_server *server, struct segfs_error *err)
{
	int rc;

	do
		rc = take_turn(server);
	while (rc > 0);
	fd_ring(server->options.stop_fd);
	while (server->stranger_count) {
		struct connection *stranger = take_stranger(server, 0);

		hang_up(stranger);
		free(stranger);
	}
	bury_guests(server, true);
	return rc ? error_sys(err, rc, "cannot wait for connections") : 0;
}

int replicate_server_new(const struct replicate_server_options *options,
                         struct replicate_server **made, struct segfs_error *err)
{
	struct replicate_server *server = calloc(1, sizeof(*server));
	int rc;

	if (!server)
		return error_sys(err, -ENOMEM, "cannot listen");
	server->options = *options;
	server->options.connections_max =
		(unsigned)min64(options->connections_max, REPLICATE_CONNECTIONS_MAX);
	server->throttle =
		(struct throttle){.lock = PTHREAD_MUTEX_INITIALIZER, .rate = options->bwlimit};
	rc = tls_new(&options->key, true, &server->tls, err);
	if (!rc)
		rc = address_listen(&options->address, server->listeners, err);
	if (rc < 0) {
		replicate_server_free(server);
		return rc;
	}
	server->listener_count = (size_t)rc;
	*made = server;
	return 0;
}

bool replicate_server_address(const struct replicate_server *server, size_t n,
                              struct address_text *address)
{
	struct sockaddr_storage bound = {0};
	socklen_t length = sizeof(bound);

	if (n >= server->listener_count ||
	    getsockname(server->listeners[n], (struct sockaddr *)&bound, &length))
		return false;
	*address = address_format(&bound);
	return true;
}

void replicate_server_free(struct replicate_server *server)
{
	for (size_t i = 0; i < server->listener_count; i++)
		close(server->listeners[i]);
	tls_free(server->tls);
	explicit_bzero(&server->options.key, sizeof(server->options.key));
	free(server);
}
