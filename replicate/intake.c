#include "replicate/intake.h"

#include "replicate/session.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* Goes on from what the volume remembers. */
static void adopt(struct intake *intake)
{
	struct replicate_standing *standing = &intake->standing, fresh = *standing;
	struct replicate_hub *hub = intake->slave.hub;
	struct segfs_info info;

	segfs_info(hub->fs, &info);
	pthread_mutex_lock(&hub->lock);
	if (info.slave)
		*standing = hub->status.source;
	pthread_mutex_unlock(&hub->lock);
	memcpy(standing->name, fresh.name, sizeof(fresh.name));
	memcpy(standing->address, fresh.address, sizeof(fresh.address));
	standing->cursor = info.tid;
	standing->source_tid = max64(standing->source_tid, fresh.source_tid);
	intake_publish(intake, false);
}

void intake_init(struct intake *intake, const struct replicate_slave *slave, const char *address,
                 bool following)
{
	*intake = (struct intake){.slave = *slave, .standing.name = "self", .following = following};
	text_copy(intake->standing.address, sizeof(intake->standing.address), address);
	if (slave->hub)
		adopt(intake);
}

void intake_publish(struct intake *intake, bool save)
{
	struct replicate_hub *hub = intake->slave.hub;
	struct segfs_info info;

	if (!hub)
		return;
	/* A master that has refused the stream is left as it was. */
	segfs_info(hub->fs, &info);
	pthread_mutex_lock(&hub->lock);
	hub->status.following = intake->following;
	if (info.slave) {
		hub->status.source = intake->standing;
		hub->unsaved = true;
	}
	pthread_mutex_unlock(&hub->lock);
	if (info.slave && save)
		hub_save(hub);
	else if (info.slave)
		hub_save_rarely(hub, intake->reached);
}

static void touched(void *context, uint64_t ino)
{
	const struct intake *intake = context;

	intake->slave.touched(intake->slave.context, ino);
}

static void shown(void *context, uint64_t tid)
{
	const struct intake *intake = context;

	intake->slave.shown(intake->slave.context, tid);
}

/* A master that becomes a slave has lost its own to whichever was promoted. */
static void abdicate(struct replicate_hub *hub)
{
	pthread_mutex_lock(&hub->lock);
	hub->status.missed = hub->timed_out = hub->acked = 0;
	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++) {
		if (!hub->keepers[i])
			hub->status.slaves[i] = (struct replicate_standing){0};
	}
	pthread_mutex_unlock(&hub->lock);
}

static int begin(struct intake *intake, const void *greeting, size_t length,
                 struct segfs_error *err)
{
	struct replicate_slave *slave = &intake->slave;
	const struct segfs_receiver_options options = {slave->discard, intake, touched, shown};
	struct segfs_source source;
	int rc = segfs_stream_source(greeting, length, &source, err);

	if (rc)
		return rc;
	if (!slave->hub) {
		rc = slave->open(slave->context, greeting, length, &slave->hub);
		intake->unopened = rc != 0;
		if (rc)
			return error_set(err, rc, "%s", "");
		adopt(intake);
	}
	return segfs_receiver_new(slave->hub->fs, &options, &intake->receiver, err);
}

int intake_take(struct intake *intake, const void *frame, size_t length, struct segfs_error *err)
{
	struct segfs_info before, after;
	bool level;
	int rc = intake->receiver ? 0 : begin(intake, frame, length, err);

	if (rc)
		return rc;
	segfs_info(intake->slave.hub->fs, &before);
	rc = segfs_receiver_take(intake->receiver, frame, length, err);
	if (rc)
		return rc;
	segfs_info(intake->slave.hub->fs, &after);
	if (after.slave && !before.slave)
		abdicate(intake->slave.hub);
	level = segfs_receiver_is_level(intake->receiver);
	if (level || after.tid > before.tid)
		intake->reached = after.tid;
	intake->reached = min64(intake->reached, after.tid);
	intake->slave.discard &= !level;
	intake->bytes += length;
	intake->standing.bytes += length;
	standing_advance(&intake->standing, after.tid, level && intake->following);
	intake_publish(intake, false);
	intake->slave.progress(intake->slave.context, intake->bytes);
	return 0;
}

