#include "replicate/desk.h"

#include "replicate/session.h"

void replicate_hub_status(struct replicate_hub *hub, struct replicate_status *status)
{
	struct segfs_config config;
	struct segfs_info info;

	pthread_mutex_lock(&hub->lock);
	*status = hub->status;
	pthread_mutex_unlock(&hub->lock);
	segfs_config_get(hub->fs, &config);
	segfs_info(hub->fs, &info);
	status->slave = info.slave;
	status->tid = info.slave ? info.tid : info.durable_tid;
	status->sync_ms = config.sync_ms;
}

void replicate_hub_recall(struct replicate_hub *hub, const struct replicate_status *status)
{
	struct segfs_info info;

	segfs_info(hub->fs, &info);
	pthread_mutex_lock(&hub->lock);
	hub->status.slave = info.slave;
	replicate_status_merge(&hub->status, status);
	pthread_mutex_unlock(&hub->lock);
}

int replicate_hub_forget(struct replicate_hub *hub, const char *name, struct segfs_error *err)
{
	int rc;

	pthread_mutex_lock(&hub->lock);
	rc = replicate_status_forget(&hub->status, name, err);
	hub->unsaved |= !rc;
	pthread_mutex_unlock(&hub->lock);
	if (!rc)
		hub_save(hub);
	return rc;
}

int replicate_hub_send(struct replicate_hub *hub, const struct when *since,
                       const struct replicate_sink *sink, struct segfs_error *err)
{
	uint64_t from = since->kind == WHEN_TID ? since->value : 0;
	struct segfs_sender *sender = NULL;
	const void *frame;
	ssize_t length;
	int rc = hub_sync(hub, err);

	if (!rc && since->kind != WHEN_TID && since->kind != WHEN_PRESENT)
		rc = when_find(hub->fs, SEGFS_NOW, since, &from, err);
	if (!rc)
		rc = segfs_sender_new(hub->fs, &sender, err);
	if (rc)
		return rc;
	rc = segfs_sender_since(sender, from, err);
	while (!rc && (length = segfs_sender_next(sender, &frame, err)))
		rc = length < 0 ? (int)length : sink->put(sink->context, frame, (size_t)length);
	segfs_sender_free(sender);
	return rc;
}

/* ---- The hub's end of a socket ---- */

static int serve_status(struct session *session, struct segfs_error *err)
{
	struct replicate_status *status = malloc(sizeof(*status));
	int rc;

	if (!status)
		return -ENOMEM;
	replicate_hub_status(session->hub, status);
	rc = link_send(&session->link, WIRE_STATUS, status, sizeof(*status), err);
	free(status);
	return rc;
}

static int serve_forget(struct session *session, const struct message *message,
                        struct segfs_error *err)
{
	char name[WIRE_NAME_SIZE];
	int rc = message_read(message, WIRE_FORGET, name, sizeof(name), err);

	name[sizeof(name) - 1] = '\0';
	if (!rc)
		rc = replicate_hub_forget(session->hub, name, err);
	return rc ? rc : link_send(&session->link, WIRE_DONE, NULL, 0, err);
}

static int put_frame(void *link, const void *frame, size_t length)
{
	return link_send(link, WIRE_FRAME, frame, length, NULL);
}

static int serve_send(struct session *session, const struct message *message,
                      struct segfs_error *err)
{
	const struct replicate_sink sink = {&session->link, put_frame};
	struct when since;
	int rc = message_read(message, WIRE_SINCE, &since, sizeof(since), err);

	since.name[sizeof(since.name) - 1] = '\0';
	if (!rc)
		rc = replicate_hub_send(session->hub, &since, &sink, err);
	return rc ? rc : link_send(&session->link, WIRE_DONE, NULL, 0, err);
}

int desk_serve(struct session *session, const struct message *message, struct segfs_error *err)
{
	switch (message->type) {
	case WIRE_STATUS:
		return serve_status(session, err);
	case WIRE_FORGET:
		return serve_forget(session, message, err);
	case WIRE_SINCE:
		return serve_send(session, message, err);
	default:
		return message_refuse(message, err);
	}
}

/* ---- The command's end ---- */

int replicate_ask_status(int fd, struct replicate_status *status, struct segfs_error *err)
{
	int rc = link_call(fd, WIRE_TIMEOUT_DEFAULT_MS, &(struct message){.type = WIRE_STATUS},
	                   WIRE_STATUS, status, sizeof(*status), err);

	if (!rc)
		replicate_status_clean(status);
	return rc;
}

int replicate_ask_forget(int fd, const char *name, struct segfs_error *err)
{
	char padded[WIRE_NAME_SIZE];

	text_copy(padded, sizeof(padded), name);
	return link_call(fd, WIRE_TIMEOUT_DEFAULT_MS,
	                 &(struct message){WIRE_FORGET, sizeof(padded), padded}, WIRE_DONE, NULL, 0,
	                 err);
}

int replicate_ask_send(int fd, int stop_fd, const struct when *since,
                       const struct replicate_sink *sink, struct segfs_error *err)
{
	struct message message;
	struct link link;
	int rc;

	link_init(&link, fd, stop_fd, 0);
	rc = link_send(&link, WIRE_SINCE, since, sizeof(*since), err);
	while (!rc && !(rc = link_receive(&link, NEVER, &message, err)) &&
	       message.type == WIRE_FRAME)
		rc = sink->put(sink->context, message.body, message.length);
	if (!rc)
		rc = message_read(&message, WIRE_DONE, NULL, 0, err);
	link_destroy(&link);
	return rc;
}
