#include "tests/support/memdev.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>

#include "tests/support/check.h"

struct store_lock {
	struct store_lock *next;
	const struct memdev *owner;
	uint64_t first, last;
	bool exclusive;
};

struct store *store_new(uint64_t size)
{
	struct store *store = check_alloc(sizeof(*store));

	store->bytes = mmap(NULL, size, PROT_READ | PROT_WRITE,
	                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	CHECK(store->bytes != MAP_FAILED);
	store->size = store->capacity = size;
	CHECK_OK(pthread_mutex_init(&store->mutex, NULL));
	return store;
}

void store_free(struct store *store)
{
	for (struct store *next; store; store = next) {
		next = store->next;
		CHECK(!store->locks);
		CHECK_OK(pthread_mutex_destroy(&store->mutex));
		CHECK_OK(munmap(store->bytes, store->capacity));
		free(store);
	}
}

uint64_t store_find(const struct store *store, const void *bytes, size_t len)
{
	const uint8_t *found = memmem(store->bytes, store->size, bytes, len);

	CHECK(found);
	return (uint64_t)(found - store->bytes);
}

size_t iov_length(const struct iovec *iov, size_t count)
{
	size_t len = 0;

	for (size_t i = 0; i < count; i++)
		len += iov[i].iov_len;
	return len;
}

static void check_request(const struct memdev *dev, uint64_t offset, uint64_t len)
{
	uint64_t segment = dev->store->segment_size;

	CHECK(offset <= dev->device.size && len <= dev->device.size - offset);
	if (segment && len)
		CHECK_EQ((offset + len - 1) / segment, offset / segment);
}

static int memdev_read(struct segfs_device *device, void *buf, size_t len, uint64_t offset)
{
	struct memdev *dev = (struct memdev *)device;
	uint64_t start = MAX(offset, dev->watch_start), end = MIN(offset + len, dev->watch_end);
	int error = start < end && dev->watched_error ? dev->watched_error : dev->read_error;

	check_request(dev, offset, len);
	if (error)
		return -error;
	dev->counts.reads++;
	dev->counts.read_bytes += len;
	if (start < end)
		dev->counts.watched_bytes += end - start;
	pthread_mutex_lock(&dev->store->mutex);
	memcpy(buf, dev->store->bytes + offset, len);
	pthread_mutex_unlock(&dev->store->mutex);
	return 0;
}

static int memdev_write(struct segfs_device *device, const struct iovec *iov, size_t count,
                        uint64_t offset)
{
	struct memdev *dev = (struct memdev *)device;
	size_t len = iov_length(iov, count);
	int error = dev->write_error;

	check_request(dev, offset, len);
	if (error)
		return -error;
	dev->counts.writes++;
	dev->counts.written_bytes += len;
	pthread_mutex_lock(&dev->store->mutex);
	for (size_t i = 0; i < count; i++) {
		if (iov[i].iov_len > 0)
			memcpy(dev->store->bytes + offset, iov[i].iov_base, iov[i].iov_len);
		offset += iov[i].iov_len;
	}
	pthread_mutex_unlock(&dev->store->mutex);
	return 0;
}

static int memdev_flush(struct segfs_device *device)
{
	struct memdev *dev = (struct memdev *)device;

	dev->counts.flushes++;
	return -dev->flush_error;
}

static int memdev_resize(struct segfs_device *device, uint64_t size)
{
	struct store *store = ((struct memdev *)device)->store;

	if (size > store->capacity)
		return -ENOTSUP;
	if (size > store->size)
		store->size = size;
	if (device->size != store->size)
		device->size = store->size;
	return 0;
}

static void lock_add(struct store *store, struct store_lock lock)
{
	struct store_lock *added = check_alloc(sizeof(*added));

	*added = lock;
	added->next = store->locks;
	store->locks = added;
}

static bool lock_overlaps(const struct store_lock *a, const struct store_lock *b)
{
	return a->first <= b->last && b->first <= a->last;
}

static bool lock_conflicts(const struct store *store, const struct store_lock *want)
{
	for (const struct store_lock *held = store->locks; held; held = held->next)
		if (held->owner != want->owner && lock_overlaps(held, want) &&
		    (held->exclusive || want->exclusive))
			return true;
	return false;
}

/* Cuts the range out of its owner's locks, keeping what lies on either side. */
static void lock_remove(struct store *store, const struct store_lock *range)
{
	struct store_lock *rest = store->locks;

	store->locks = NULL;
	while (rest) {
		struct store_lock held = *rest, before = held, after = held;

		free(rest);
		rest = held.next;
		if (held.owner != range->owner || !lock_overlaps(&held, range)) {
			lock_add(store, held);
			continue;
		}
		before.last = range->first - 1;
		after.first = range->last + 1;
		if (held.first < range->first)
			lock_add(store, before);
		if (held.last > range->last)
			lock_add(store, after);
	}
}

static int memdev_lock(struct segfs_device *device, enum segfs_lock how, uint64_t first,
                       uint64_t count)
{
	struct memdev *dev = (struct memdev *)device;
	struct store_lock want = {NULL, dev, first, first + count - 1, how != SEGFS_LOCK_SHARED};
	int result = 0;

	CHECK(count > 0 && want.last >= first);
	pthread_mutex_lock(&dev->store->mutex);
	if (how != SEGFS_LOCK_RELEASE && lock_conflicts(dev->store, &want)) {
		result = -EAGAIN;
	} else if (how != SEGFS_LOCK_TEST) {
		lock_remove(dev->store, &want);
		if (how != SEGFS_LOCK_RELEASE)
			lock_add(dev->store, want);
	}
	pthread_mutex_unlock(&dev->store->mutex);
	return result;
}

static void memdev_release(struct segfs_device *device)
{
	CHECK_OK(memdev_lock(device, SEGFS_LOCK_RELEASE, 0, UINT64_MAX));
	free(device);
}

struct memdev *memdev_open(struct store *store)
{
	struct memdev *dev = check_alloc(sizeof(*dev));

	dev->device = (struct segfs_device){
		.size = store->size,
		.read = memdev_read,
		.write = memdev_write,
		.flush = memdev_flush,
		.lock = memdev_lock,
		.close = memdev_release,
		.resize = memdev_resize,
		.name = store->name[0] ? store->name : NULL,
	};
	dev->store = store;
	return dev;
}

void memdev_close(struct memdev *dev)
{
	dev->device.close(&dev->device);
}

void memdev_reset_counts(struct memdev *dev)
{
	dev->counts = (struct io_counts){0};
}
