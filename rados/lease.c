#include "rados/lease.h"

#include <signal.h>
#include <time.h>

/* A takeover waits for the first. The second must outlast Ceph's noticing that an OSD is down. */
#define WRITER_LEASE_MS 15000
#define READER_LEASE_MS 60000
#define LEASE_SECONDS_MIN 2
#define LEASE_SECONDS_MAX 86400
/* Less than a command waits for a writer, so that it notices one that has just died. */
#define PULSE_MS 2500
#define BEAT_MS 1000
#define NEWS_MS 100
#define RETRY_MS 250

uint64_t lease_clock(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_BOOTTIME, &now);
	return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

int lease_init(struct lease *lease, const struct objects *objects, struct segfs_error *err)
{
	const char *text = getenv("SEGFS_LEASE");
	unsigned long seconds;
	char *end;

	*lease = (struct lease){.objects = objects,
	                        .until = UINT64_MAX,
	                        .lock = PTHREAD_MUTEX_INITIALIZER,
	                        .changed = PTHREAD_COND_INITIALIZER};
	if (!text || !*text)
		return 0;
	seconds = strtoul(text, &end, 10);
	if (*end || seconds < LEASE_SECONDS_MIN || seconds > LEASE_SECONDS_MAX)
		return error_set(err, -EINVAL, "SEGFS_LEASE must be from %d to %d seconds",
		                 LEASE_SECONDS_MIN, LEASE_SECONDS_MAX);
	lease->chosen_ms = seconds * 1000;
	return 0;
}

static uint64_t length_of(const struct lease *lease)
{
	if (lease->chosen_ms)
		return lease->chosen_ms;
	return lease->writer ? WRITER_LEASE_MS : READER_LEASE_MS;
}

static void lose(struct lease *lease)
{
	pthread_mutex_lock(&lease->lock);
	lease->lost = true;
	pthread_cond_broadcast(&lease->changed);
	pthread_mutex_unlock(&lease->lock);
}

int lease_note(struct lease *lease, int rc)
{
	if (rc != BLOCKLISTED)
		return rc;
	lease->objects->cluster->spoiled = true;
	lose(lease);
	return -ESTALE;
}

int lease_take(struct lease *lease, bool writer)
{
	uint64_t sent = lease_clock();
	int rc = holders_new_cookie(&lease->cookie);

	lease->writer = writer;
	if (!rc)
		rc = holders_show(lease->objects, &lease->cookie, SIGN_LEASE, length_of(lease),
		                  false);
	if (!rc)
		lease->until = sent + length_of(lease);
	return rc;
}

/* The entry is looked for in case the blocklist has been cleared. */
static void renew(struct lease *lease)
{
	uint64_t sent = lease_clock();
	int rc = holders_show(lease->objects, &lease->cookie, SIGN_LEASE, length_of(lease),
	                      !lease->writer);

	if (!rc)
		rc = holders_check(lease->objects, &lease->cookie);
	if (lease_note(lease, rc) == -ENOENT)
		lose(lease);
	pthread_mutex_lock(&lease->lock);
	lease->failing = rc;
	if (!rc)
		lease->until = sent + length_of(lease);
	pthread_cond_broadcast(&lease->changed);
	pthread_mutex_unlock(&lease->lock);
}

/* When each of the keeper's jobs is next due. */
struct agenda {
	uint64_t retry, beat, news;
};

static uint64_t renewal_due(const struct lease *lease, const struct agenda *agenda)
{
	return max64(agenda->retry, lease->until - length_of(lease) * 3 / 4);
}

