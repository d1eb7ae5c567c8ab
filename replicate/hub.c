#include "replicate/notes.h"
#include "replicate/session.h"
#include "segfs/heal.h"
#include "snapshot/when.h"

#include <stdarg.h>
#include <stdio.h>
#include <sys/random.h>
#include <sys/socket.h>

#define SAVE_EVERY_MS 600000

struct replicate_hub *replicate_hub_new(struct segfs *fs, const struct replicate_hub_hooks *hooks)
{
	struct replicate_hub *hub = calloc(1, sizeof(*hub));

	if (!hub)
		return NULL;
	hub->fs = fs;
	if (hooks)
		hub->hooks = *hooks;
	if (getrandom(&hub->id, sizeof(hub->id), GRND_NONBLOCK) != sizeof(hub->id))
		hub->id = steady_now();
	pthread_mutex_init(&hub->saving, NULL);
	pthread_mutex_init(&hub->lock, NULL);
	steady_cond_init(&hub->changed);
	LIST_INIT(&hub->sessions);
	notes_load(fs, &hub->status);
	hub->saved_at = steady_now();
	return hub;
}

void replicate_hub_stop(struct replicate_hub *hub)
{
	pthread_mutex_lock(&hub->lock);
	hub->stopped = true;
	pthread_cond_broadcast(&hub->changed);
	for (struct session *each = LIST_FIRST(&hub->sessions); each;
	     each = LIST_NEXT(each, others)) {
		link_offer_error(&each->link, -ESTALE, "the source has been unmounted or reopened");
		shutdown(each->link.fd, SHUT_RDWR);
	}
	while (!LIST_EMPTY(&hub->sessions) || hub->waiters)
		pthread_cond_wait(&hub->changed, &hub->lock);
	pthread_mutex_unlock(&hub->lock);
}

void replicate_hub_free(struct replicate_hub *hub)
{
	if (!hub)
		return;
	replicate_hub_stop(hub);
	hub_save(hub);
	pthread_cond_destroy(&hub->changed);
	pthread_mutex_destroy(&hub->lock);
	pthread_mutex_destroy(&hub->saving);
	free(hub);
}

void hub_report(struct replicate_hub *hub, const char *format, ...)
{
	char line[512];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(line), format, args);
	va_end(args);
	if (hub->hooks.report)
		hub->hooks.report(hub->hooks.context, line);
}

int hub_sync(struct replicate_hub *hub, struct segfs_error *err)
{
	int rc = hub->hooks.fetch ? hub->hooks.fetch(hub->hooks.context) : 0;

	if (!rc)
		rc = segfs_sync(hub->fs, NULL);
	return rc ? error_sys(err, rc, "the source cannot make its latest changes durable") : 0;
}

void hub_save(struct replicate_hub *hub)
{
	struct replicate_status *copy = malloc(sizeof(*copy));
	struct segfs_info info;
	bool unsaved;

	if (!copy)
		return;
	pthread_mutex_lock(&hub->saving);
	pthread_mutex_lock(&hub->lock);
	unsaved = hub->unsaved;
	hub->unsaved = false;
	*copy = hub->status;
	pthread_mutex_unlock(&hub->lock);

	/* A volume that is full, failed or only read goes without. */
	unsaved = unsaved && notes_save(hub->fs, copy);
	segfs_info(hub->fs, &info);

	pthread_mutex_lock(&hub->lock);
	hub->unsaved |= unsaved;
	hub->saved_at = steady_now();
	hub->saved_tid = info.tid;
	pthread_mutex_unlock(&hub->lock);
	pthread_mutex_unlock(&hub->saving);
	free(copy);
}

void hub_save_rarely(struct replicate_hub *hub, uint64_t cursor)
{
	bool due;

	pthread_mutex_lock(&hub->lock);
	due = cursor > hub->saved_tid && steady_now() - hub->saved_at > SAVE_EVERY_MS * NSEC_PER_MS;
	pthread_mutex_unlock(&hub->lock);
	if (due)
		hub_save(hub);
}

/* ---- Synchronous mode ---- */

void hub_acknowledge(struct replicate_hub *hub, uint64_t tid)
{
	struct segfs_config config;
	bool recovered;

	segfs_config_get(hub->fs, &config);
	pthread_mutex_lock(&hub->lock);
	hub->acked = max64(hub->acked, tid);
	/* While fsync does not wait a busy master is always a little ahead, so near will do. */
	if (tid >= hub->timed_out &&
	    excess(hub->status.missed, tid) <= config.sync_ms * NSEC_PER_MS / 2)
		hub->timed_out = 0;
	recovered = hub->status.missed && tid >= hub->status.missed;
	if (recovered) {
		hub->status.missed = 0;
		hub->unsaved = true;
	}
	pthread_cond_broadcast(&hub->changed);
	pthread_mutex_unlock(&hub->lock);
	if (recovered && config.sync_ms)
		hub_report(hub, "a slave has caught up; replication is synchronous again");
}

