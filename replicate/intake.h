/* Takes a stream's frames into a slave, wherever they come from, and keeps its standing. */
#ifndef REPLICATE_INTAKE_H
#define REPLICATE_INTAKE_H

#include "replicate/hub.h"
#include "replicate/status.h"

/* How the slave is reached. All are called on the thread that takes the frames. */
struct replicate_slave {
	void *context;
	/*
	 * Opens or creates the volume for this greeting, and gives its hub. It explains a failure
	 * itself: whatever fails because of that leaves `err` empty.
	 */
	int (*open)(void *context, const void *greeting, size_t length, struct replicate_hub **hub);
	/* As in struct segfs_receiver_options. */
	void (*touched)(void *context, uint64_t ino);
	void (*shown)(void *context, uint64_t tid);
	/* Told of the bytes of the stream so far. */
	void (*progress)(void *context, uint64_t bytes);
	/* One line for a follower's log. */
	void (*report)(void *context, const char *message);

	struct replicate_hub *hub; /* if the volume is open already */
	bool discard; /* what it has and the source lacks; until it has once been level */
};

struct replicate_received {
	uint64_t tid, bytes;
};

/*
 * Applies the stream on `fd`, or several in a row, and syncs. -ECANCELED once `stop_fd` can be
 * read, and -EBADMSG if it ends too soon. Otherwise it fails as segfs_receiver_take() does.
 */
int replicate_receive(const struct replicate_slave *slave, int fd, int stop_fd,
                      struct replicate_received *received, struct segfs_error *err);

/* ---- For the follower ---- */

struct intake {
	struct replicate_slave slave;
	struct replicate_standing standing;
	struct segfs_receiver *receiver; /* from a greeting until intake_end() */
	bool following;                  /* for the status */
	bool unopened;                   /* the volume could not be opened */
	/* The TID that this stream has brought the slave to, or found it at; or 0. */
	uint64_t reached;
	uint64_t bytes;
};

void intake_init(struct intake *intake, const struct replicate_slave *slave, const char *address,
                 bool following);

/* The first frame is the greeting. After -ENOSPC the same may be given again. */
int intake_take(struct intake *intake, const void *frame, size_t length, struct segfs_error *err);

/* Ends a stream; another may begin. `error` may be NULL. */
void intake_end(struct intake *intake, const char *error);

/* Shows the standing to `status`; with `save`, also once nothing is running. */
void intake_publish(struct intake *intake, bool save);

#endif
