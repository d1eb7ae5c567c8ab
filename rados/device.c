#include "rados/device.h"

#include "config.h"
#include "rados/ahead.h"
#include "rados/locker.h"
#include "segfs/device/locks.h"

/* By default mkfs makes at least as many segments. */
#define STRIPES_WANTED 256

struct rados_device {
	struct segfs_device device;
	struct objects objects;
	struct locker locker;
	struct outbox outbox;
	struct ahead ahead;
	bool writable;
	atomic_bool is_writer, written;
	char name[];
};

static struct rados_device *rados_of(struct segfs_device *dev)
{
	return (struct rados_device *)dev;
}

/* The first part of a range that lies within one stripe. */
static struct span first_part(const struct rados_device *rados, uint64_t from, uint64_t to)
{
	uint64_t stripe = rados->objects.stripe;

	return (struct span){from, min64(to, round_down(from, stripe) + stripe)};
}

/* To the engine, a lease that is lost is a device that has failed. */
static int outcome(int rc)
{
	return rc == -ESTALE ? -EIO : rc;
}

static int device_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	struct rados_device *rados = rados_of(dev);
	struct lease *lease = &rados->locker.lease;
	int rc = lease_confirm(lease);

	for (struct span part = {.to = offset}; !rc && part.to < offset + len;) {
		part = first_part(rados, part.to, offset + len);
		rc = ahead_read(&rados->ahead, (uint8_t *)buf + (part.from - offset), part);
	}
	/* Asked again: what was read counts only if the pins held all the while. */
	rc = rc ? lease_note(lease, rc) : lease_confirm(lease);
	/* The engine works around what it cannot read, as damage. An outage must change nothing. */
	if (rc && rc != -EIO && rados->is_writer)
		outbox_fail(&rados->outbox, rc);
	return outcome(rc);
}

static int device_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                        uint64_t offset)
{
	struct rados_device *rados = rados_of(dev);
	struct source source = {iov, 0};
	uint64_t end = offset;
	int rc = rados->writable ? 0 : -EBADF;

	for (size_t i = 0; i < count; i++)
		end += iov[i].iov_len;
	for (struct span part = {.to = offset}; !rc && part.to < end;) {
		part = first_part(rados, part.to, end);
		rc = outbox_write(&rados->outbox, &source, part);
		ahead_forget(&rados->ahead, part);
	}
	rados->written = true;
	return outcome(rc);
}

static int device_flush(struct segfs_device *dev)
{
	struct rados_device *rados = rados_of(dev);
	bool written = atomic_exchange(&rados->written, false);
	int rc = outbox_flush(&rados->outbox);

	if (written)
		locker_flushed(&rados->locker);
	return outcome(rc ? rc : lease_confirm(&rados->locker.lease));
}

static int device_erase(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	struct rados_device *rados = rados_of(dev);
	int rc = rados->writable ? 0 : -EBADF;

	for (struct span part = {.to = offset}; !rc && part.to < offset + len;) {
		part = first_part(rados, part.to, offset + len);
		rc = outbox_trim(&rados->outbox, part);
		ahead_forget(&rados->ahead, part);
	}
	return outcome(rc);
}

static int device_drop(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	struct rados_device *rados = rados_of(dev);
	const struct span first = first_part(rados, offset, offset + len);
	const struct span rest = {first.to, offset + len};
	int rc = device_erase(dev, rest.from, rest.to - rest.from);

	if (!rc && rest.from < rest.to)
		rc = outcome(outbox_settle(&rados->outbox, rest));
	return rc ? rc : device_erase(dev, first.from, first.to - first.from);
}

/* No write of ours may land once another writer can have begun. */
static int stop_writing(struct rados_device *rados)
{
	int rc = outbox_flush(&rados->outbox);

	rados->is_writer = false;
	if (rc)
		locker_abandon(&rados->locker, rc != -ETIMEDOUT && rc != -ESTALE);
	return rc;
}

