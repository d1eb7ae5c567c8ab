/*
 * How a command talks to a mount's daemon: ioctls on the mount's root directory. Whoever may open
 * that directory may use them; none changes or reveals a file. A structure's size is part of its
 * request number, so a daemon of another version answers ENOTTY.
 */
#ifndef TOOLS_CONTROL_H
#define TOOLS_CONTROL_H

#include "segfs/segfs.h"

#include <sys/ioctl.h>

/* Tells volumes apart, whatever path leads to them. */
struct volume_id {
	uint64_t dev, ino;
};

struct control_status {
	struct segfs_info info; /* its tid is the newest that the mount shows */
	struct volume_id volume;
	uint64_t pid_namespace; /* the one in which `pid` names the daemon; 0 if unknown */
	int32_t pid;
	uint32_t writer; /* nonzero if the daemon has the volume open for writing */
};

#define CONTROL_SEGMENTS_MAX 128

/* The arguments and results of segfs_segments(). */
struct control_segments {
	uint64_t slot, count;
	struct segfs_segment_info segments[CONTROL_SEGMENTS_MAX];
};

#define CONTROL_STATUS _IOR(0xd5, 1, struct control_status)
#define CONTROL_SYNC _IOR(0xd5, 2, uint64_t)
#define CONTROL_SEGMENTS _IOWR(0xd5, 3, struct control_segments)

/* These return a negative errno and print nothing. -ENOTCONN means that the daemon has died. */

/* Opens a mount's root and asks for its status. Returns the descriptor. */
int control_open(const char *dir, struct control_status *status);

/* Makes every write that has returned durable, also on files still open, and gives the TID. */
int control_sync(int fd, uint64_t *tid);

int control_segments(int fd, struct control_segments *batch);

int volume_identify(const char *path, struct volume_id *id);

static inline bool volume_id_equal(const struct volume_id *a, const struct volume_id *b)
{
	return a->dev == b->dev && a->ino == b->ino;
}

/* This process's value for control_status.pid_namespace. */
uint64_t control_pid_namespace(void);

/* What a failure of the calls above means to a user. */
const char *control_strerror(int rc);

#endif
