#include "segfs/device/locks.h"

#include <time.h>

#include "segfs/base/util.h"

#define POLL_MS 2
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

static int lock_patiently(struct segfs_device *dev, enum segfs_lock how, uint64_t count,
                          unsigned wait_ms)
{
	const struct timespec pause = {.tv_nsec = POLL_MS * 1000000L};
	uint64_t waited = 0;

	for (;;) {
		/* Asked first, so that a writer that finishes in between is not taken for busy. */
		bool closing = writer_is_closing(dev);
		int rc = lock(dev, how, LOCK_WRITER, count);

		if (rc != -EAGAIN)
			return rc;
		if (!closing && waited >= wait_ms)
			return -EBUSY;
		if (!closing)
			waited += POLL_MS;
		nanosleep(&pause, NULL);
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

int locks_take_writer(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err)
{
	return explain(lock_patiently(dev, SEGFS_LOCK_EXCLUSIVE, LOCK_PINS, wait_ms),
	               "in use by another writer; unmount it first, or open it read-only", err);
}

int locks_take_reader(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err)
{
	int rc = segfs_device_await_writer(dev, wait_ms);

	if (!rc || rc == -EBUSY)
		rc = lock(dev, SEGFS_LOCK_SHARED, LOCK_PINS, SERIAL_LIMIT);
	return explain(rc, "in use: it is being formatted or repaired; try again afterwards", err);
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
	const struct timespec pause = {.tv_nsec = POLL_MS * 1000000L};
	int rc = lock(dev, SEGFS_LOCK_SHARED, number_of(tid), 1);

	if (rc)
		return rc;
	while ((rc = lock(dev, SEGFS_LOCK_TEST, LOCK_PRUNING, 1)) == -EAGAIN)
		nanosleep(&pause, NULL);
	return rc;
}

void locks_unpin_tid(struct segfs_device *dev, uint64_t tid)
{
	lock(dev, SEGFS_LOCK_RELEASE, number_of(tid), 1);
}

static bool any_pinned(struct segfs_device *dev, uint64_t first, uint64_t last)
{
	return lock(dev, SEGFS_LOCK_TEST, number_of(first),
	            number_of(last) - number_of(first) + 1) != 0;
}

uint64_t locks_first_pinned_tid(struct segfs_device *dev, uint64_t first, uint64_t last)
{
	if (!any_pinned(dev, first, last))
		return 0;
	while (first < last) {
		uint64_t middle = first + (last - first) / 2;

		if (any_pinned(dev, first, middle))
			last = middle;
		else
			first = middle + 1;
	}
	return first;
}

int locks_set_pruning(struct segfs_device *dev, bool pruning)
{
	return lock(dev, pruning ? SEGFS_LOCK_EXCLUSIVE : SEGFS_LOCK_RELEASE, LOCK_PRUNING, 1);
}
