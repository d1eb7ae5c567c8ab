#include "rados/locker.h"

#include <unistd.h>

#include "segfs/device/locks.h"

#define SEEN_MS 100

static const struct range everything = {0, INT64_MAX, true};

int locker_init(struct locker *locker, const struct objects *objects, struct segfs_error *err)
{
	*locker = (struct locker){.objects = objects, .lock = PTHREAD_MUTEX_INITIALIZER};
	return lease_init(&locker->lease, objects, err);
}

void locker_destroy(struct locker *locker)
{
	holders_free(&locker->seen);
	vec_free(&locker->held);
}

static int unlock(struct locker *locker, int rc)
{
	pthread_mutex_unlock(&locker->lock);
	rc = lease_note(&locker->lease, rc);
	return rc == -EBUSY ? -EIO : rc;
}

static int explain_damage(struct locker *locker)
{
	return error_set(&locker->trouble, -EBADMSG,
	                 "its table of locks is damaged; stop all users, and remove the "
	                 "holder.* attributes of %.120s with 'rados rmxattr'",
	                 locker->objects->head.text);
}

static int list_others(struct locker *locker, struct range wanted, holder_list *list)
{
	int rc = holders_list(locker->objects, &locker->lease.cookie, wanted, list);

	return rc == -EBADMSG ? explain_damage(locker) : rc;
}

static const struct holder *find_rival(const holder_list *list, struct range wanted)
{
	for (size_t i = 0; i < list->count; i++)
		if (!list->at[i].lapsed && ranges_refuse(&list->at[i].ranges, wanted))
			return &list->at[i];
	return NULL;
}

static int evict(struct locker *locker, const struct holder *holder)
{
	int rc = ranges_have_exclusive(&holder->ranges)
	                 ? cluster_fence(locker->objects->cluster, holder->address)
	                 : 0;

	if (rc == -EBADMSG)
		return explain_damage(locker);
	if (rc)
		return error_set(&locker->trouble, rc,
		                 "cannot blocklist its last writer, on %s: %s%s", holder->host,
		                 strerror(-rc),
		                 rc == -EACCES || rc == -EPERM
		                         ? "; the Ceph user needs the mon capability 'profile rbd'"
		                         : "");
	return holders_remove(locker->objects, &holder->cookie);
}

/* -EAGAIN if a holder is in the way. Otherwise, if `evicting`, clears away those that have lapsed.
 */
static int check_way(struct locker *locker, struct range wanted, bool evicting)
{
	const struct holder *rival;
	holder_list list;
	/* A writer looks for all that have lapsed: nobody else would, for a reader. */
	int rc = list_others(locker, evicting && wanted.exclusive ? everything : wanted, &list);

	if (!rc && (rival = find_rival(&list, wanted)))
		rc = error_set(&locker->trouble, -EAGAIN, "process %d on %s has it", rival->pid,
		               rival->host);
	for (size_t i = 0; !rc && evicting && i < list.count; i++)
		if (list.at[i].lapsed)
			rc = evict(locker, &list.at[i]);
	holders_free(&list);
	return rc;
}

/* Makes the entry say what is held; with nothing, ends the lease too. */
static int publish(struct locker *locker)
{
	struct lease *lease = &locker->lease;
	int rc = lease->failing ? -ETIMEDOUT : 0;

	/* An entry that others have removed must not come back. */
	if (locker->held.count && lease->lost)
		return -ESTALE;
	if (locker->held.count)
		return rc ? rc : holders_put(locker->objects, &lease->cookie, &locker->held);
	if (!rc && lease->writer && lease->kept && !lease->lost)
		rc = holders_announce(locker->objects);
	lease_stop(lease);
	if (!rc)
		rc = holders_remove(locker->objects, &lease->cookie);
	lease_drop(lease, !rc && !lease->lost);
	/* Whoever finds the entry will put this connection on the blocklist. */
	if (rc && lease->writer)
		locker->objects->cluster->spoiled = true;
	return rc;
}

/* Since the handle was opened, mkfs may have changed how the bytes lie in objects. */
static int check_shape(struct locker *locker)
{
	struct shape shape;
	int rc = objects_get_shape(locker->objects, &shape);

	if (!rc && (shape.id != locker->objects->id || shape.stripe != locker->objects->stripe))
		return error_set(&locker->trouble, -ESTALE,
		                 "it has just been made anew; try again");
	return rc;
}

static int enter(struct locker *locker, struct range wanted, const range_list *next)
{
	int rc = holders_put(locker->objects, &locker->lease.cookie, next);

	if (!rc)
		rc = check_way(locker, wanted, true);
	if (rc || locker->held.count)
		return rc;
	/* Somebody else may have done the fencing. */
	if (wanted.exclusive)
		rc = rados_wait_for_latest_osdmap(locker->objects->cluster->handle);
	if (!rc)
		rc = check_shape(locker);
	return rc ? rc : lease_keep(&locker->lease);
}

