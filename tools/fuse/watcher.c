#include "tools/fuse/watcher.h"

#include "replicate/util.h"
#include "tools/fuse/adapter.h"

#define LOOK_MS 100
#define RETRY_MS 2000

/* False if it is time to stop. */
static bool rest(struct watcher *watcher, uint64_t ns)
{
	uint64_t due = steady_now() + ns;
	const struct timespec until = {(time_t)(due / NSEC_PER_SEC), (long)(due % NSEC_PER_SEC)};
	bool go_on;

	pthread_mutex_lock(&watcher->lock);
	if (!watcher->stopping)
		(void)pthread_cond_clockwait(&watcher->changed, &watcher->lock, CLOCK_MONOTONIC,
		                             &until);
	go_on = !watcher->stopping;
	pthread_mutex_unlock(&watcher->lock);
	return go_on;
}

static void tell(const struct watcher *watcher, const char *message)
{
	if (watcher->report)
		watcher->report(watcher->context, message);
}

static void *guard_lease(void *context)
{
	struct adapter *adapter = context;

	while (holdings_confirm(adapter->holdings) != -ESTALE)
		if (!rest(&adapter->watcher, LOOK_MS * NSEC_PER_MS))
			return NULL;
	tell(&adapter->watcher, HOLDINGS_LOST);
	(void)adapter_drop_caches(adapter, true);
	(void)fuse_lowlevel_notify_inval_inode(adapter->session, FUSE_ROOT_ID, 0, 0);
	return NULL;
}

int watcher_catch_up(struct adapter *adapter)
{
	uint64_t tid;
	int rc;

	if (!adapter->reader.follows)
		return 0;
	pthread_mutex_lock(&adapter->watcher.showing);
	rc = reader_advance(adapter, &tid);
	if (!rc)
		slave_announce(adapter, tid);
	pthread_mutex_unlock(&adapter->watcher.showing);
	return rc;
}

/* It rests for as long as catching up took, so that a busy writer does not keep it busy too. */
static void *follow(void *context)
{
	struct adapter *adapter = context;
	uint64_t shown = 0, stamp = 0, pause = 0;
	bool current = false, failing = false;

	while (rest(&adapter->watcher, pause)) {
		uint64_t began = steady_now();
		int rc = reader_stamp(&adapter->reader, &stamp);

		if (!rc && (!current || stamp != shown))
			rc = watcher_catch_up(adapter);
		if (rc && !failing)
			tell(&adapter->watcher,
			     "cannot follow the writer; showing an earlier state until it can");
		shown = stamp;
		failing = rc;
		current = !rc;
		pause = rc ? RETRY_MS * NSEC_PER_MS
		           : max64(LOOK_MS * NSEC_PER_MS, steady_now() - began);
	}
	return NULL;
}

int watcher_start(struct adapter *adapter)
{
	struct watcher *watcher = &adapter->watcher;
	int rc = 0;

	pthread_mutex_lock(&watcher->lock);
	if (!watcher->started && !watcher->stopping &&
	    (adapter->reader.follows || (adapter->host && adapter->holdings->shared))) {
		rc = thread_spawn(&watcher->thread, adapter->host ? guard_lease : follow, adapter);
		watcher->started = !rc;
	}
	pthread_mutex_unlock(&watcher->lock);
	return rc;
}

void watcher_stop(struct adapter *adapter)
{
	struct watcher *watcher = &adapter->watcher;
	bool started;

	pthread_mutex_lock(&watcher->lock);
	watcher->stopping = true;
	started = watcher->started;
	pthread_cond_signal(&watcher->changed);
	pthread_mutex_unlock(&watcher->lock);
	if (started)
		pthread_join(watcher->thread, NULL);
}
