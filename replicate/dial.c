#include "replicate/dial.h"

#include <unistd.h>

#define LINGER_MS 1000

struct handshake {
	SSL *ssl;
	const struct dial_options *options;
	struct segfs_error *err;
	int rc;
};

static void *run_handshake(void *context)
{
	struct handshake *shake = context;
	uint64_t deadline = steady_after(min64(shake->options->timeout_ms, TLS_HANDSHAKE_MAX_MS));
	int rc;

	while ((rc = tls_shake(shake->ssl, shake->err)) > 0) {
		rc = fd_await(SSL_get_fd(shake->ssl), (short)rc, shake->options->stop_fd, deadline);
		if (rc) {
			error_sys(shake->err, rc, "the TLS handshake failed");
			break;
		}
	}
	shake->rc = rc == -ETIMEDOUT ? -ENOLINK : rc;
	return NULL;
}

/* On a thread of its own, which SIGPIPE cannot reach. */
static int shake_hands(SSL *ssl, const struct dial_options *options, struct segfs_error *err)
{
	struct handshake shake = {ssl, options, err, 0};
	pthread_t thread;
	int rc = thread_spawn(&thread, run_handshake, &shake);

	if (rc)
		return error_sys(err, rc, "cannot start a thread");
	pthread_join(thread, NULL);
	return shake.rc;
}

static void *run_tunnel(void *context)
{
	struct dial *dial = context;

	tunnel_run(&dial->tunnel);
	shutdown(dial->tunnel.plain, SHUT_RDWR);
	return NULL;
}

static int start_tunnel(struct dial *dial, const struct dial_options *options,
                        struct segfs_error *err)
{
	int ends[2], rc;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
		return error_sys(err, errno_code(), "cannot connect");
	dial->tunnel.plain = ends[0];
	rc = thread_spawn(&dial->thread, run_tunnel, dial);
	if (rc) {
		close(ends[0]);
		close(ends[1]);
		return error_sys(err, rc, "cannot start a thread");
	}
	link_init(&dial->link, ends[1], options->stop_fd, options->timeout_ms);
	return 0;
}

int dial_open(struct dial *dial, const struct dial_options *options, struct segfs_error *err)
{
	unsigned patience = (unsigned)min64(options->timeout_ms, TLS_HANDSHAKE_MAX_MS);
	int rc, net = address_connect(&options->address, patience, options->stop_fd, err);

	if (net < 0)
		return net;
	*dial = (struct dial){
		.net = net,
		.tunnel = {.ssl = tls_attach(options->tls, net),
	                   .stop_fd = -1,
	                   .linger_ms = LINGER_MS,
	                   .receiving = &dial->throttle},
		.throttle = {.lock = PTHREAD_MUTEX_INITIALIZER, .rate = options->bwlimit},
	};
	rc = dial->tunnel.ssl ? shake_hands(dial->tunnel.ssl, options, err)
	                      : error_sys(err, -ENOMEM, "cannot connect");
	if (!rc)
		rc = start_tunnel(dial, options, err);
	if (rc) {
		SSL_free(dial->tunnel.ssl);
		close(net);
	}
	return rc;
}

void dial_close(struct dial *dial, bool politely)
{
	if (!politely)
		shutdown(dial->net, SHUT_RDWR);
	shutdown(dial->link.fd, SHUT_RDWR);
	pthread_join(dial->thread, NULL);
	SSL_free(dial->tunnel.ssl);
	close(dial->net);
	close(dial->tunnel.plain);
	close(dial->link.fd);
	link_destroy(&dial->link);
}
