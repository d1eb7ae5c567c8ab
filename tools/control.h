/*
 * How a command talks to a mount's daemon: ioctls on the mount's root directory. Whoever may open
 * that directory may use them; only a request (request.h) changes or reveals a file, and the
 * daemon checks that against the caller's credentials. A structure's size is part of its request
 * number, so a daemon of another version answers ENOTTY.
 *
 * A host (host.h) with no mount takes the same over its socket: the number as a uint32_t
 * and the argument, and back an int32_t result and, if that is 0, the argument again.
 */
#ifndef TOOLS_CONTROL_H
#define TOOLS_CONTROL_H

#include "tools/request.h"

#include <sys/ioctl.h>

struct control_status {
	struct segfs_info info; /* its tid is the newest that the mount shows */
	struct volume_id volume;
	char volume_path[PATH_MAX]; /* the mount table has only what it was at first */
	uint64_t device_count;
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];
	uint64_t pid_namespace; /* the one in which `pid` names the daemon; 0 if unknown */
	int32_t pid;
	uint32_t uid;
	uint32_t writer; /* nonzero if the daemon has the volume open for writing */
	uint32_t past_hidden;
	uint32_t views; /* of the past, that pin their TIDs */
};

#define CONTROL_SEGMENTS_MAX 128

/* The arguments and results of segfs_segments(). */
struct control_segments {
	uint64_t slot, count;
	struct segfs_segment_info segments[CONTROL_SEGMENTS_MAX];
};

/* Room for the longest row, within the 14 bits that an ioctl has for its size. */
#define CONTROL_ROW_BYTES 15360

/* What a request has produced since it was last polled. */
struct control_reply {
	uint32_t finished;
	int32_t result; /* once finished, as is the error */
	struct segfs_error error;
	char stage[32];
	uint64_t done, total;
	uint64_t length;
	char rows[CONTROL_ROW_BYTES];
};

#define CONTROL_STATUS _IOR(0xd5, 1, struct control_status)
#define CONTROL_SYNC _IOR(0xd5, 2, uint64_t)
#define CONTROL_SEGMENTS _IOWR(0xd5, 3, struct control_segments)
/* A descriptor has one request at a time, which closing it cancels. */
#define CONTROL_START _IOW(0xd5, 4, struct request)
#define CONTROL_POLL _IOR(0xd5, 5, struct control_reply)
#define CONTROL_CANCEL _IO(0xd5, 6)

/* These return a negative errno and print nothing. -ENOTCONN means that the daemon has died. */

/* Opens a mount's root and asks for its status. Returns the descriptor. */
int control_open(const char *dir, struct control_status *status);

/* Likewise, for the host of a VOLUME. Fails as sockets_connect_volume(). */
int control_connect(const char *volume, struct control_status *status);

/* Makes every write that has returned durable, also on files still open, and gives the TID. */
int control_sync(int fd, uint64_t *tid);

int control_segments(int fd, struct control_segments *batch);

/* As request_run(), in the daemon. Of the service it uses only emit, progress and their context. */
int control_request(int fd, const struct service *service, const struct request *request,
                    struct segfs_error *err);

/* For the daemon. False if the reply is too full. */
bool control_add_row(struct control_reply *reply, const struct row *row);

/* For the daemon. Fills in what all have in common, and zeroes the rest. */
void control_describe(struct segfs *fs, struct holdings *holdings, struct control_status *status);

/* How many bytes of its argument a call takes (_IOC_WRITE) or gives (_IOC_READ). */
static inline size_t control_size(uint32_t number, unsigned direction)
{
	return _IOC_DIR(number) & direction ? _IOC_SIZE(number) : 0;
}

/* This process's value for control_status.pid_namespace. */
uint64_t control_pid_namespace(void);

/* What a failure of the calls above means to a user. */
const char *control_strerror(int rc);

#endif
