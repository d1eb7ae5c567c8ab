/*
 * Each direction passes on the end of its input, and goes on reading after its output has
 * gone. Closing a socket with unread bytes would reset it, and lose the last that it sent:
 * the reason for a refusal, or the final acknowledgement.
 */
#include "replicate/tunnel.h"

#include "replicate/util.h"

#include <openssl/err.h>
#include <poll.h>
#include <sys/socket.h>

#define BUFFER_SIZE (128 * KIB)
#define SLICES_PER_SECOND 20

struct flow {
	size_t start, end;
	bool ended;  /* its input has no more */
	bool broken; /* its output takes no more */
	bool closed;
	uint64_t resume; /* by the throttle */
	uint8_t bytes[BUFFER_SIZE];
};

struct state {
	const struct tunnel *tunnel;
	struct flow out, in;
	bool plain_gone;
	uint64_t delivered; /* when bytes were last passed on, or the ending began */

	/* What this turn has done, and what it must wait for. */
	bool moved;
	int net_events, plain_events;
	uint64_t wake;
};

/* How much of `length` may pass now. */
static size_t allowance(struct state *state, const struct throttle *throttle,
                        const struct flow *flow, size_t length)
{
	if (!throttle || !throttle->rate || flow->broken)
		return length;
	if (steady_now() >= flow->resume)
		return min64(length, throttle->rate / SLICES_PER_SECOND + 1);
	state->wake = min64(state->wake, flow->resume);
	return 0;
}

static void charge(struct throttle *throttle, struct flow *flow, size_t bytes)
{
	if (!throttle || !throttle->rate)
		return;
	pthread_mutex_lock(&throttle->lock);
	/* Oversleeping is made up for, but idleness earns no more than one slice. */
	throttle->paid =
		max64(throttle->paid, excess(steady_now(), NSEC_PER_SEC / SLICES_PER_SECOND));
	throttle->paid += bytes * NSEC_PER_SEC / throttle->rate;
	flow->resume = throttle->paid;
	pthread_mutex_unlock(&throttle->lock);
}

static bool wants_input(struct flow *flow)
{
	if (flow->broken || flow->start == flow->end)
		flow->start = flow->end = 0;
	return !flow->end && !flow->ended;
}

static void deliver(struct state *state, struct flow *flow, size_t bytes)
{
	flow->start += bytes;
	state->moved = true;
	state->delivered = steady_now();
}

static void read_plain(struct state *state)
{
	struct flow *flow = &state->out;
	ssize_t got;

	if (!wants_input(flow))
		return;
	got = recv(state->tunnel->plain, flow->bytes, BUFFER_SIZE, MSG_DONTWAIT);
	if (got < 0 && (errno == EAGAIN || errno == EINTR)) {
		state->plain_events |= POLLIN;
		return;
	}
	flow->end = got > 0 ? (size_t)got : 0;
	flow->ended = got <= 0;
	state->moved = true;
}

static void write_net(struct state *state)
{
	const struct tunnel *tunnel = state->tunnel;
	struct flow *flow = &state->out;
	size_t length, done;

	while (!flow->broken && flow->start < flow->end &&
	       (length = allowance(state, tunnel->sending, flow, flow->end - flow->start))) {
		short events;

		ERR_clear_error();
		if (SSL_write_ex(tunnel->ssl, flow->bytes + flow->start, length, &done)) {
			charge(tunnel->sending, flow, done);
			deliver(state, flow, done);
			continue;
		}
		events = tls_wants(tunnel->ssl, 0);
		state->net_events |= events;
		flow->broken = !events;
		state->moved |= flow->broken;
		return;
	}
	if (flow->ended && !flow->closed) {
		if (!flow->broken)
			(void)SSL_shutdown(tunnel->ssl);
		shutdown(SSL_get_fd(tunnel->ssl), SHUT_WR);
		flow->closed = true;
	}
}

static void read_net(struct state *state)
{
	const struct tunnel *tunnel = state->tunnel;
	struct flow *flow = &state->in;
	size_t length, done;

	if (!wants_input(flow))
		return;
	while (flow->end < BUFFER_SIZE &&
	       (length = allowance(state, tunnel->receiving, flow, BUFFER_SIZE - flow->end))) {
		short events;

		ERR_clear_error();
		if (SSL_read_ex(tunnel->ssl, flow->bytes + flow->end, length, &done)) {
			charge(tunnel->receiving, flow, done);
			flow->end += done;
			state->moved = true;
			continue;
		}
		events = tls_wants(tunnel->ssl, 0);
		state->net_events |= events;
		/* A peer that has finished speaking has finished listening too. */
		if (!events)
			flow->ended = state->out.broken = state->moved = true;
		return;
	}
}

static void write_plain(struct state *state)
{
	struct flow *flow = &state->in;

	if (!flow->broken && flow->start < flow->end) {
		ssize_t sent = send(state->tunnel->plain, flow->bytes + flow->start,
		                    flow->end - flow->start, MSG_DONTWAIT | MSG_NOSIGNAL);

		if (sent >= 0)
			deliver(state, flow, (size_t)sent);
		else if (errno == EAGAIN || errno == EINTR)
			state->plain_events |= POLLOUT;
		else
			flow->broken = state->moved = true;
	} else if (flow->ended && !flow->closed) {
		shutdown(state->tunnel->plain, SHUT_WR);
		flow->closed = true;
	}
}

/* False if the tunnel is to end. */
static bool wait_for_more(struct state *state)
{
	const struct tunnel *tunnel = state->tunnel;
	bool ending = state->plain_gone || state->out.ended || state->out.broken;
	uint64_t limit = ending ? state->delivered + tunnel->linger_ms * NSEC_PER_MS : NEVER;
	/* A socket that has hung up is always ready, even for no events. */
	struct pollfd fds[] = {
		{state->net_events ? SSL_get_fd(tunnel->ssl) : -1, (short)state->net_events, 0},
		{state->plain_events || !state->plain_gone ? tunnel->plain : -1,
	         (short)state->plain_events, 0},
		{tunnel->stop_fd, POLLIN, 0},
	};

	if (poll(fds, 3, state->moved ? 0 : steady_ms_until(min64(limit, state->wake))) < 0)
		return errno == EINTR;
	if (fds[1].revents & (POLLHUP | POLLERR))
		state->plain_gone = state->in.broken = true;
	if (!ending)
		state->delivered = steady_now();
	return !fds[2].revents && steady_now() < limit;
}

void tunnel_run(const struct tunnel *tunnel)
{
	struct state *state = calloc(1, sizeof(*state));
	const int size = 1 << 20;

	if (!state)
		return;
	/* Only for speed. */
	(void)setsockopt(tunnel->plain, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size));
	state->tunnel = tunnel;
	state->delivered = steady_now();
	do {
		state->moved = false;
		state->net_events = state->plain_events = 0;
		state->wake = NEVER;
		read_plain(state);
		write_net(state);
		read_net(state);
		write_plain(state);
	} while (!(state->out.closed && state->in.closed) && wait_for_more(state));
	free(state);
}
