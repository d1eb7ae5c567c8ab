/* One FUSE session: mounting, the threads that serve it, and unmounting. */
#ifndef TOOLS_FUSE_SESSION_H
#define TOOLS_FUSE_SESSION_H

#include "tools/fuse/adapter.h"
#include "tools/fuse/daemon.h"
#include "tools/fuse/loop.h"

#include <stdatomic.h>

struct session {
	/* The caller sets these up, and zeroes the rest. */
	struct adapter adapter;
	void *context;
	void (*ended)(void *context); /* from another thread, when somebody has unmounted it */
	void (*report)(void *context, const char *message); /* may be NULL */

	const char *dir;
	struct host_mount for_host;
	struct loop *loop;
	pthread_t tidier;
	atomic_bool loop_ended, stopping;
	pthread_mutex_t lock; /* only for waking the tidier */
	pthread_cond_t changed;
};

/* Returns once mounted. `config` must last until the session has stopped. Reports. */
int session_start(struct session *session, const struct daemon_config *config);

/* Unmounts, if that has not been done. A writable mount's hub stops with it. Reports. */
int session_stop(struct session *session);

#endif