static int release(struct rados_device *rados, struct range range)
{
	int rc = range.first == LOCK_WRITER && rados->is_writer ? stop_writing(rados) : 0;

	if (range.first == LOCK_WRITER)
		ahead_set_steady(&rados->ahead, false);
	/* This is how a reader ends its opening. */
	else if (range.first >= LOCK_PINS && range.end == LOCK_PINS + SERIAL_LIMIT)
		ahead_set_steady(&rados->ahead, true);
	return rc ? rc : locker_release(&rados->locker, range);
}

static int device_lock(struct segfs_device *dev, enum segfs_lock how, uint64_t first,
                       uint64_t count)
{
	const struct range range = {first, first + count, how != SEGFS_LOCK_SHARED};
	struct rados_device *rados = rados_of(dev);
	int rc;

	if (!count || first > INT64_MAX || count > INT64_MAX - first)
		return -EINVAL;
	if (how == SEGFS_LOCK_TEST)
		return outcome(locker_test(&rados->locker, range));
	if (how == SEGFS_LOCK_RELEASE)
		return outcome(release(rados, range));
	rc = range.exclusive && !rados->writable ? -EBADF : locker_take(&rados->locker, range);
	if (!rc && first <= LOCK_PINS) {
		rados->is_writer |= range.exclusive && first == LOCK_WRITER;
		ahead_set_steady(&rados->ahead, rados->is_writer);
	}
	return outcome(rc);
}

static void take_size(struct rados_device *rados, uint64_t size)
{
	rados->device.size = size;
	ahead_set_size(&rados->ahead, size);
}

static int device_resize(struct segfs_device *dev, uint64_t size)
{
	struct rados_device *rados = rados_of(dev);
	struct shape shape;
	int rc = objects_get_shape(&rados->objects, &shape);

	if (!rc && size > shape.size) {
		shape.size = size;
		rc = rados->writable ? lease_confirm(&rados->locker.lease) : -EBADF;
		if (!rc)
			rc = objects_set_shape(&rados->objects, &shape);
	}
	if (!rc)
		take_size(rados, shape.size);
	return outcome(lease_note(&rados->locker.lease, rc));
}

static void device_close(struct segfs_device *dev)
{
	struct rados_device *rados = rados_of(dev);

	(void)outbox_flush(&rados->outbox);
	/* If that fails, the lease lapses. */
	(void)release(rados, (struct range){0, INT64_MAX, true});
	ahead_destroy(&rados->ahead);
	outbox_destroy(&rados->outbox);
	locker_destroy(&rados->locker);
	objects_close(&rados->objects);
	free(rados);
}

/* ---- What struct backend adds ---- */

static int find_head(struct rados_device *rados, unsigned flags, struct segfs_error *err)
{
	struct shape shape;
	int rc = flags & SEGFS_DEVICE_CREATE ? objects_create(&rados->objects) : 0;

	if (!rc)
		rc = objects_get_shape(&rados->objects, &shape);
	if (rc == -ENOENT)
		return error_set(err, rc, "no such volume in the pool; make it with mkfs --size");
	if (rc == -EMEDIUMTYPE)
		return error_set(err, rc, "the object %.200s is not a segfs volume's",
		                 rados->objects.head.text);
	if (rc == -EPROTONOSUPPORT)
		return error_set(err, rc, "written in a newer format; upgrade segfs");
	if (rc == -EPERM)
		return error_set(err, rc, "Ceph refuses: the user needs 'allow rwx' on the pool");
	if (rc)
		return error_sys(err, lease_note(&rados->locker.lease, rc), "cannot open");
	rados->objects.id = shape.id;
	rados->objects.stripe = shape.stripe;
	take_size(rados, shape.size);
	return 0;
}

static int backend_open(const char *name, unsigned flags, struct segfs_device **dev,
                        struct segfs_error *err)
{
	struct rados_device *rados = calloc(1, sizeof(*rados) + strlen(name) + 1);
	int rc;