void intake_end(struct intake *intake, const char *error)
{
	/* A master that stays away must not make its slave write at every attempt. */
	bool news = intake->receiver || (error && strcmp(error, intake->standing.error) != 0);

	if (intake->receiver)
		segfs_receiver_free(intake->receiver);
	intake->receiver = NULL;
	intake->reached = 0;
	intake->standing.state = REPLICATE_DISCONNECTED;
	if (error)
		standing_fail(&intake->standing, error);
	intake_publish(intake, news);
}

/* ---- From a pipe or a file ---- */

/* Returns how many it got, which is fewer only at the end. */
static ssize_t read_fully(int fd, int stop_fd, uint8_t *bytes, size_t length)
{
	size_t done = 0;

	while (done < length) {
		int rc = fd_await(fd, POLLIN, stop_fd, NEVER);
		ssize_t got = rc ? 0 : read(fd, bytes + done, length - done);

		if (got < 0 && (errno == EINTR || errno == EAGAIN))
			continue;
		if (rc || got < 0)
			return rc ? rc : errno_code();
		if (!got)
			break;
		done += (size_t)got;
	}
	return (ssize_t)done;
}

/* Returns the frame's length, or 0 if the input ends before it starts. */
static ssize_t read_frame(int fd, int stop_fd, uint8_t *frame, struct segfs_error *err)
{
	ssize_t length, got = read_fully(fd, stop_fd, frame, SEGFS_FRAME_HEADER);

	if (got == SEGFS_FRAME_HEADER) {
		length = segfs_frame_length(frame, err);
		if (length < 0)
			return length;
		got = read_fully(fd, stop_fd, frame + got, (size_t)(length - got));
		if (got == length - SEGFS_FRAME_HEADER)
			return length;
	} else if (!got) {
		return 0;
	}
	if (got < 0)
		return error_sys(err, (int)got, "cannot read the stream");
	return error_set(err, -EBADMSG, "the stream is cut short");
}

static int take_all(struct intake *intake, int fd, int stop_fd, uint8_t *frame,
                    struct segfs_error *err)
{
	struct segfs_source source;
	bool level = false;
	ssize_t length;

	while ((length = read_frame(fd, stop_fd, frame, err)) > 0) {
		int rc;

		if (level && !segfs_stream_source(frame, (size_t)length, &source, NULL))
			intake_end(intake, NULL);
		rc = intake_take(intake, frame, (size_t)length, err);
		if (rc)
			return rc;
		level = segfs_receiver_is_level(intake->receiver);
	}
	if (length || level)
		return (int)length;
	return error_set(err, -EBADMSG, "the stream is %s", intake->bytes ? "cut short" : "empty");
}

int replicate_receive(const struct replicate_slave *slave, int fd, int stop_fd,
                      struct replicate_received *received, struct segfs_error *err)
{
	uint8_t *frame = malloc(SEGFS_FRAME_MAX);
	struct intake intake;
	int rc;

	if (!frame)
		return error_sys(err, -ENOMEM, "cannot receive");
	/* A large pipe lets the sender work while a frame is applied. It may be no pipe at all. */
	(void)fcntl(fd, F_SETPIPE_SZ, SEGFS_FRAME_MAX);
	intake_init(&intake, slave, "a stream", false);
	rc = take_all(&intake, fd, stop_fd, frame, err);
	free(frame);
	if (!rc)
		intake.standing.success = intake.standing.contact;
	intake_end(&intake, rc && rc != -ECANCELED ? err->message : NULL);
	received->bytes = intake.bytes;
	if (!rc && (rc = segfs_sync(intake.slave.hub->fs, &received->tid)))
		error_sys(err, rc, "cannot make it durable");
	return rc;
}
