/*
 * The source's half of a session with a slave. One thread sends frames, and may wait for as long
 * as the slave stalls. The other listens, beats, and ends both when the slave falls silent.
 */
#include "replicate/session.h"

#include <stdatomic.h>
#include <sys/socket.h>

/* The sender is woken by a commit or by the end, so this is only a bound. */
#define IDLE_MS 60000

struct feed {
	struct session *session;
	struct replicate_hub *hub;
	struct link *link;
	char name[WIRE_NAME_SIZE];
	bool sync_first;
	unsigned beat_ms;

	_Atomic uint64_t sent;        /* the TID that the slave may claim */
	_Atomic uint64_t had, common; /* its first cursor, and what was durable here then */
	_Atomic uint64_t bytes;       /* not yet added to its standing */

	pthread_mutex_t lock; /* guards the rest */
	pthread_cond_t changed;
	struct segfs_sender *sender;
	struct wire_request request;
	bool requested, ended;
	int result; /* why it ended */
	struct segfs_error err;
};

/* The first reason counts. Returns whether this is it. */
static bool end(struct feed *feed, int result, const struct segfs_error *err)
{
	bool first;

	pthread_mutex_lock(&feed->lock);
	first = !feed->ended;
	if (first) {
		feed->ended = true;
		feed->result = result;
		feed->err = *err;
	}
	if (feed->sender)
		segfs_sender_wake(feed->sender);
	pthread_cond_broadcast(&feed->changed);
	pthread_mutex_unlock(&feed->lock);
	return first;
}

static bool has_ended(struct feed *feed)
{
	bool ended;

	pthread_mutex_lock(&feed->lock);
	ended = feed->ended;
	pthread_mutex_unlock(&feed->lock);
	return ended;
}

static uint64_t durable_tid(const struct feed *feed)
{
	struct segfs_info info;

	segfs_info(feed->hub->fs, &info);
	return info.slave ? info.tid : info.durable_tid;
}

/* ---- The slave's standing ---- */

/* Locks the hub, even if it gives NULL. */
static struct replicate_standing *lock_standing(struct feed *feed)
{
	struct replicate_hub *hub = feed->hub;

	pthread_mutex_lock(&hub->lock);
	for (size_t i = 0; i < REPLICATE_SLAVES_MAX; i++) {
		if (hub->keepers[i] == feed->session) {
			hub->status.slaves[i].bytes += atomic_exchange(&feed->bytes, 0);
			hub->unsaved = true;
			return &hub->status.slaves[i];
		}
	}
	return NULL;
}

static void enrol(struct feed *feed, uint64_t cursor)
{
	struct replicate_hub *hub = feed->hub;
	struct replicate_standing *standing;

	pthread_mutex_lock(&hub->lock);
	standing = status_place(&hub->status, feed->name);
	if (standing) {
		if (strcmp(standing->name, feed->name) != 0)
			*standing = (struct replicate_standing){0};
		memcpy(standing->name, feed->name, sizeof(standing->name));
		memcpy(standing->address, feed->session->address, sizeof(standing->address));
		if (cursor < standing->cursor)
			standing->success = 0;
		standing_advance(standing, cursor, false);
		hub->keepers[standing - hub->status.slaves] = feed->session;
		hub->unsaved = true;
	}
	pthread_mutex_unlock(&hub->lock);
}

static void dismiss(struct feed *feed)
{
	struct replicate_hub *hub = feed->hub;
	struct replicate_standing *standing = lock_standing(feed);
	/* The slave comes back every few seconds, and meets the same damage. */
	bool news =
		feed->result == -EIO && !(standing && !strcmp(standing->error, feed->err.message));

	if (standing) {
		standing->state = REPLICATE_DISCONNECTED;
		hub->keepers[standing - hub->status.slaves] = NULL;
		if (feed->result && feed->result != -ESTALE && !hub->stopped)
			standing_fail(standing, feed->err.message);
	}
	pthread_mutex_unlock(&hub->lock);
	if (news)
		hub_report(hub, "cannot feed %s: %s", feed->name, feed->err.message);
}

/* ---- Sending ---- */

static int send_frame(struct feed *feed, struct segfs_error *err)
{
	const void *frame;
	ssize_t length = segfs_sender_next(feed->sender, &frame, err);
	int rc;

	if (length <= 0)
		return (int)length;
	feed->bytes += (uint64_t)length;
	feed->sent = segfs_sender_tid(feed->sender);
	rc = link_send(feed->link, WIRE_FRAME, frame, (size_t)length, err);
	return rc ? rc : 1;
}

static int greet(struct feed *feed, struct segfs_error *err)
{
	struct wire_welcome welcome = {.version = put32(WIRE_VERSION),
	                               .timeout_ms = put32(feed->link->timeout_ms)};
	struct segfs_sender *sender = NULL;
	int rc = feed->sync_first ? hub_sync(feed->hub, err) : 0;

	/* So that "caught up" means what was written before. A failed source still has a past. */
	if (!feed->sync_first)
		(void)segfs_sync(feed->hub->fs, NULL);
	welcome.tid = put64(durable_tid(feed));
	if (!rc)
		rc = segfs_sender_new(feed->hub->fs, &sender, err);
	if (rc)
		return rc;
	pthread_mutex_lock(&feed->lock);
	feed->sender = sender;
	pthread_mutex_unlock(&feed->lock);
	rc = link_send(feed->link, WIRE_WELCOME, &welcome, sizeof(welcome), err);
	if (!rc)
		rc = send_frame(feed, err);
	return rc < 0 ? rc : 0;
}

