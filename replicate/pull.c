/*
 * One thread applies frames. Another syncs behind it and acknowledges, so that a burst of deltas
 * shares a flush, and the source hears from the slave however long a frame takes.
 */
#include "replicate/pull.h"

#include "replicate/session.h"

#define FULL_RETRY_MS 500

struct pull {
	const struct pull_options *options;
	struct intake *intake;
	struct dial dial;
	uint64_t goal; /* what was durable on the source when it welcomed us */
	bool welcomed, requested, level;

	pthread_mutex_t lock; /* guards the rest, which the acknowledging thread shares */
	pthread_cond_t changed;
	struct segfs *fs;
	uint64_t reached;
	unsigned beat_ms;
	bool full, news, ended, lost;
	int sync_result;
};

/* ---- Acknowledging ---- */

static void *run_acknowledger(void *context)
{
	struct pull *pull = context;
	uint64_t durable = 0, last = steady_now();
	bool ended = false;
	int rc = 0;

	pthread_mutex_lock(&pull->lock);
	while (!ended && !rc) {
		struct wire_ack ack;
		uint64_t reached;
		struct segfs *fs;
		bool lost;

		while (!pull->news && !pull->ended &&
		       steady_wait(&pull->changed, &pull->lock, last + pull->beat_ms * NSEC_PER_MS))
			continue;
		ack.flags = put32(pull->full ? WIRE_FULL : 0);
		reached = pull->reached;
		fs = pull->fs;
		ended = pull->ended;
		pull->news = false;
		pthread_mutex_unlock(&pull->lock);

		if (reached > durable && !(rc = segfs_sync(fs, NULL)))
			durable = reached;
		ack.tid = put64(durable);
		lost = link_offer(&pull->dial.link, WIRE_ACK, &ack, sizeof(ack)) == -ENOLINK;
		last = steady_now();

		pthread_mutex_lock(&pull->lock);
		pull->lost = lost;
	}
	pull->sync_result = rc;
	pthread_mutex_unlock(&pull->lock);
	if (rc)
		shutdown(pull->dial.link.fd, SHUT_RD);
	return NULL;
}

/* Tells that thread how things stand. Returns false if it has found the connection gone. */
static bool share(struct pull *pull, bool full)
{
	const struct intake *intake = pull->intake;
	bool alive;

	pthread_mutex_lock(&pull->lock);
	if (intake->reached != pull->reached || full != pull->full) {
		pull->fs = intake->slave.hub ? intake->slave.hub->fs : NULL;
		pull->reached = intake->reached;
		pull->full = full;
		pull->news = true;
		pthread_cond_signal(&pull->changed);
	}
	alive = !pull->lost && !pull->sync_result;
	pthread_mutex_unlock(&pull->lock);
	return alive;
}

/* ---- Applying ---- */

static void report(const struct pull *pull, const char *message)
{
	pull->intake->slave.report(pull->intake->slave.context, message);
}

static int take_when_room(struct pull *pull, const struct message *frame, struct segfs_error *err)
{
	static const char full[] = "the slave is full; it goes on after a prune or 'volume grow'";
	struct intake *intake = pull->intake;
	int rc = -ENOSPC;

	intake->standing.state = REPLICATE_FULL;
	standing_fail(&intake->standing, full);
	intake_publish(intake, true);
	report(pull, full);
	while (rc == -ENOSPC) {
		if (!share(pull, true))
			return error_set(err, -ENOLINK, "the connection was lost");
		rc = fd_await(-1, 0, pull->options->dial.stop_fd, steady_after(FULL_RETRY_MS));
		if (rc == -ETIMEDOUT)
			rc = intake_take(intake, frame->body, frame->length, err);
	}
	if (!rc)
		report(pull, "the slave has room again");
	pull->dial.link.heard = steady_now();
	return rc;
}

static int send_request(struct pull *pull, struct segfs_error *err)
{
	struct intake *intake = pull->intake;
	struct wire_request request = {.cursor = put64(intake->standing.cursor),
	                               .hub = put64(intake->slave.hub->id)};

	pull->requested = true;
	intake->standing.source_tid = pull->goal;
	intake_publish(intake, false);
	segfs_receiver_request(intake->receiver, request.request);
	return link_send(&pull->dial.link, WIRE_REQUEST, &request, sizeof(request), err);
}

static int hear_frame(struct pull *pull, const struct message *frame, struct segfs_error *err)
{
	struct intake *intake = pull->intake;
	int rc = intake_take(intake, frame->body, frame->length, err);

	if (rc == -ENOSPC && !intake->unopened && !pull->options->once)
		rc = take_when_room(pull, frame, err);
	if (rc)
		return rc;
	pull->level = segfs_receiver_is_level(intake->receiver);
	return pull->requested ? 0 : send_request(pull, err);
}

