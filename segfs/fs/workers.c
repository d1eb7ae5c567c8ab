/* The threads that write the log and the index. An idle filesystem wakes neither. */
#include <signal.h>
#include <time.h>

#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"

/* A second less than is promised, for the commit itself. */
#define COMMIT_INTERVAL_S 4
#define RETRY_INTERVAL_S 1
/* Fewer changes than this are quicker to replay than to checkpoint. */
#define IDLE_CHECKPOINT_CHANGES 4096

static struct timespec in_seconds(time_t seconds)
{
	struct timespec when;

	clock_gettime(CLOCK_MONOTONIC, &when);
	when.tv_sec += seconds;
	return when;
}

static bool has_passed(const struct timespec *when)
{
	struct timespec now = in_seconds(0);

	return now.tv_sec != when->tv_sec ? now.tv_sec > when->tv_sec
	                                  : now.tv_nsec >= when->tv_nsec;
}

/* Failures need no handling here: they are reported, and stick to the volume. */
static void *write_log(void *argument)
{
	struct segfs *fs = argument;
	struct engine *engine = &fs->engine;
	struct timespec due = in_seconds(COMMIT_INTERVAL_S);

	pthread_mutex_lock(&engine->lock);
	while (!fs->workers.stopping) {
		if (engine->vol.failed || log_is_settled(&engine->log)) {
			pthread_cond_wait(&engine->log_due, &engine->lock);
			due = in_seconds(COMMIT_INTERVAL_S);
		} else if (has_passed(&due)) {
			due = in_seconds(COMMIT_INTERVAL_S);
			if (!log_confirm(&engine->log, false) && log_is_settled(&engine->log) &&
			    engine->index.changes >= IDLE_CHECKPOINT_CHANGES) {
				fs->workers.checkpoint_wanted = true;
				pthread_cond_signal(&engine->index_due);
			}
		} else if (engine->log.sealed_bytes) {
			log_write(&engine->log);
		} else {
			pthread_cond_clockwait(&engine->log_due, &engine->lock, CLOCK_MONOTONIC,
			                       &due);
		}
	}
	pthread_mutex_unlock(&engine->lock);
	return NULL;
}

static void *write_index(void *argument)
{
	struct segfs *fs = argument;
	struct engine *engine = &fs->engine;

	pthread_mutex_lock(&engine->lock);
	while (!fs->workers.stopping) {
		struct timespec later;
		int rc = 0;

		if (fs->workers.checkpoint_wanted) {
			fs->workers.checkpoint_wanted = false;
			rc = index_checkpoint(&engine->index);
		} else if (!engine->vol.failed && index_pressure(&engine->index) != PRESSURE_NONE) {
			rc = index_maintain(&engine->index);
		} else {
			pthread_cond_wait(&engine->index_due, &engine->lock);
		}
		later = in_seconds(RETRY_INTERVAL_S);
		while (rc && !fs->workers.stopping && !has_passed(&later))
			pthread_cond_clockwait(&engine->index_due, &engine->lock, CLOCK_MONOTONIC,
			                       &later);
	}
	pthread_mutex_unlock(&engine->lock);
	return NULL;
}

int workers_start(struct segfs *fs)
{
	void *(*const jobs[])(void *) = {write_log, write_index};
	struct workers *workers = &fs->workers;
	sigset_t all, old;
	int rc = 0;

	fs->engine.background = true;
	/* Signals are for the caller's threads. */
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &old);
	while (!rc && workers->count < sizeof(jobs) / sizeof(jobs[0])) {
		rc = -pthread_create(&workers->threads[workers->count], NULL, jobs[workers->count],
		                     fs);
		workers->count += !rc;
	}
	pthread_sigmask(SIG_SETMASK, &old, NULL);
	if (rc)
		workers_stop(fs);
	return rc;
}

void workers_stop(struct segfs *fs)
{
	struct engine *engine = &fs->engine;

	pthread_mutex_lock(&engine->lock);
	fs->workers.stopping = true;
	engine->background = false;
	pthread_cond_signal(&engine->log_due);
	pthread_cond_signal(&engine->index_due);
	pthread_mutex_unlock(&engine->lock);
	while (fs->workers.count)
		pthread_join(fs->workers.threads[--fs->workers.count], NULL);
}
