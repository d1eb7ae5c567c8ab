#include "tests/sim/power.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "tests/support/check.h"

#define SECTOR UINT64_C(512)

struct pending {
	uint64_t offset, len;
	uint8_t *old, *new; /* one allocation */
};

/* Counts a call, and tells whether it is the one that fails. */
static bool strikes(struct power *power)
{
	power = power->supply;
	if (power->countdown == 0 || --power->countdown > 0)
		return false;
	power->struck = true;
	return true;
}

static bool stopped(const struct power *power)
{
	return power->supply->struck && power->supply->fault != FAULT_ERROR;
}

static int power_read(struct segfs_device *device, void *buf, size_t len, uint64_t offset)
{
	struct power *power = (struct power *)device;

	if (stopped(power) || (power->supply->fault == FAULT_STOP_ANY && strikes(power)))
		return -EIO;
	return power->medium->device.read(&power->medium->device, buf, len, offset);
}

static struct pending *add_pending(struct power *power, uint64_t offset, uint64_t len)
{
	uint8_t *bytes = check_alloc(2 * len);

	if (power->pending_count == power->pending_capacity) {
		size_t capacity = MAX(2 * power->pending_capacity, 64);
		struct pending *grown = reallocarray(power->pending, capacity, sizeof(*grown));

		CHECK(grown);
		power->pending = grown;
		power->pending_capacity = capacity;
	}
	power->pending[power->pending_count] = (struct pending){offset, len, bytes, bytes + len};
	return &power->pending[power->pending_count++];
}

static int power_write(struct segfs_device *device, const struct iovec *iov, size_t count,
                       uint64_t offset)
{
	struct power *power = (struct power *)device;
	uint8_t *bytes = power->medium->store->bytes;
	uint64_t len = iov_length(iov, count), stop;
	struct pending *write;

	if (stopped(power))
		return -EIO;
	CHECK(offset <= device->size && len <= device->size - offset);
	write = add_pending(power, offset, len);
	memcpy(write->old, bytes + offset, len);
	CHECK_OK(power->medium->device.write(&power->medium->device, iov, count, offset));
	memcpy(write->new, bytes + offset, len);
	if (!strikes(power))
		return 0;
	if (rng_one_in(power->rng, 2)) {
		/* The failing write got only part of the way. */
		stop = rng_between(power->rng, offset, offset + len) / SECTOR * SECTOR;
		write->len = MAX(stop, offset) - offset;
		memcpy(bytes + offset + write->len, write->old + write->len, len - write->len);
	}
	return -EIO;
}

static void forget_pending(struct power *power)
{
	while (power->pending_count > 0)
		free(power->pending[--power->pending_count].old);
}

static int power_flush(struct segfs_device *device)
{
	struct power *power = (struct power *)device;

	if (stopped(power) || strikes(power))
		return -EIO;
	for (size_t i = 0; i < power->pending_count; i++) {
		const struct pending *write = &power->pending[i];
		uint64_t first = write->offset / SECTOR;

		if (write->len > 0)
			memset(power->durable + first, true,
			       howmany(write->offset + write->len, SECTOR) - first);
	}
	forget_pending(power);
	power->durable_size = 0;
	return 0;
}

static int power_resize(struct segfs_device *device, uint64_t size)
{
	struct power *power = (struct power *)device;
	struct segfs_device *medium = &power->medium->device;
	int result;

	if (stopped(power))
		return -EIO;
	if (size > power->medium->store->size && !power->durable_size)
		power->durable_size = power->medium->store->size;
	result = medium->resize(medium, size);
	device->size = medium->size;
	return result;
}

/*
 * Puts a write's sectors on the medium, harming one in `odds` of them: losing it,
 * or filling it with garbage. `durable` is the map from before the cut.
 */
static void land(struct power *power, const struct pending *write, const uint8_t *durable,
                 uint64_t odds)
{
	uint8_t *bytes = power->medium->store->bytes;
	uint64_t end = write->offset + write->len;

	for (uint64_t at = write->offset, next; at < end; at = next) {
		uint64_t sector = at / SECTOR;

		next = MIN((sector + 1) * SECTOR, end);
		if (odds == 0 || !rng_one_in(power->rng, odds)) {
			memcpy(bytes + at, write->new + (at - write->offset), next - at);
			power->durable[sector] = true;
		} else if (!durable[sector] && rng_one_in(power->rng, 2)) {
			rng_fill(power->rng, bytes + at, next - at);
		}
	}
}

static void shuffle(struct power *power)
{
	for (size_t n = power->pending_count; n > 1; n--) {
		size_t other = rng_below(power->rng, n);
		struct pending last = power->pending[n - 1];

		power->pending[n - 1] = power->pending[other];
		power->pending[other] = last;
	}
}

static void cut_one(struct power *power)
{
	size_t sectors = howmany(power->device.size, SECTOR);
	uint8_t *durable = memcpy(check_alloc(sectors), power->durable, sectors);
	/* A cut that spares nearly everything is the hardest to notice, so many are mild. */
	uint64_t harm_one_in = rng_size(power->rng, 3);

	for (size_t i = power->pending_count; i-- > 0;)
		memcpy(power->medium->store->bytes + power->pending[i].offset,
		       power->pending[i].old, power->pending[i].len);
	if (rng_one_in(power->rng, 2))
		shuffle(power);
	for (size_t i = 0; i < power->pending_count; i++) {
		const struct pending *write = &power->pending[i];

		if (!rng_one_in(power->rng, harm_one_in))
			land(power, write, durable, 0);
		else if (!rng_one_in(power->rng, 3))
			land(power, write, durable, rng_size(power->rng, 6));
	}
	forget_pending(power);
	free(durable);
	if (power->durable_size && rng_one_in(power->rng, 2))
		power->device.size = power->medium->store->size = power->durable_size;
	power->durable_size = 0;
}

void power_cut(struct power *power)
{
	for (; power; power = power->next)
		cut_one(power);
}

void power_arm(struct power *power, enum fault fault, uint64_t calls)
{
	power->fault = fault;
	power->countdown = calls;
	power->struck = false;
}

void power_init(struct power *power, struct store *store, struct rng *rng)
{
	*power = (struct power){
		.device = {.size = store->size,
	                   .read = power_read,
	                   .write = power_write,
	                   .flush = power_flush,
	                   .resize = power_resize,
	                   .name = store->name[0] ? store->name : NULL},
		.supply = power,
		.medium = memdev_open(store),
		.rng = rng,
		.durable = check_alloc(howmany(store->capacity, SECTOR)),
	};
}

void power_share(struct power *first, struct power *power, struct store *store)
{
	power_init(power, store, first->rng);
	power->supply = first;
	power->next = first->next;
	first->next = power;
}

void power_free(struct power *power)
{
	for (; power; power = power->next) {
		forget_pending(power);
		free(power->pending);
		free(power->durable);
		memdev_close(power->medium);
	}
}
