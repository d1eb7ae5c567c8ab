/*
 * The threads that take the kernel's requests. Waking a thread costs more than most requests do,
 * so:
 *
 * 1. One thread at a time, the leader, reads requests. After each it looks for the next for a
 *    moment before it sleeps.
 * 2. It serves a request itself and stays the leader, unless that is a large read, or may wait for
 * the device while other programs are asking too.
 * 3. A standby takes over if one request keeps it for more than a tick.
 * 4. With no requests, all of them sleep.
 */
#ifndef TOOLS_FUSE_LOOP_H
#define TOOLS_FUSE_LOOP_H

#include "tools/fuse/libfuse.h"

#include <linux/fuse.h>

struct loop;

/* `ended` is called once, from a worker, if the filesystem is unmounted or reading fails. */
int loop_start(struct fuse_session *session, void (*ended)(void *context), void *context,
               struct loop **loop);
/* Waits for the requests that are being served, and frees it. Gives the error of a failed read. */
int loop_stop(struct loop *loop);

/* The request that this thread is serving, as the kernel sent it. Its arguments follow. */
const struct fuse_in_header *loop_request(void);

#endif
