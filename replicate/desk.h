/*
 * What commands ask of a hub on the same machine. Each comes in two forms: a call on the hub
 * itself, and `ask`, which has that call made at the other end of a socket to it.
 */
#ifndef REPLICATE_DESK_H
#define REPLICATE_DESK_H

#include "replicate/hub.h"
#include "replicate/status.h"
#include "snapshot/when.h"

void replicate_hub_status(struct replicate_hub *hub, struct replicate_status *status);
int replicate_ask_status(int fd, struct replicate_status *status, struct segfs_error *err);

/* Takes in what an earlier hub on the same volume knew, and could not store. */
void replicate_hub_recall(struct replicate_hub *hub, const struct replicate_status *status);

/* As replicate_status_forget(), and stores that. */
int replicate_hub_forget(struct replicate_hub *hub, const char *name, struct segfs_error *err);
int replicate_ask_forget(int fd, const char *name, struct segfs_error *err);

struct replicate_sink {
	void *context;
	/* Takes one frame. A failure ends the stream, and is returned with `err` left alone. */
	int (*put)(void *context, const void *frame, size_t length);
};

/*
 * Syncs, and gives a one-way stream of all after `since`: a TID, which may have been pruned, or
 * any other WHEN. The present stands for the beginning.
 */
int replicate_hub_send(struct replicate_hub *hub, const struct when *since,
                       const struct replicate_sink *sink, struct segfs_error *err);
/* -ECANCELED once `stop_fd` can be read. */
int replicate_ask_send(int fd, int stop_fd, const struct when *since,
                       const struct replicate_sink *sink, struct segfs_error *err);

#endif
