#include "segfs/device/set.h"

#include <time.h>

#include "segfs/base/util.h"

/* Keeps the member from being detached until leave(), which is due even after NULL. */
static struct segfs_device *enter(struct set_member *member)
{
	member->users++;
	return member->dev;
}

static int leave(struct set_member *member, int rc)
{
	member->users--;
	return rc;
}

/* Makes *offset one within the member. */
static struct set_member *route(struct segfs_device *device, uint64_t *offset)
{
	struct device_set *set = (struct device_set *)device;
	uint64_t index = *offset >> set->shift;

	*offset -= index << set->shift;
	return &set->members[index % SEGFS_DEVICES_MAX];
}

static int set_read(struct segfs_device *device, void *buf, size_t len, uint64_t offset)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return leave(member, dev ? dev->read(dev, buf, len, offset) : -EIO);
}

static int set_read_direct(struct segfs_device *device, void *buf, size_t len, uint64_t offset)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return leave(member, dev && dev->read_direct ? dev->read_direct(dev, buf, len, offset)
	                                             : -EOPNOTSUPP);
}

static void set_uncache(struct segfs_device *device, uint64_t offset, uint64_t len)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	if (dev && dev->uncache)
		dev->uncache(dev, offset, len);
	leave(member, 0);
}

/* Marked afterwards, so that a flush which began meanwhile does not take the credit. */
static int touch(struct set_member *member, int rc)
{
	member->touched = true;
	return leave(member, rc);
}

static int set_write(struct segfs_device *device, const struct iovec *iov, size_t count,
                     uint64_t offset)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return touch(member, dev ? dev->write(dev, iov, count, offset) : -EIO);
}

static int set_discard(struct segfs_device *device, uint64_t offset, uint64_t len)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return leave(member, dev && dev->discard ? dev->discard(dev, offset, len) : -EOPNOTSUPP);
}

static int set_drop(struct segfs_device *device, uint64_t offset, uint64_t len)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return dev && dev->drop ? touch(member, dev->drop(dev, offset, len))
	                        : leave(member, -EOPNOTSUPP);
}

static int set_erase(struct segfs_device *device, uint64_t offset, uint64_t len)
{
	struct set_member *member = route(device, &offset);
	struct segfs_device *dev = enter(member);

	return touch(member, dev && dev->erase ? dev->erase(dev, offset, len) : -EOPNOTSUPP);
}

static int set_flush(struct segfs_device *device)
{
	struct device_set *set = (struct device_set *)device;
	bool alone = segfs_devices_count(device) == 1;
	int rc = 0;

	for (unsigned i = 0; !rc && i < SEGFS_DEVICES_MAX; i++) {
		struct set_member *member = &set->members[i];
		struct segfs_device *dev = enter(member);

		if (dev && (atomic_exchange(&member->touched, false) || alone))
			rc = dev->flush(dev);
		leave(member, 0);
	}
	return rc;
}

static int lock_member(struct set_member *member, enum segfs_lock how, uint64_t first,
                       uint64_t count)
{
	struct segfs_device *dev = enter(member);

	return leave(member, dev && dev->lock ? dev->lock(dev, how, first, count) : 0);
}

static int set_lock(struct segfs_device *device, enum segfs_lock how, uint64_t first,
                    uint64_t count)
{
	struct device_set *set = (struct device_set *)device;
	bool taking = how == SEGFS_LOCK_SHARED || how == SEGFS_LOCK_EXCLUSIVE;
	int rc = 0;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX && (!rc || how == SEGFS_LOCK_RELEASE); i++) {
		int refused = lock_member(&set->members[i], how, first, count);

		for (unsigned taken = 0; refused && taking && taken < i; taken++)
			lock_member(&set->members[taken], SEGFS_LOCK_RELEASE, first, count);
		rc = rc ? rc : refused;
	}
	return rc;
}

void set_init(struct device_set *set, unsigned shift)
{
	*set = (struct device_set){
		.device = {.read = set_read,
	                   .write = set_write,
	                   .flush = set_flush,
	                   .discard = set_discard,
	                   .lock = set_lock,
	                   .erase = set_erase,
	                   .read_direct = set_read_direct,
	                   .uncache = set_uncache,
	                   .drop = set_drop},
		.shift = shift,
	};
}

void set_attach(struct device_set *set, unsigned index, struct segfs_device *dev)
{
	/* A writer that was killed may have left writes in the host's cache. */
	set->members[index].touched = true;
	set->members[index].dev = dev;
}

void set_detach(struct device_set *set, unsigned index)
{
	const struct timespec pause = {.tv_nsec = 100000};

	set->members[index].dev = NULL;
	while (set->members[index].users)
		nanosleep(&pause, NULL);
}

/* ---- The caller's list: a set that owns its members, and is only ever locked ---- */

static struct device_set *set_of(struct segfs_device *dev)
{
	return dev->read == set_read ? (struct device_set *)dev : NULL;
}

static void list_close(struct segfs_device *list)
{
	for (struct segfs_device *dev; (dev = segfs_devices_get(list, 0));)
		segfs_devices_drop(list, dev);
	free(list);
}

int segfs_devices_new(struct segfs_device **list)
{
	struct device_set *set = malloc(sizeof(*set));

	if (!set)
		return -ENOMEM;
	set_init(set, 63);
	set->device.close = list_close;
	*list = &set->device;
	return 0;
}

int segfs_devices_put(struct segfs_device *list, struct segfs_device *dev)
{
	struct device_set *set = set_of(list);

	if (!set || set_of(dev))
		return -EINVAL;
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		if (!set->members[i].dev) {
			set_attach(set, i, dev);
			return 0;
		}
	}
	return -E2BIG;
}

void segfs_devices_drop(struct segfs_device *list, struct segfs_device *dev)
{
	struct device_set *set = set_of(list);

	for (unsigned i = 0; set && i < SEGFS_DEVICES_MAX; i++) {
		if (set->members[i].dev == dev) {
			set_detach(set, i);
			if (dev->close)
				dev->close(dev);
			return;
		}
	}
}

struct segfs_device *segfs_devices_get(struct segfs_device *list, size_t n)
{
	struct device_set *set = set_of(list);

	if (!set)
		return n ? NULL : list;
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		struct segfs_device *dev = set->members[i].dev;

		if (dev && n-- == 0)
			return dev;
	}
	return NULL;
}

size_t segfs_devices_count(struct segfs_device *list)
{
	struct device_set *set = set_of(list);
	size_t count = !set;

	for (unsigned i = 0; set && i < SEGFS_DEVICES_MAX; i++)
		count += set->members[i].dev != NULL;
	return count;
}