static int take(struct locker *locker, struct range wanted)
{
	range_list next;
	int rc = lease_confirm(&locker->lease);

	*locker->trouble.message = '\0';
	if (rc || ranges_have(&locker->held, wanted))
		return rc;
	/* A reader's lease would not be fenced as a writer's must. */
	if (locker->held.count && wanted.exclusive && !locker->lease.writer)
		return -EDEADLK;
	/* An entry that is bound to be withdrawn would be in others' way meanwhile. */
	if (wanted.exclusive && (rc = check_way(locker, wanted, false)))
		return rc;
	rc = ranges_change(&locker->held, wanted, true, &next);
	if (!rc && !locker->held.count)
		rc = lease_take(&locker->lease, wanted.exclusive);
	if (!rc && (rc = enter(locker, wanted, &next)) && rc != -ETIMEDOUT)
		(void)publish(locker);
	if (rc) {
		if (!locker->held.count)
			lease_drop(&locker->lease, false);
		vec_free(&next);
		return rc;
	}
	vec_free(&locker->held);
	locker->held = next;
	locker->seen_at = 0;
	return 0;
}

int locker_take(struct locker *locker, struct range wanted)
{
	pthread_mutex_lock(&locker->lock);
	return unlock(locker, take(locker, wanted));
}

/*
 * A writer asks about every segment and TID in turn, so one look answers many tests. A reader whose
 * pin that look missed is safe: it has yet to read the checkpoint, which no flush has changed
 * since, or to wait for the end of pruning, whose lock was taken before the look.
 */
static int test_pins(struct locker *locker, struct range wanted)
{
	uint64_t now = lease_clock(), flushes = locker->flushes;
	int rc;

	if (!locker->seen_at || now - locker->seen_at > SEEN_MS ||
	    flushes != locker->seen_flushes) {
		holders_free(&locker->seen);
		locker->seen_at = 0;
		rc = list_others(locker, everything, &locker->seen);
		if (rc)
			return rc;
		locker->seen_at = lease_clock();
		locker->seen_flushes = flushes;
	}
	return find_rival(&locker->seen, wanted) ? -EAGAIN : 0;
}

static int test(struct locker *locker, struct range wanted)
{
	const struct holder *rival;
	holder_list list;
	int rc;

	if (wanted.first >= LOCK_PINS && ranges_have_exclusive(&locker->held))
		return test_pins(locker, wanted);
	rc = list_others(locker, wanted, &list);
	if (!rc && (rival = find_rival(&list, wanted))) {
		rc = wanted.first == LOCK_SERVING && wanted.end == LOCK_PINS
		             ? holders_is_shown(locker->objects, &rival->cookie, SIGN_PULSE)
		             : 1;
		rc = rc > 0 ? -EAGAIN : rc;
	}
	holders_free(&list);
	return rc;
}

int locker_test(struct locker *locker, struct range wanted)
{
	pthread_mutex_lock(&locker->lock);
	return unlock(locker, locker->lease.lost ? -ESTALE : test(locker, wanted));
}

int locker_release(struct locker *locker, struct range range)
{
	range_list next;
	int rc;

	pthread_mutex_lock(&locker->lock);
	if (!ranges_refuse(&locker->held, range))
		return unlock(locker, 0);
	rc = ranges_change(&locker->held, range, false, &next);
	if (rc)
		return unlock(locker, rc);
	vec_free(&locker->held);
	locker->held = next;
	return unlock(locker, publish(locker));
}

void locker_abandon(struct locker *locker, bool reachable)
{
	pthread_mutex_lock(&locker->lock);
	if (locker->held.count) {
		locker->objects->cluster->spoiled = true;
		lease_stop(&locker->lease);
		lease_drop(&locker->lease, reachable && !locker->lease.failing);
		vec_free(&locker->held);
	}
	pthread_mutex_unlock(&locker->lock);
}

void locker_flushed(struct locker *locker)
{
	locker->flushes++;
	lease_announce(&locker->lease);
}

bool locker_is_written_elsewhere(struct locker *locker)
{
	const struct range writing = {LOCK_WRITER, LOCK_WRITER + 1, true};
	char host[HOST_NAME_MAX + 1] = "";
	const struct holder *writer;
	holder_list list;
	bool elsewhere;

	pthread_mutex_lock(&locker->lock);
	elsewhere = !list_others(locker, writing, &list) && (writer = find_rival(&list, writing)) &&
	            !gethostname(host, sizeof(host) - 1) && strcmp(host, writer->host) != 0;
	pthread_mutex_unlock(&locker->lock);
	holders_free(&list);
	return elsewhere;
}

void locker_explain(struct locker *locker, int rc, struct segfs_error *err)
{
	const struct segfs_error said = *err;

	pthread_mutex_lock(&locker->lock);
	if (locker->lease.lost)
		error_format(err, "%s",
		             locker->lease.writer
		                     ? "its lease has lapsed, and another writer has taken over"
		                     : "its lease lapsed while this was stalled; run it again");
	else if (*locker->trouble.message && rc == -EBUSY)
		error_format(err, "%s (%s)", said.message, locker->trouble.message);
	else if (*locker->trouble.message)
		*err = locker->trouble;
	else if (rc == -EPERM)
		error_format(err,
		             "Ceph refuses: even to read, the user needs 'allow rwx' on the pool");
	pthread_mutex_unlock(&locker->lock);
}
