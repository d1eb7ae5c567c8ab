/* The threads that write the log, write the index and tidy up. When idle, the last wakes hourly. */
#include <sched.h>
#include <signal.h>
#include <time.h>

#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"
#include "segfs/repack/history.h"
#include "segfs/repack/reclaim.h"
#include "segfs/repack/retention.h"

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

enum chore {
	CHORE_NONE,
	CHORE_SPACE,
	CHORE_RETENTION,
	CHORE_RECOUNT
};

struct schedule {
	struct timespec retention, recount; /* when each may next be done */
	struct segfs_retention applied;
	bool reclaiming;
	uint64_t futile_until; /* after a pass that gained nothing, the log's size at which to try
	                          again */
};

static enum chore next_chore(struct engine *engine, struct schedule *schedule)
{
	const struct segfs_retention *keep = &engine->retention, *applied = &schedule->applied;

	if (engine->vol.failed)
		return CHORE_NONE;
	schedule->reclaiming = engine->log.total_bytes >= schedule->futile_until &&
	                       reclaim_is_due(engine, schedule->reclaiming);
	if (schedule->reclaiming)
		return CHORE_SPACE;
	if (has_passed(&schedule->retention) || keep->all_seconds != applied->all_seconds ||
	    keep->hourly != applied->hourly || keep->daily != applied->daily)
		return CHORE_RETENTION;
	return engine->index.totals.miscounted && has_passed(&schedule->recount) ? CHORE_RECOUNT
	                                                                         : CHORE_NONE;
}

/* A chore that fails waits for its next time. */
static void do_chore(struct cleaner *cleaner, enum chore chore, struct schedule *schedule)
{
	struct engine *engine = cleaner->engine;
	struct tidy tidy;

	tidy_begin(&tidy, cleaner, NULL);
	if (chore == CHORE_SPACE && reclaim_is_due(engine, true) && reclaim(&tidy, false)) {
		schedule->futile_until =
			engine->log.total_bytes + engine->vol.identity.segment_size;
	} else if (chore == CHORE_RETENTION) {
		schedule->applied = engine->retention;
		retention_apply(&tidy);
		schedule->retention = in_seconds((time_t)retention_period(cleaner));
	} else if (chore == CHORE_RECOUNT) {
		history_recount(&tidy);
		schedule->recount = in_seconds(RETRY_INTERVAL_S);
	}
	tidy_end(&tidy, 0);
}

static void *tidy_up(void *argument)
{
	struct segfs *fs = argument;
	struct engine *engine = &fs->engine;
	struct schedule schedule = {0};

	pthread_mutex_lock(&engine->lock);
	while (!fs->workers.stopping) {
		enum chore chore = next_chore(engine, &schedule);
		struct timespec sooner = in_seconds((time_t)retention_period(&fs->cleaner));

		if (sooner.tv_sec < schedule.retention.tv_sec)
			schedule.retention = sooner;
		if (chore) {
			do_chore(&fs->cleaner, chore, &schedule);
			/* Writers that are waiting for space get their turn. */
			pthread_mutex_unlock(&engine->lock);
			sched_yield();
			pthread_mutex_lock(&engine->lock);
		} else if (engine->vol.failed) {
			pthread_cond_wait(&engine->tidy_due, &engine->lock);
		} else {
			pthread_cond_clockwait(&engine->tidy_due, &engine->lock, CLOCK_MONOTONIC,
			                       engine->index.totals.miscounted
			                               ? &schedule.recount
			                               : &schedule.retention);
		}
	}
	pthread_mutex_unlock(&engine->lock);
	return NULL;
}

int workers_start(struct segfs *fs)
{
	void *(*const jobs[])(void *) = {write_log, write_index, tidy_up};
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
	fs->cleaner.stopping = true;
	engine->background = false;
	pthread_cond_signal(&engine->tidy_due);
	pthread_cond_signal(&engine->log_due);
	pthread_cond_signal(&engine->index_due);
	pthread_mutex_unlock(&engine->lock);
	while (fs->workers.count)
		pthread_join(fs->workers.threads[--fs->workers.count], NULL);
	fs->cleaner.stopping = false;
}