	if (!rados)
		return error_sys(err, -ENOMEM, "cannot open");
	memcpy(rados->name, name, strlen(name) + 1);
	rados->writable = flags & SEGFS_DEVICE_WRITE;
	rados->device = (struct segfs_device){
		.read = device_read,
		.write = device_write,
		.flush = device_flush,
		.discard = device_erase,
		.lock = device_lock,
		.close = device_close,
		.erase = device_erase,
		.resize = device_resize,
		.name = rados->name,
		.drop = device_drop,
	};
	outbox_init(&rados->outbox, &rados->objects, &rados->locker.lease);
	ahead_init(&rados->ahead, &rados->objects, &rados->outbox);
	rc = locker_init(&rados->locker, &rados->objects, err);
	if (!rc)
		rc = objects_open(&rados->objects, name, err);
	if (!rc && (rc = find_head(rados, flags, err)))
		objects_close(&rados->objects);
	if (rc)
		free(rados);
	else
		*dev = &rados->device;
	return rc;
}

static int remove_stripe(void *dev, uint64_t offset)
{
	return device_erase(dev, offset, rados_of(dev)->objects.stripe);
}

static int empty(struct rados_device *rados)
{
	int rc = objects_each(&rados->objects, remove_stripe, rados);

	return rc ? rc : device_flush(&rados->device);
}

/* No larger than a segment, so that freeing one deletes whole objects. */
static uint64_t stripe_for(uint64_t size, uint64_t segment_size)
{
	uint64_t stripe = STRIPE_MAX;

	while (stripe > STRIPE_MIN &&
	       stripe > (segment_size ? segment_size : size / STRIPES_WANTED))
		stripe /= 2;
	return stripe;
}

static int backend_recreate(struct segfs_device *dev, uint64_t size, uint64_t segment_size,
                            struct segfs_error *err)
{
	struct rados_device *rados = rados_of(dev);
	const struct shape shape = {rados->objects.id, size, stripe_for(size, segment_size)};
	int rc = size > INT64_MAX ? -EFBIG : device_resize(dev, 0);

	if (!rc && dev->size)
		rc = empty(rados);
	if (!rc)
		rc = objects_set_shape(&rados->objects, &shape);
	if (rc)
		return error_sys(err, rc, "cannot set the volume's size");
	rados->objects.stripe = shape.stripe;
	take_size(rados, size);
	return 0;
}

static int backend_remove(struct segfs_device *dev)
{
	struct rados_device *rados = rados_of(dev);
	int rc = dev->size ? empty(rados) : 0;

	/* Renewing a lease would make the head again. */
	locker_abandon(&rados->locker, false);
	return rc ? rc : rados_remove(rados->objects.io, rados->objects.head.text);
}

static uint64_t backend_identify(struct segfs_device *dev)
{
	return rados_of(dev)->objects.id;
}

static int backend_stamp(struct segfs_device *dev, uint64_t *stamp)
{
	return holders_stamp(&rados_of(dev)->objects, stamp);
}

static int backend_confirm(struct segfs_device *dev)
{
	return lease_confirm(&rados_of(dev)->locker.lease);
}

static bool backend_is_written_elsewhere(struct segfs_device *dev)
{
	return locker_is_written_elsewhere(&rados_of(dev)->locker);
}

static void backend_explain(struct segfs_device *dev, int rc, struct segfs_error *err)
{
	int failure = rados_of(dev)->outbox.failure;

	if (failure == -ENOSPC || failure == -EDQUOT)
		error_format(err, "the Ceph pool is full; add OSDs, or raise its quota");
	else
		locker_explain(&rados_of(dev)->locker, rc, err);
}

const struct backend segfs_backend = {
	.version = PACKAGE_VERSION,
	.open = backend_open,
	.rest = cluster_rest,
	.recreate = backend_recreate,
	.remove = backend_remove,
	.identify = backend_identify,
	.stamp = backend_stamp,
	.confirm = backend_confirm,
	.is_written_elsewhere = backend_is_written_elsewhere,
	.explain = backend_explain,
};