/* Returns whether this is the call that timed out. */
static bool wait_for_ack(struct replicate_hub *hub, uint64_t tid, uint64_t deadline)
{
	bool patient = true;

	while (hub->acked < tid && patient && !hub->timed_out && !hub->stopped)
		patient = steady_wait(&hub->changed, &hub->lock, deadline);
	if (hub->acked >= tid)
		return false;
	hub->status.missed = max64(hub->status.missed, tid);
	hub->unsaved = true;
	if (hub->timed_out || hub->stopped)
		return false;
	hub->timed_out = tid;
	hub->status.timeouts++;
	pthread_cond_broadcast(&hub->changed);
	return true;
}

void replicate_hub_await(struct replicate_hub *hub, uint64_t tid)
{
	struct segfs_config config;
	struct segfs_info info;

	segfs_config_get(hub->fs, &config);
	if (!config.sync_ms)
		return;
	segfs_info(hub->fs, &info);
	if (info.slave)
		return;
	pthread_mutex_lock(&hub->lock);
	hub->waiters++;
	if (wait_for_ack(hub, tid, steady_after(config.sync_ms))) {
		pthread_mutex_unlock(&hub->lock);
		hub_report(hub,
		           "degraded: no slave acknowledged " TID_FORMAT " within %g s; "
		           "fsync does not wait again until one has caught up",
		           tid, config.sync_ms / 1000.0);
		/* Were the master to crash now, `status` must still tell. */
		hub_save(hub);
		(void)segfs_sync(hub->fs, NULL);
		pthread_mutex_lock(&hub->lock);
	}
	if (!--hub->waiters && hub->stopped)
		pthread_cond_broadcast(&hub->changed);
	pthread_mutex_unlock(&hub->lock);
}

/* ---- Sessions ---- */

static int answer_queries(struct session *session, struct segfs_error *err)
{
	const struct wire_welcome welcome = {.version = put32(WIRE_VERSION)};
	struct link *link = &session->link;
	void *answer = malloc(SEGFS_HEAL_MAX);
	struct message query;
	int rc = answer ? link_send(link, WIRE_WELCOME, &welcome, sizeof(welcome), err) : -ENOMEM;

	/* The other end may scrub for hours between two queries. */
	link->timeout_ms = 0;
	while (!rc && !(rc = link_receive(link, NEVER, &query, err))) {
		ssize_t length = query.type == WIRE_QUERY
		                         ? segfs_heal_answer(session->hub->fs, query.body,
		                                             query.length, answer, SEGFS_HEAL_MAX)
		                         : message_refuse(&query, err);

		rc = length < 0 ? (int)length
		                : link_send(link, WIRE_ANSWER, answer, (size_t)length, err);
	}
	free(answer);
	return rc;
}

static int serve_peer(struct session *session, const struct message *message,
                      struct segfs_error *err)
{
	struct wire_hello hello = {0};
	int rc;

	/* Every version's hello starts alike, whatever its length. */
	memcpy(&hello, message->body, min64(message->length, sizeof(hello)));
	if (message->type != WIRE_HELLO ||
	    memcmp(hello.magic, WIRE_MAGIC, sizeof(hello.magic)) != 0)
		return error_set(err, -EPROTO, "a session must start with a hello");
	if (get16(hello.version) != WIRE_VERSION)
		return error_set(err, -EPROTONOSUPPORT,
		                 "the source speaks version %d of the protocol, and not %u; "
		                 "upgrade the older end",
		                 WIRE_VERSION, get16(hello.version));
	rc = message_read(message, WIRE_HELLO, &hello, sizeof(hello), err);
	if (rc)
		return rc;
	if (hello.purpose == WIRE_TO_HEAL)
		return answer_queries(session, err);
	if (hello.purpose != WIRE_TO_FOLLOW || hello.flags & ~WIRE_SYNC_FIRST)
		return error_set(err, -EPROTONOSUPPORT, "the source does not know what is asked");
	feed_slave(session, &hello);
	return 0;
}

static int serve(struct session *session, struct segfs_error *err)
{
	struct wire_origin origin;
	struct message message;
	int rc = link_receive(&session->link, NEVER, &message, err);

	if (rc)
		return rc;
	/* A server sends that first, so nothing from the network reaches the desk. */
	if (message.type != WIRE_ORIGIN)
		return desk_serve(session, &message, err);
	rc = message_read(&message, WIRE_ORIGIN, &origin, sizeof(origin), err);
	if (rc)
		return rc;
	text_copy(session->address, sizeof(session->address), origin.address);
	session->link.timeout_ms = get32(origin.timeout_ms);
	rc = link_receive(&session->link, NEVER, &message, err);
	return rc ? rc : serve_peer(session, &message, err);
}

void replicate_hub_serve(struct replicate_hub *hub, int fd)
{
	struct session session = {.hub = hub};
	struct segfs_error err = {0};
	bool stopped;
	int rc;

	link_init(&session.link, fd, -1, WIRE_TIMEOUT_DEFAULT_MS);
	pthread_mutex_lock(&hub->lock);
	stopped = hub->stopped;
	LIST_INSERT_HEAD(&hub->sessions, &session, others);
	pthread_mutex_unlock(&hub->lock);

	rc = stopped ? error_set(&err, -ESTALE, "the source is closing") : serve(&session, &err);
	if (rc)
		link_send_error(&session.link, rc, err.message);

	pthread_mutex_lock(&hub->lock);
	LIST_REMOVE(&session, others);
	pthread_cond_broadcast(&hub->changed);
	pthread_mutex_unlock(&hub->lock);
	link_destroy(&session.link);
}