static int take_request(struct feed *feed, struct segfs_error *err)
{
	bool requested;
	int rc;

	pthread_mutex_lock(&feed->lock);
	while (!feed->requested && !feed->ended)
		pthread_cond_wait(&feed->changed, &feed->lock);
	requested = feed->requested;
	pthread_mutex_unlock(&feed->lock);
	if (!requested)
		return -ENOLINK;
	if (get64(feed->request.hub) == feed->hub->id)
		return error_set(err, -ELOOP, "that server has this very volume; name its master");
	feed->common = durable_tid(feed);
	feed->had = get64(feed->request.cursor);
	rc = segfs_sender_ask(feed->sender, feed->request.request, err);
	if (!rc)
		enrol(feed, get64(feed->request.cursor));
	return rc;
}

static int stream(struct feed *feed, struct segfs_error *err)
{
	while (!has_ended(feed)) {
		int rc = send_frame(feed, err);

		if (rc < 0)
			return rc;
		if (!rc)
			segfs_sender_wait(feed->sender, IDLE_MS);
	}
	return 0;
}

static void *run_sender(void *context)
{
	struct feed *feed = context;
	struct segfs_error err = {0};
	int rc = greet(feed, &err);

	if (!rc)
		rc = take_request(feed, &err);
	if (!rc)
		rc = stream(feed, &err);
	/* If the slave has hung up, the listener has yet to read why. */
	if (!rc || rc == -ENOLINK || !end(feed, rc, &err))
		return NULL;
	link_send_error(feed->link, rc, err.message);
	shutdown(feed->link->fd, SHUT_RDWR);
	return NULL;
}

/* ---- Listening ---- */

static int hear_ack(struct feed *feed, const struct wire_ack *ack, struct segfs_error *err)
{
	uint64_t tid = get64(ack->tid), durable = durable_tid(feed);
	bool full = get32(ack->flags) & WIRE_FULL;
	struct replicate_standing *standing;

	if (tid > feed->sent)
		return error_set(err, -EPROTO, "the slave acknowledges what it was never sent");
	/* A master restored from a copy may go on to use TIDs that the slave has for other changes.
	 */
	if (tid)
		hub_acknowledge(feed->hub, min64(tid, tid > feed->had ? durable : feed->common));
	standing = lock_standing(feed);
	if (standing) {
		if (full && standing->state != REPLICATE_FULL)
			standing_fail(standing, "the slave is full");
		standing_advance(standing, tid ? tid : standing->cursor,
		                 !full && tid && tid >= durable);
		if (full)
			standing->state = REPLICATE_FULL;
	}
	pthread_mutex_unlock(&feed->hub->lock);
	hub_save_rarely(feed->hub, tid);
	return 0;
}

static int hear(struct feed *feed, const struct message *message, struct segfs_error *err)
{
	struct wire_ack ack;
	int rc;

	if (message->type == WIRE_ACK) {
		rc = message_read(message, WIRE_ACK, &ack, sizeof(ack), err);
		return rc ? rc : hear_ack(feed, &ack, err);
	}
	pthread_mutex_lock(&feed->lock);
	rc = feed->requested ? message_refuse(message, err)
	                     : message_read(message, WIRE_REQUEST, &feed->request,
	                                    sizeof(feed->request), err);
	feed->requested |= !rc;
	pthread_cond_broadcast(&feed->changed);
	pthread_mutex_unlock(&feed->lock);
	return rc;
}

/* Returns 0 when the slave has said that it is leaving. */
static int listen_to_slave(struct feed *feed, struct segfs_error *err)
{
	uint64_t next_beat = steady_after(feed->beat_ms);

	for (;;) {
		struct message message;
		int rc = link_receive(feed->link, next_beat, &message, err);

		if (!rc && message.type == WIRE_BYE)
			return 0;
		if (!rc)
			rc = hear(feed, &message, err);
		else if (rc == -ETIMEDOUT)
			rc = 0;
		if (rc)
			return rc;
		if (steady_now() >= next_beat) {
			const struct wire_beat beat = {.durable = put64(durable_tid(feed))};

			/* Frames that are still on their way serve as well. */
			(void)link_offer(feed->link, WIRE_BEAT, &beat, sizeof(beat));
			next_beat = steady_after(feed->beat_ms);
		}
	}
}

void feed_slave(struct session *session, const struct wire_hello *hello)
{
	struct feed feed = {.session = session,
	                    .hub = session->hub,
	                    .link = &session->link,
	                    .sync_first = hello->flags & WIRE_SYNC_FIRST,
	                    .beat_ms = wire_beat_ms(get32(hello->timeout_ms)),
	                    .lock = PTHREAD_MUTEX_INITIALIZER,
	                    .changed = PTHREAD_COND_INITIALIZER};
	struct segfs_error err = {0};
	pthread_t sender;
	int rc;

	text_copy(feed.name, sizeof(feed.name), *hello->name ? hello->name : "unnamed");
	rc = thread_spawn(&sender, run_sender, &feed);
	if (rc) {
		link_send_error(feed.link, rc, "the source cannot start a thread");
		return;
	}
	rc = listen_to_slave(&feed, &err);
	if (end(&feed, rc, &err) && rc == -EPROTO)
		link_offer_error(feed.link, rc, err.message);
	shutdown(feed.link->fd, SHUT_RDWR);
	pthread_join(sender, NULL);
	dismiss(&feed);
	if (feed.sender)
		segfs_sender_free(feed.sender);
	pthread_cond_destroy(&feed.changed);
	pthread_mutex_destroy(&feed.lock);
}
