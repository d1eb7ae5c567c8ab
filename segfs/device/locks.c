#include "segfs/device/locks.h"

#include <time.h>

#include "segfs/base/util.h"

#define POLL_MS 2
#define POLL_MAX_MS 100
#define LOCK_COUNT ((uint64_t)INT64_MAX)

static int lock(struct segfs_device *dev, enum segfs_lock how, uint64_t first, uint64_t count)
{
	return dev->lock ? dev->lock(dev, how, first, count) : 0;
}

static bool writer_is_closing(struct segfs_device *dev)
{
	return lock(dev, SEGFS_LOCK_TEST, LOCK_SERVING, 1) == 0 &&
	       lock(dev, SEGFS_LOCK_TEST, LOCK_WRITER, 1) == -EAGAIN;
}

static uint64_t now_ms(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

/* Asking may go over a network, so it is done less often as the wait grows. */
static void pause_since(uint64_t began)
{
	uint64_t ms = min64(POLL_MS + (now_ms() - began) / 16, POLL_MAX_MS);

	nanosleep(&(struct timespec){.tv_nsec = (long)ms * 1000000L}, NULL);
}

static int lock_patiently(struct segfs_device *dev, enum segfs_lock how, uint64_t count,
                          unsigned wait_ms)
{
	uint64_t began = now_ms(), waited = 0;

	for (;;) {
		uint64_t asked = now_ms();
		/* Asked first, so that a writer that finishes in between is not taken for busy. */
		bool closing = writer_is_closing(dev);
		int rc = lock(dev, how, LOCK_WRITER, count);

		if (rc != -EAGAIN)
			return rc;
		if (!closing && waited >= wait_ms)
			return -EBUSY;
		pause_since(began);
		if (!closing)
			waited += now_ms() - asked;
	}
}

static int explain(int rc, const char *busy, struct segfs_error *err)
{
	if (rc == -EBUSY || rc == -EAGAIN)
		return error_set(err, -EBUSY, "%s", busy);
	return rc ? error_sys(err, rc, "cannot lock") : 0;
}

int segfs_device_await_writer(struct segfs_device *dev, unsigned wait_ms)
{
	return lock_patiently(dev, SEGFS_LOCK_TEST, 1, wait_ms);
}

int segfs_device_claim(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err)
{
	return explain(lock_patiently(dev, SEGFS_LOCK_EXCLUSIVE, LOCK_COUNT, wait_ms),
	               "in use; unmount it first", err);
}

static int share(struct segfs_device *dev, uint64_t serials, unsigned wait_ms,
                 struct segfs_error *err)
{
	int rc = segfs_device_await_writer(dev, wait_ms);

	if (!rc || rc == -EBUSY)
		rc = lock(dev, SEGFS_LOCK_SHARED, LOCK_PINS, serials);
	return explain(rc, "in use: it is being formatted or repaired; try again afterwards", err);
}

int locks_take_reader(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err)
{
	return share(dev, SERIAL_LIMIT, wait_ms, err);
}

int locks_take(struct segfs_device *dev, const struct segfs_options *options,
               struct segfs_error *err)
{
	/* No segment has serial 0, but a lock on it keeps a claim off. */
	if (options->read_only)
		return share(dev, options->unguarded && options->pinned_tid ? 1 : SERIAL_LIMIT,
		             options->wait_ms, err);
	return explain(lock_patiently(dev, SEGFS_LOCK_EXCLUSIVE, LOCK_PINS, options->wait_ms),
	               "in use by another writer; unmount it first, or open it read-only", err);
}

void locks_stop_serving(struct segfs_device *dev)
{
	lock(dev, SEGFS_LOCK_RELEASE, LOCK_SERVING, 1);
}

void locks_unpin_from(struct segfs_device *dev, uint64_t serial)
{
	if (serial < SERIAL_LIMIT)
		lock(dev, SEGFS_LOCK_RELEASE, LOCK_PINS + serial, SERIAL_LIMIT - serial);
}

void locks_keep_writer(struct segfs_device *dev)
{
	lock(dev, SEGFS_LOCK_RELEASE, LOCK_PINS, LOCK_COUNT - LOCK_PINS);
}

void locks_release(struct segfs_device *dev)
{
	lock(dev, SEGFS_LOCK_RELEASE, 0, LOCK_COUNT);
}

bool locks_writer_is_present(struct segfs_device *dev)
{
	return lock(dev, SEGFS_LOCK_TEST, LOCK_WRITER, 1) != 0;
}

bool locks_pinned(struct segfs_device *dev, uint64_t serial)
{
	return lock(dev, SEGFS_LOCK_TEST, LOCK_PINS + serial, 1) != 0;
}

/* The last number is left out, so that no range ends beyond what off_t holds. */
static uint64_t number_of(uint64_t tid)
{
	return min64(LOCK_TIDS + tid / 2, LOCK_COUNT - 1);
}

int locks_pin_tid(struct segfs_device *dev, uint64_t tid)
{
	uint64_t began = now_ms();
	int rc = lock(dev, SEGFS_LOCK_SHARED, number_of(tid), 1);

	if (rc)
		return rc;
	while ((rc = lock(dev, SEGFS_LOCK_TEST, LOCK_PRUNING, 1)) == -EAGAIN)
		pause_since(began);
	return rc;
}

void locks_unpin_tid(struct segfs_device *dev, uint64_t tid)
{
	lock(dev, SEGFS_LOCK_RELEASE, number_of(tid), 1);
}

/* 1 if any is pinned, or -EIO if the device cannot tell. */
static int any_pinned(struct segfs_device *dev, uint64_t first, uint64_t last)
{
	int rc = lock(dev, SEGFS_LOCK_TEST, number_of(first),
	              number_of(last) - number_of(first) + 1);

	return rc && rc != -EAGAIN ? -EIO : rc == -EAGAIN;
}

int locks_first_pinned_tid(struct segfs_device *dev, uint64_t first, uint64_t last, uint64_t *tid)
{
	int rc = any_pinned(dev, first, last);

	if (rc <= 0)
		return rc;
	while (rc >= 0 && first < last) {
		uint64_t middle = first + (last - first) / 2;

		rc = any_pinned(dev, first, middle);
		if (rc)
			last = middle;
		else
			first = middle + 1;
	}
	*tid = first;
	return rc < 0 ? rc : 1;
}

int locks_set_pruning(struct segfs_device *dev, bool pruning)
{
	return lock(dev, pruning ? SEGFS_LOCK_EXCLUSIVE : SEGFS_LOCK_RELEASE, LOCK_PRUNING, 1);
}
