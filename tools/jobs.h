/*
 * The requests that a daemon is serving, each on a thread of its own, so that none holds up a
 * worker however long it takes. A job belongs to the directory handle or connection that started
 * it, and is cancelled when that closes: it does not outlive its command.
 */
#ifndef TOOLS_JOBS_H
#define TOOLS_JOBS_H

#include "tools/control.h"

#include <pthread.h>

/* Completes the service, which has only its viewer, emit and progress, and runs the request. */
typedef int job_server(void *owner, struct service *service, const struct request *request,
                       struct segfs_error *err);

struct jobs {
	job_server *serve;
	void *owner;
	pthread_mutex_t lock; /* guards what follows, and every job */
	pthread_cond_t changed;
	struct job *first;
	bool stopping;
};

void jobs_init(struct jobs *jobs, job_server *serve, void *owner);

/* Cancels all jobs, waits for them, and refuses new ones. They may need workers to finish. */
void jobs_stop(struct jobs *jobs);

/* Takes over the viewer's groups, even if it fails. -EAGAIN if that user has too many jobs. */
int jobs_start(struct jobs *jobs, uint64_t handle, const struct viewer *caller, bool admin,
               const struct request *request);

/* Never waits. Once it has given the result, the handle is free for another job. */
int jobs_poll(struct jobs *jobs, uint64_t handle, uint32_t uid, struct control_reply *reply);

/* Asks the job to stop. Its result is still to be polled for. */
int jobs_cancel(struct jobs *jobs, uint64_t handle, uint32_t uid);

/* The handle has been closed. */
void jobs_abandon(struct jobs *jobs, uint64_t handle);

#endif
