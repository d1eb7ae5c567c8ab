#include "tools/fuse/flusher.h"

#include "replicate/util.h"

#include <errno.h>
#include <stdlib.h>

static struct flusher_job *take(struct flusher *flusher)
{
	struct flusher_job *job;

	pthread_mutex_lock(&flusher->lock);
	while (!flusher->first && !flusher->stopping)
		pthread_cond_wait(&flusher->changed, &flusher->lock);
	job = flusher->first;
	if (job)
		flusher->first = job->next;
	pthread_mutex_unlock(&flusher->lock);
	return job;
}

static void *work(void *flusher)
{
	struct flusher_job *job;

	while ((job = take(flusher))) {
		job->run(job);
		free(job);
	}
	return NULL;
}

int flusher_start(struct flusher *flusher)
{
	*flusher = (struct flusher){
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.changed = PTHREAD_COND_INITIALIZER,
	};
	return thread_spawn(&flusher->thread, work, flusher);
}

void flusher_stop(struct flusher *flusher)
{
	pthread_mutex_lock(&flusher->lock);
	flusher->stopping = true;
	pthread_cond_signal(&flusher->changed);
	pthread_mutex_unlock(&flusher->lock);
	pthread_join(flusher->thread, NULL);
}

void flusher_submit(struct flusher *flusher, const struct flusher_job *job)
{
	struct flusher_job *copy = malloc(sizeof(*copy));
	bool stopping;

	if (!copy) {
		fuse_reply_err(job->req, ENOMEM);
		return;
	}
	*copy = *job;
	copy->next = NULL;

	pthread_mutex_lock(&flusher->lock);
	stopping = flusher->stopping;
	if (!stopping) {
		*(flusher->first ? &flusher->last->next : &flusher->first) = copy;
		flusher->last = copy;
		pthread_cond_signal(&flusher->changed);
	}
	pthread_mutex_unlock(&flusher->lock);

	if (stopping) {
		free(copy);
		fuse_reply_err(job->req, ENOTCONN);
	}
}
