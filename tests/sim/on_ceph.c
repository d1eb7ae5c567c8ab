/*
 * Puts the model test on the Ceph device that $SEGFS_TEST_DEVICE names. The engine reads and locks
 * only that. Memory gets a copy of each change, for the checks that look at a volume's bytes.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "rados/device.h"
#include "tests/support/check.h"
#include "tests/support/memdev.h"

struct twin {
	struct memdev outer; /* what the test counts by */
	struct memdev *memory;
	struct segfs_device *ceph;
};

__typeof__(memdev_open) __real_memdev_open, __wrap_memdev_open;

static struct twin *twin_of(struct segfs_device *dev)
{
	return (struct twin *)dev;
}

static int twin_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	struct twin *twin = twin_of(dev);

	twin->outer.counts.read_bytes += len;
	CHECK_OK(twin->ceph->read(twin->ceph, buf, len, offset));
	/* A reader may rightly be behind, but a writer must read what it has written. */
	if (twin->outer.counts.writes)
		CHECK(!memcmp(buf, twin->outer.store->bytes + offset, len));
	return 0;
}

static int twin_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                      uint64_t offset)
{
	struct twin *twin = twin_of(dev);

	twin->outer.counts.writes++;
	CHECK_OK(twin->memory->device.write(&twin->memory->device, iov, count, offset));
	return twin->ceph->write(twin->ceph, iov, count, offset);
}

static int twin_flush(struct segfs_device *dev)
{
	return twin_of(dev)->ceph->flush(twin_of(dev)->ceph);
}

static int twin_erase(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	memset(twin_of(dev)->outer.store->bytes + offset, 0, len);
	return twin_of(dev)->ceph->erase(twin_of(dev)->ceph, offset, len);
}

static int twin_drop(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	memset(twin_of(dev)->outer.store->bytes + offset, 0, len);
	return twin_of(dev)->ceph->drop(twin_of(dev)->ceph, offset, len);
}

static int twin_lock(struct segfs_device *dev, enum segfs_lock how, uint64_t first, uint64_t count)
{
	return twin_of(dev)->ceph->lock(twin_of(dev)->ceph, how, first, count);
}

static void twin_close(struct segfs_device *dev)
{
	struct twin *twin = twin_of(dev);

	twin->ceph->close(twin->ceph);
	memdev_close(twin->memory);
	free(twin);
}

static struct segfs_device *open_or_make(const struct store *store)
{
	const char *name = getenv("SEGFS_TEST_DEVICE");
	struct segfs_error err = {""};
	struct segfs_device *dev;
	int rc;

	/* No default cluster is ours to write to. */
	CHECK(name && getenv("CEPH_CONF") && !store->next);
	rc = segfs_backend.open(name, SEGFS_DEVICE_WRITE, &dev, &err);
	if (rc == -ENOENT) {
		rc = segfs_backend.open(name, SEGFS_DEVICE_WRITE | SEGFS_DEVICE_CREATE, &dev, &err);
		if (!rc)
			rc = segfs_backend.recreate(dev, store->size, store->segment_size, &err);
	}
	if (rc)
		FAIL("%s: %s", name, err.message);
	return dev;
}

struct memdev *__wrap_memdev_open(struct store *store)
{
	struct twin *twin = check_alloc(sizeof(*twin));

	twin->memory = __real_memdev_open(store);
	twin->ceph = open_or_make(store);
	twin->outer.store = store;
	twin->outer.device = (struct segfs_device){
		.size = twin->ceph->size,
		.read = twin_read,
		.write = twin_write,
		.flush = twin_flush,
		.discard = twin_erase,
		.lock = twin_lock,
		.close = twin_close,
		.erase = twin_erase,
		.drop = twin_drop,
	};
	return &twin->outer;
}
