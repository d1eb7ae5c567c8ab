#include "tools/jobs.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Administrators have no limit, so other users cannot lock them out. */
#define JOBS_PER_USER 16

struct job {
	struct jobs *jobs;
	uint64_t handle; /* 0 once nobody will ask for the result */
	struct viewer caller;
	bool admin;
	struct request request;
	pthread_t thread;
	struct control_reply reply; /* what has not been collected */
	/* These change too often to take the lock for. */
	atomic_bool cancelled;
	_Atomic(const char *) stage;
	_Atomic uint64_t done, total;
	struct job *next;
};

void jobs_init(struct jobs *jobs, job_server *serve, void *owner)
{
	*jobs = (struct jobs){.serve = serve,
	                      .owner = owner,
	                      .lock = PTHREAD_MUTEX_INITIALIZER,
	                      .changed = PTHREAD_COND_INITIALIZER};
}

static int emit(void *context, const struct row *row)
{
	struct job *job = context;
	struct jobs *jobs = job->jobs;
	bool added;

	pthread_mutex_lock(&jobs->lock);
	while (!(added = control_add_row(&job->reply, row)) && !job->cancelled)
		pthread_cond_wait(&jobs->changed, &jobs->lock);
	pthread_mutex_unlock(&jobs->lock);
	return added ? 0 : -ECANCELED;
}

static bool progress(void *context, const char *stage, uint64_t done, uint64_t total)
{
	struct job *job = context;

	job->stage = stage;
	job->done = done;
	job->total = total;
	return !job->cancelled;
}

static void *work(void *context)
{
	struct job *job = context;
	struct jobs *jobs = job->jobs;
	struct service service = {
		.viewer = job->admin ? NULL : &job->caller,
		.context = job,
		.emit = emit,
		.progress = progress,
	};
	struct segfs_error err = {0};
	int rc = jobs->serve(jobs->owner, &service, &job->request, &err);

	pthread_mutex_lock(&jobs->lock);
	job->reply.finished = 1;
	job->reply.result = rc;
	job->reply.error = err;
	pthread_cond_broadcast(&jobs->changed);
	pthread_mutex_unlock(&jobs->lock);
	return NULL;
}

/* A finished job's thread needs the lock no more, so it can be joined under it. */
static void reap(struct jobs *jobs)
{
	for (struct job **link = &jobs->first, *job; (job = *link);) {
		if (job->handle || !job->reply.finished) {
			link = &job->next;
			continue;
		}
		*link = job->next;
		pthread_join(job->thread, NULL);
		free(job->caller.groups);
		free(job);
	}
}

static struct job *find(struct jobs *jobs, uint64_t handle)
{
	struct job *job = handle ? jobs->first : NULL;

	while (job && job->handle != handle)
		job = job->next;
	return job;
}

static void abandon(struct jobs *jobs, struct job *job)
{
	job->handle = 0;
	job->cancelled = true;
	pthread_cond_broadcast(&jobs->changed);
}

void jobs_stop(struct jobs *jobs)
{
	pthread_mutex_lock(&jobs->lock);
	jobs->stopping = true;
	for (struct job *job = jobs->first; job; job = job->next)
		abandon(jobs, job);
	for (reap(jobs); jobs->first; reap(jobs))
		pthread_cond_wait(&jobs->changed, &jobs->lock);
	pthread_mutex_unlock(&jobs->lock);
}

static int admit(struct jobs *jobs, const struct job *job)
{
	unsigned count = 0;

	reap(jobs);
	if (jobs->stopping)
		return -ENOTCONN;
	if (!job->handle || find(jobs, job->handle))
		return -EBUSY;
	for (const struct job *other = jobs->first; other; other = other->next)
		count += other->caller.uid == job->caller.uid;
	return job->admin || count < JOBS_PER_USER ? 0 : -EAGAIN;
}

int jobs_start(struct jobs *jobs, uint64_t handle, const struct viewer *caller, bool admin,
               const struct request *request)
{
	struct job *job = calloc(1, sizeof(*job));
	int rc = -ENOMEM;

	if (job) {
		job->jobs = jobs;
		job->handle = handle;
		job->caller = *caller;
		job->admin = admin;
		job->request = *request;
		job->stage = "";
		pthread_mutex_lock(&jobs->lock);
		rc = admit(jobs, job);
		if (!rc)
			rc = -pthread_create(&job->thread, NULL, work, job);
		if (!rc) {
			job->next = jobs->first;
			jobs->first = job;
		}
		pthread_mutex_unlock(&jobs->lock);
	}
	if (rc) {
		free(caller->groups);
		free(job);
	}
	return rc;
}

int jobs_poll(struct jobs *jobs, uint64_t handle, uint32_t uid, struct control_reply *reply)
{
	struct job *job;
	int rc = -ESRCH;

	pthread_mutex_lock(&jobs->lock);
	job = find(jobs, handle);
	if (job && job->caller.uid == uid) {
		rc = 0;
		*reply = job->reply;
		reply->done = job->done;
		reply->total = job->total;
		snprintf(reply->stage, sizeof(reply->stage), "%s", job->stage);
		job->reply.length = 0;
		if (reply->finished)
			job->handle = 0;
		pthread_cond_broadcast(&jobs->changed);
		reap(jobs);
	}
	pthread_mutex_unlock(&jobs->lock);
	return rc;
}

int jobs_cancel(struct jobs *jobs, uint64_t handle, uint32_t uid)
{
	struct job *job;
	int rc = -ESRCH;

	pthread_mutex_lock(&jobs->lock);
	job = find(jobs, handle);
	if (job && job->caller.uid == uid) {
		rc = 0;
		job->cancelled = true;
		pthread_cond_broadcast(&jobs->changed);
	}
	pthread_mutex_unlock(&jobs->lock);
	return rc;
}

void jobs_abandon(struct jobs *jobs, uint64_t handle)
{
	struct job *job;

	pthread_mutex_lock(&jobs->lock);
	job = find(jobs, handle);
	if (job)
		abandon(jobs, job);
	reap(jobs);
	pthread_mutex_unlock(&jobs->lock);
}
