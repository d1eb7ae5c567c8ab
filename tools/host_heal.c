#include "tools/host_heal.h"

#include "snapshot/util.h"
#include "tools/sockets.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum notice_kind {
	NOTICE_QUERY, /* its bytes follow. The reply is an int64_t, a length or errno, and bytes */
	NOTICE_PROGRESS,
	NOTICE_END,
};

/* From the host. The command asks for a stop by shutting its side down. */
struct notice {
	uint32_t kind;
	int32_t rc;
	uint64_t done, total; /* the second is also a query's length */
	struct segfs_heal_result result;
	struct segfs_error text; /* the stage, or why it failed */
};

static ssize_t ask_through(void *context, const void *query, size_t length, void *answer,
                           size_t room)
{
	const struct notice notice = {.kind = NOTICE_QUERY, .total = length};
	int fd = *(const int *)context;
	int64_t size;

	if (sockets_send(fd, &notice, sizeof(notice)) || sockets_send(fd, query, length) ||
	    sockets_receive(fd, &size, sizeof(size)))
		return -ECANCELED;
	if (size < 0 || (uint64_t)size > room)
		return -ENOLINK;
	return sockets_receive(fd, answer, (size_t)size) ? -ECANCELED : (ssize_t)size;
}

/* It never waits: a command that has been suspended must not hold up a repack. */
static bool tell_progress(void *context, const char *stage, uint64_t done, uint64_t total)
{
	struct pollfd peer = {.fd = *(const int *)context, .events = POLLOUT | POLLRDHUP};
	struct notice notice = {.kind = NOTICE_PROGRESS, .done = done, .total = total};

	if (poll(&peer, 1, 0) <= 0)
		return true;
	snprintf(notice.text.message, sizeof(notice.text.message), "%s", stage);
	return peer.revents == POLLOUT && !sockets_send(peer.fd, &notice, sizeof(notice));
}

void host_heal_serve(struct segfs *fs, int fd)
{
	struct notice end = {.kind = NOTICE_END};

	end.rc = segfs_heal(fs, &(struct segfs_replica){&fd, ask_through},
	                    &(struct segfs_progress){&fd, tell_progress}, &end.result, &end.text);
	/* If the command has gone, there is nobody to tell. */
	(void)sockets_send(fd, &end, sizeof(end));
}

struct relay {
	uint8_t query[SEGFS_HEAL_MAX], answer[SEGFS_HEAL_MAX];
};

static int relay_query(int fd, const struct segfs_replica *replica, struct relay *relay,
                       uint64_t length, bool stopping)
{
	int64_t size;
	int rc = length > sizeof(relay->query) ? -ENOTCONN
	                                       : sockets_receive(fd, relay->query, length);

	if (rc || stopping)
		return rc;
	size = replica->ask(replica->context, relay->query, length, relay->answer,
	                    sizeof(relay->answer));
	rc = sockets_send(fd, &size, sizeof(size));
	return rc || size < 0 ? rc : sockets_send(fd, relay->answer, (size_t)size);
}

int host_heal(int fd, const struct segfs_replica *replica, const struct segfs_progress *progress,
              struct segfs_heal_result *result, struct segfs_error *err)
{
	struct relay *relay = malloc(sizeof(*relay));
	struct notice notice = {0};
	bool stopping = false;
	int rc = relay ? 0 : -ENOMEM;

	while (!rc && notice.kind != NOTICE_END) {
		rc = sockets_receive(fd, &notice, sizeof(notice));
		notice.text.message[sizeof(notice.text.message) - 1] = '\0';
		if (!rc && notice.kind == NOTICE_QUERY)
			rc = relay_query(fd, replica, relay, notice.total, stopping);
		if (!rc && notice.kind == NOTICE_PROGRESS && !stopping &&
		    !progress->report(progress->context, notice.text.message, notice.done,
		                      notice.total))
			stopping = !shutdown(fd, SHUT_WR);
	}
	free(relay);
	if (rc == -ENOTCONN)
		return error_set(err, rc, "it was unmounted or closed meanwhile; run this again");
	if (rc)
		return rc;
	*result = notice.result;
	*err = notice.text;
	return notice.rc;
}