/* Hold the lock, which this drops meanwhile. False if nothing was due. */
static bool do_job(struct lease *lease, struct agenda *agenda)
{
	uint64_t now = lease_clock();
	bool renewal = now >= renewal_due(lease, agenda), beat = now >= agenda->beat;
	bool news = lease->news && now >= agenda->news;

	if (!renewal && !beat && !news)
		return false;
	lease->news &= !news;
	pthread_mutex_unlock(&lease->lock);
	if (renewal) {
		agenda->retry = now + RETRY_MS;
		renew(lease);
	}
	if (beat)
		agenda->beat = now + BEAT_MS;
	if (beat && !lease->lost && !lease->failing) {
		lease_note(lease, holders_show(lease->objects, &lease->cookie, SIGN_PULSE, PULSE_MS,
		                               false));
	}
	if (news) {
		agenda->news = now + NEWS_MS;
		if (lease->failing || lease_note(lease, holders_announce(lease->objects)))
			lease_announce(lease);
	}
	pthread_mutex_lock(&lease->lock);
	return true;
}

static void sleep_until(struct lease *lease, uint64_t due)
{
	uint64_t ms = excess(due, lease_clock()), ns;
	struct timespec until = {0};

	clock_gettime(CLOCK_MONOTONIC, &until);
	ns = (uint64_t)until.tv_nsec + ms * 1000000;
	until.tv_sec += (time_t)(ns / NSEC_PER_SEC);
	until.tv_nsec = (long)(ns % NSEC_PER_SEC);
	(void)pthread_cond_clockwait(&lease->changed, &lease->lock, CLOCK_MONOTONIC, &until);
}

static void *keep(void *context)
{
	struct lease *lease = context;
	struct agenda agenda = {.beat = lease->writer ? 0 : UINT64_MAX};

	pthread_mutex_lock(&lease->lock);
	while (!lease->stopping && !lease->lost)
		if (!do_job(lease, &agenda))
			sleep_until(lease, min64(min64(renewal_due(lease, &agenda), agenda.beat),
			                         lease->news ? agenda.news : UINT64_MAX));
	pthread_mutex_unlock(&lease->lock);
	return NULL;
}

int lease_keep(struct lease *lease)
{
	sigset_t all, before;
	int error;

	if (lease->kept)
		return 0;
	lease->stopping = false;
	lease->news = lease->writer;
	sigfillset(&all);
	pthread_sigmask(SIG_BLOCK, &all, &before);
	error = pthread_create(&lease->keeper, NULL, keep, lease);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	lease->kept = !error;
	return -error;
}

void lease_stop(struct lease *lease)
{
	pthread_mutex_lock(&lease->lock);
	lease->stopping = true;
	pthread_cond_broadcast(&lease->changed);
	pthread_mutex_unlock(&lease->lock);
	if (lease->kept)
		pthread_join(lease->keeper, NULL);
	lease->kept = false;
}

void lease_drop(struct lease *lease, bool tell)
{
	/* If these fail, the signs expire. */
	if (tell && lease->writer)
		(void)holders_hide(lease->objects, &lease->cookie, SIGN_PULSE);
	if (tell)
		(void)holders_hide(lease->objects, &lease->cookie, SIGN_LEASE);
	pthread_mutex_lock(&lease->lock);
	lease->until = UINT64_MAX;
	lease->failing = false;
	pthread_cond_broadcast(&lease->changed);
	pthread_mutex_unlock(&lease->lock);
}

int lease_confirm(struct lease *lease)
{
	bool held;

	if (lease_clock() < lease->until)
		return lease->lost ? -ESTALE : 0;
	pthread_mutex_lock(&lease->lock);
	/* The keeper's sleep does not count the time that the host was suspended. */
	pthread_cond_broadcast(&lease->changed);
	while (!(held = lease_clock() < lease->until) && !lease->lost && !lease->failing)
		pthread_cond_wait(&lease->changed, &lease->lock);
	pthread_mutex_unlock(&lease->lock);
	if (lease->lost)
		return -ESTALE;
	return held ? 0 : -ETIMEDOUT;
}

void lease_announce(struct lease *lease)
{
	pthread_mutex_lock(&lease->lock);
	if (!lease->news)
		pthread_cond_broadcast(&lease->changed);
	lease->news = true;
	pthread_mutex_unlock(&lease->lock);
}