static int hear_beat(struct pull *pull, const struct message *message, struct segfs_error *err)
{
	struct intake *intake = pull->intake;
	struct replicate_standing *standing = &intake->standing;
	struct wire_beat beat;
	int rc = message_read(message, WIRE_BEAT, &beat, sizeof(beat), err);

	if (rc || !pull->requested)
		return rc;
	standing->source_tid = get64(beat.durable);
	standing_advance(standing, standing->cursor,
	                 pull->level && standing->cursor >= standing->source_tid);
	intake_publish(intake, false);
	return 0;
}

static int hear_welcome(struct pull *pull, const struct message *message, struct segfs_error *err)
{
	struct wire_welcome welcome;
	int rc = message_read(message, WIRE_WELCOME, &welcome, sizeof(welcome), err);

	if (rc)
		return rc;
	if (get32(welcome.version) != WIRE_VERSION)
		return error_set(err, -EPROTONOSUPPORT, "the source speaks another protocol");
	pull->welcomed = true;
	pull->goal = get64(welcome.tid);
	pthread_mutex_lock(&pull->lock);
	pull->beat_ms = wire_beat_ms(get32(welcome.timeout_ms));
	pthread_cond_signal(&pull->changed);
	pthread_mutex_unlock(&pull->lock);
	return 0;
}

/* A source that is never idle is never level with its slave, so the goal counts too. */
static bool has_arrived(const struct pull *pull)
{
	const struct intake *intake = pull->intake;
	struct segfs_info info;

	if (!intake->reached || intake->reached < pull->goal)
		return false;
	segfs_info(intake->slave.hub->fs, &info);
	return pull->level || !(info.incomplete || info.receiving);
}

static int follow(struct pull *pull, struct segfs_error *err)
{
	bool arrived = false;

	while (!(arrived && pull->options->once)) {
		struct message message;
		int rc = link_receive(&pull->dial.link, NEVER, &message, err);

		if (rc)
			return rc;
		if (message.type == WIRE_BEAT)
			rc = hear_beat(pull, &message, err);
		else if (!pull->welcomed)
			rc = hear_welcome(pull, &message, err);
		else if (message.type == WIRE_FRAME)
			rc = hear_frame(pull, &message, err);
		else
			rc = message_refuse(&message, err);
		if (rc)
			return rc;
		share(pull, false);
		if (!arrived && (arrived = has_arrived(pull)) && !pull->options->once) {
			intake_publish(pull->intake, true);
			report(pull, "caught up");
		}
	}
	return 0;
}

static int follow_and_acknowledge(struct pull *pull, struct segfs_error *err)
{
	pthread_t acknowledger;
	int rc = thread_spawn(&acknowledger, run_acknowledger, pull);

	if (rc)
		return error_sys(err, rc, "cannot start a thread");
	rc = follow(pull, err);
	pthread_mutex_lock(&pull->lock);
	pull->ended = true;
	pthread_cond_signal(&pull->changed);
	pthread_mutex_unlock(&pull->lock);
	pthread_join(acknowledger, NULL);
	if (pull->sync_result)
		return error_sys(err, pull->sync_result, "cannot make the slave durable");
	return rc;
}

int pull_run(const struct pull_options *options, struct intake *intake, struct segfs_error *err)
{
	struct pull pull = {.options = options,
	                    .intake = intake,
	                    .lock = PTHREAD_MUTEX_INITIALIZER,
	                    /* Until the source has told its time-out, it may be the least. */
	                    .beat_ms = wire_beat_ms(WIRE_TIMEOUT_MIN_MS)};
	struct link *link = &pull.dial.link;
	int rc = dial_open(&pull.dial, &options->dial, err);

	if (rc)
		return rc;
	steady_cond_init(&pull.changed);
	/* If this fails the server has hung up, and may have said why. */
	(void)link_send_hello(link, WIRE_TO_FOLLOW, options->once ? WIRE_SYNC_FIRST : 0,
	                      options->name, NULL);
	rc = follow_and_acknowledge(&pull, err);
	if (!rc || rc == -ECANCELED)
		(void)link_offer(link, WIRE_BYE, NULL, 0);
	else if (rc != -ENOLINK)
		link_offer_error(link, rc, err->message);
	dial_close(&pull.dial, rc != -ENOLINK);
	pthread_cond_destroy(&pull.changed);
	pthread_mutex_destroy(&pull.lock);
	return rc;
}
