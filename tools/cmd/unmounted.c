#include "tools/cmd/unmounted.h"

#include "replicate/util.h"
#include "tools/progress.h"
#include "tools/stop.h"

#include <poll.h>
#include <unistd.h>

/* What is over this soon shows no progress. */
#define QUIET_MS 300
/* How often to look for a signal, which takes a system call. */
#define LOOK_MS 10

int found_open(struct found *found, const char *volume, const char *path, const struct when *when,
               unsigned flags)
{
	int rc = target_open(&found->target, volume);

	if (rc)
		return rc;
	found->path = path ? path : "/";
	rc = target_read(&found->target, when, &found->at);
	found->fs = found->target.volume.fs;
	if (!rc &&
	    (rc = segfs_resolve(found->fs, found->at, SEGFS_ROOT, found->path, flags, &found->st)))
		found_fail(found, NULL, rc);
	if (rc)
		target_finish(&found->target, rc);
	return rc;
}

int found_fail(const struct found *found, const char *below, int rc)
{
	size_t len = strlen(found->path);
	bool join = below && *below && len && found->path[len - 1] != '/';

	cli_error("%s: %.2048s%s%.2048s: %s", found->target.name, len ? found->path : "''",
	          join ? "/" : "", below ? below : "", volume_strerror(rc));
	return rc;
}

/* Gives what read(2) or write(2) just did, or -EAGAIN if it is to be tried again. */
static ssize_t settle(struct transfer *transfer, ssize_t len)
{
	if (len >= 0) {
		transfer->streamed += (uint64_t)len;
		return len;
	}
	if (errno == EINTR || errno == EAGAIN)
		return -EAGAIN;
	transfer->stream_failed = true;
	return last_error();
}

static ssize_t read_stream(void *context, void *buf, size_t len)
{
	struct transfer *transfer = context;
	ssize_t rc;

	do {
		rc = fd_await(transfer->fd, POLLIN, transfer->stop_fd, NEVER);
	} while (!rc && (rc = settle(transfer, read(transfer->fd, buf, len))) == -EAGAIN);
	return rc;
}

/* After a stop, what is left still goes out if there is room, so that the end reads as a cut. */
static ssize_t write_stream(void *context, const void *buf, size_t len)
{
	struct transfer *transfer = context;
	ssize_t rc;

	do {
		rc = fd_await(transfer->fd, POLLOUT, transfer->stop_fd, NEVER);
		if (rc == -ECANCELED &&
		    poll(&(struct pollfd){transfer->fd, POLLOUT, 0}, 1, 0) > 0) {
			len = (size_t)min64(len, PIPE_BUF);
			rc = 0;
		}
	} while (!rc && (rc = settle(transfer, write(transfer->fd, buf, len))) == -EAGAIN);
	return rc;
}

static bool proceed(void *context, uint64_t bytes)
{
	struct transfer *transfer = context;
	uint64_t now = steady_now();

	if (now < transfer->next_look)
		return true;
	transfer->next_look = now + LOOK_MS * NSEC_PER_MS;
	if (now > transfer->quiet_until) {
		if (transfer->size)
			progress_step("read", transfer->streamed, transfer->size);
		else
			progress_step(transfer->stage, bytes / MIB, 0);
	}
	return fd_await(-1, 0, transfer->stop_fd, 0) != -ECANCELED;
}

static void warn(void *context, const char *message)
{
	progress_clear();
	cli_error("%s: %s", ((const struct transfer *)context)->subject, message);
}

int transfer_begin(struct transfer *transfer, const char *subject, const char *stage, int fd)
{
	*transfer = (struct transfer){
		.job = {.context = transfer,
	                .read = read_stream,
	                .write = write_stream,
	                .proceed = proceed,
	                .warn = warn},
		.subject = subject,
		.stage = stage,
		.fd = fd,
		.stop_fd = stop_begin(),
		.quiet_until = steady_after(QUIET_MS),
	};
	return transfer->stop_fd < 0 ? transfer->stop_fd : 0;
}
