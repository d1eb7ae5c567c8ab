#include "tools/control.h"

#include "tools/cli.h"
#include "tools/host.h"
#include "tools/sockets.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define POLL_MIN_NS 20000
#define POLL_MAX_NS 50000000

/* Its strings follow it. Their sizes count the NUL, and are 0 for NULL. */
struct packed_row {
	uint32_t kind, mode, path_size, other_size;
	uint64_t tid, time, size;
};

_Static_assert(sizeof(struct control_reply) <= _IOC_SIZEMASK, "too large for an ioctl");
_Static_assert(sizeof(struct packed_row) + PATH_MAX + PATH_MAX <= CONTROL_ROW_BYTES, "row size");

/* A request that was in flight when the daemon died fails in its own way. */
static int request_error(void)
{
	return errno == ECONNABORTED ? -ENOTCONN : last_error();
}

static int call_over_socket(int fd, uint32_t number, const void *in, void *out)
{
	int32_t result = 0;
	int rc = sockets_send(fd, &number, sizeof(number));

	if (!rc)
		rc = sockets_send(fd, in, control_size(number, _IOC_WRITE));
	if (!rc)
		rc = sockets_receive(fd, &result, sizeof(result));
	if (!rc && result)
		rc = result < 0 ? result : -EPROTO;
	if (!rc)
		rc = sockets_receive(fd, out, control_size(number, _IOC_READ));
	return rc == -ENOTCONN ? -ECONNRESET : rc;
}

/* If the call has both, `in` and `out` are the same. */
static int call(int fd, uint32_t number, const void *in, void *out)
{
	socklen_t size = sizeof(int);
	int type;

	if (!getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &size))
		return call_over_socket(fd, number, in, out);
	return ioctl(fd, number, out ? out : in) ? request_error() : 0;
}

/* Passes on `fd`, which may be an error, or closes it. */
static int ask_status(int fd, struct control_status *status)
{
	int rc;

	memset(status, 0, sizeof(*status));
	if (fd < 0)
		return fd;
	rc = call(fd, CONTROL_STATUS, NULL, status);
	if (rc) {
		close(fd);
		return rc;
	}
	status->info.label[SEGFS_LABEL_MAX] = '\0';
	status->volume_path[PATH_MAX - 1] = '\0';
	if (status->device_count > SEGFS_DEVICES_MAX)
		status->device_count = SEGFS_DEVICES_MAX;
	for (size_t i = 0; i < status->device_count; i++)
		status->devices[i].name[SEGFS_DEVICE_NAME_MAX] = '\0';
	return fd;
}

int control_open(const char *dir, struct control_status *status)
{
	int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	return ask_status(fd < 0 ? request_error() : fd, status);
}

int control_connect(const char *volume, struct control_status *status)
{
	return ask_status(sockets_connect_volume(volume, HOST_CONTROL), status);
}

void control_describe(struct segfs *fs, struct holdings *holdings, struct control_status *status)
{
	memset(status, 0, sizeof(*status));
	segfs_info(fs, &status->info);
	holdings_describe(holdings, &status->volume, status->volume_path);
	status->device_count = segfs_devices(fs, status->devices);
	status->pid_namespace = control_pid_namespace();
	status->pid = getpid();
	status->uid = geteuid();
}

int control_sync(int fd, uint64_t *tid)
{
	/*
	 * This sends the cached pages and times on their way, but need not wait for the pages; the
	 * daemon does. Its result is no use: it repeats failures on files long since closed.
	 */
	(void)syncfs(fd);
	return call(fd, CONTROL_SYNC, NULL, tid);
}

int control_segments(int fd, struct control_segments *batch)
{
	int rc = call(fd, CONTROL_SEGMENTS, batch, batch);

	if (rc)
		return rc;
	return batch->count <= CONTROL_SEGMENTS_MAX ? 0 : -EPROTO;
}

static uint32_t string_size(const char *text)
{
	return text ? (uint32_t)strlen(text) + 1 : 0;
}

static void append(struct control_reply *reply, const void *bytes, size_t size)
{
	if (size)
		memcpy(reply->rows + reply->length, bytes, size);
	reply->length += size;
}

bool control_add_row(struct control_reply *reply, const struct row *row)
{
	const struct packed_row packed = {
		row->kind, row->mode, string_size(row->path), string_size(row->other), row->tid,
		row->time, row->size};

	if (reply->length + sizeof(packed) + packed.path_size + packed.other_size >
	    CONTROL_ROW_BYTES)
		return false;
	append(reply, &packed, sizeof(packed));
	append(reply, row->path, packed.path_size);
	append(reply, row->other, packed.other_size);
	return true;
}

static bool take_string(const char **next, const char *end, uint32_t size, const char **text)
{
	if (size > PATH_MAX || size > (size_t)(end - *next) || (size && (*next)[size - 1]))
		return false;
	*text = size ? *next : NULL;
	*next += size;
	return true;
}

static int deliver_rows(const struct service *service, const struct control_reply *reply)
{
	int rc = reply->length <= CONTROL_ROW_BYTES ? 0 : -EPROTO;
	const char *next = reply->rows, *end = next + (rc ? 0 : reply->length);

	while (!rc && next < end) {
		struct packed_row packed;
		struct row row;

		if ((size_t)(end - next) < sizeof(packed))
			return -EPROTO;
		memcpy(&packed, next, sizeof(packed));
		next += sizeof(packed);
		row = (struct row){packed.kind, packed.mode, packed.tid, packed.time,
		                   packed.size, NULL,        NULL};
		if (!take_string(&next, end, packed.path_size, &row.path) ||
		    !take_string(&next, end, packed.other_size, &row.other))
			return -EPROTO;
		rc = service->emit(service->context, &row);
	}
	return rc;
}

int control_request(int fd, const struct service *service, const struct request *request,
                    struct segfs_error *err)
{
	struct control_reply reply = {0};
	long pause = POLL_MIN_NS;
	int failed, rc = 0;

	/* As in control_sync(). */
	if (request_fetches(request))
		(void)syncfs(fd);
	failed = call(fd, CONTROL_START, request, NULL);
	if (failed)
		return failed;
	while (!reply.finished) {
		bool wanted = true;

		nanosleep(&(struct timespec){.tv_nsec = pause}, NULL);
		failed = call(fd, CONTROL_POLL, NULL, &reply);
		if (failed)
			return failed;
		if (!rc)
			rc = deliver_rows(service, &reply);
		reply.stage[sizeof(reply.stage) - 1] = '\0';
		if (!reply.finished)
			wanted = service->progress(service->context, reply.stage, reply.done,
			                           reply.total);
		if (!reply.finished && (rc || !wanted))
			failed = call(fd, CONTROL_CANCEL, NULL, NULL);
		if (failed)
			return failed;
		pause = reply.length ? POLL_MIN_NS : pause + (pause < POLL_MAX_NS ? pause / 4 : 0);
	}
	if (rc)
		return rc;
	snprintf(err->message, sizeof(err->message), "%.*s", (int)sizeof(err->message) - 1,
	         reply.error.message);
	return reply.result;
}

uint64_t control_pid_namespace(void)
{
	struct stat st;

	return stat("/proc/self/ns/pid", &st) ? 0 : st.st_ino;
}

const char *control_strerror(int rc)
{
	switch (rc) {
	case -ENOTCONN:
		return "the mount's daemon has died; run 'segfs umount' on it and mount again";
	case -ECONNRESET:
		return "the process that had it open has ended; run this again";
	case -ENOTTY:
		return "not the root of a mount made by this version of segfs";
	case -ECANCELED:
		return "interrupted";
	default:
		return strerror(-rc);
	}
}
