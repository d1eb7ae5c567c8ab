/* Growing, adding and removing devices, none of which may change what the volume holds. */
#include "tests/sim/ops_devices.h"

#include "tests/sim/compare.h"
#include "tests/sim/ops.h"
#include "tests/support/rack.h"

enum {
	STORES = 4
};

/* With less, the workload's own writes could be refused. */
#define VOLUME_MIN (44 * MIB)
#define DEVICE_MAX (48 * MIB)

static uint64_t bytes_in(const struct store *first)
{
	uint64_t bytes = 0;

	for (const struct store *store = first; store; store = store->next)
		bytes += store->out ? 0 : store->size;
	return bytes;
}

void devices_provide(struct store *first, struct rng *rng)
{
	first->size = (rng_one_in(rng, 3) ? 44 : 16) * MIB;
	for (int i = 1; i < STORES; i++) {
		struct store *store = rack_extend(first, DEVICE_MAX);

		store->size = rng_between(rng, 16, 24) * MIB;
		store->out = bytes_in(first) >= VOLUME_MIN;
	}
}

static struct store *pick_store(struct store *store, struct rng *rng)
{
	for (uint64_t skip = rng_below(rng, STORES); skip; skip--)
		store = store->next;
	return store;
}

static bool go_on(void *context, const char *stage, uint64_t done, uint64_t total)
{
	uint64_t *reports_left = context;

	CHECK(stage);
	CHECK(!total || done <= 2 * total);
	return --*reports_left > 0;
}

/* True if it took effect. A call may stop when it is told to, and fail when a device does. */
static bool succeeded(struct workload *work, int result, uint64_t reports_left,
                      const struct segfs_error *err)
{
	if (result && !workload_faulted(work) && !(result == -ECANCELED && !reports_left))
		FAIL("%s gave %d: %s", work->operation, result, err->message);
	return result == 0;
}

static void grow(struct workload *work, struct store *store, struct segfs_device *dev)
{
	uint64_t size = store->size + rng_between(&work->rng, 1, 3) * MIB, asked = size;
	struct segfs_error err = {""};

	if (size > DEVICE_MAX)
		return;
	/* Like a block device that someone else has enlarged. */
	if (rng_one_in(&work->rng, 2)) {
		store->size = size;
		asked = 0;
	}
	work->operation = "grow";
	work->device_changes[0] +=
		succeeded(work, segfs_grow(work->fs, dev, asked, NULL, &err), 1, &err);
}

static void add(struct workload *work, struct store *store)
{
	uint64_t reports_left = rng_one_in(&work->rng, 8) ? 5 : UINT64_MAX;
	struct segfs_device *dev = rack_open_one(store, true);
	struct segfs_error err = {""};
	int result;

	CHECK_OK(dev->resize(dev, 0));
	CHECK_OK(segfs_devices_put(work->list, dev));
	work->operation = "add";
	result = segfs_add_device(work->fs, dev, &(struct segfs_progress){&reports_left, go_on},
	                          &err);
	store->out = !succeeded(work, result, reports_left, &err);
	work->device_changes[1] += !store->out;
	if (store->out && workload_faulted(work))
		work->doubtful = store;
	else if (store->out)
		segfs_devices_drop(work->list, dev);
}

/* Of the volume's bytes, how many the others have. A growth may have been cut short. */
static uint64_t bytes_without(struct segfs *fs, const struct segfs_device *dev)
{
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];
	uint64_t bytes = 0;

	for (size_t i = segfs_devices(fs, devices); i--;)
		if (segfs_device_at(fs, devices[i].index) != dev)
			bytes += devices[i].segments * MIB;
	return bytes;
}

static void take_out(struct workload *work, struct store *store, struct segfs_device *dev)
{
	uint64_t reports_left = rng_one_in(&work->rng, 4) ? rng_size(&work->rng, 4) : UINT64_MAX;
	struct segfs_error err = {""};
	int result;

	if (bytes_without(work->fs, dev) < VOLUME_MIN)
		return;
	work->operation = "remove";
	result = segfs_remove_device(work->fs, dev, 0,
	                             &(struct segfs_progress){&reports_left, go_on}, &err);
	/* History is not pruned to make room, and a reader keeps its devices. */
	if ((result == -ENOSPC && info_of(work->fs).segments_used > 24) ||
	    (result == -EBUSY && work->viewed))
		return;
	/* While the index is being switched over, it cannot stop. */
	if (succeeded(work, result, reports_left > UINT32_MAX ? reports_left : 0, &err)) {
		work->device_changes[2]++;
		store->out = true;
		segfs_devices_drop(work->list, dev);
	} else if (workload_faulted(work)) {
		work->doubtful = store;
	}
}

void op_devices(struct workload *work)
{
	struct store *store = pick_store(work->stores, &work->rng);
	struct segfs_device *dev = rack_find(work->list, store);

	if (store->out)
		add(work, store);
	else if (rng_one_in(&work->rng, 4))
		grow(work, store, dev);
	else
		take_out(work, store, dev);
}

void devices_settle(struct workload *work, struct rng *rng)
{
	struct store *store = work->doubtful;
	struct segfs_error err = {""};
	int with, without;

	if (!store)
		return;
	store->out = true;
	without = rack_try(work->stores, &err);
	if (without && without != -ENODEV)
		FAIL("without %s: %s", store->name, err.message);
	store->out = false;
	with = rack_try(work->stores, &err);
	if (with && (without || (with != -EXDEV && with != -EMEDIUMTYPE)))
		FAIL("with %s: %s", store->name, err.message);
	/* A device that was formatted, but that no other lists yet, may be named or left out. */
	store->out = with || (!without && rng_one_in(rng, 2));
}

void devices_read_degraded(struct workload *work, uint64_t tid, struct rng *rng)
{
	struct store *store = pick_store(work->stores, rng);
	const struct segfs_options options = {.read_only = true, .degraded = true};
	struct segfs_error err = {""};
	struct segfs_device *list;
	struct segfs_info info;
	struct segfs *fs;
	int result;

	if (store->out || work->doubtful || bytes_in(work->stores) == store->size)
		return;
	store->out = true;
	CHECK_EQ(rack_try(work->stores, NULL), -ENODEV);
	list = rack_open(work->stores, false);
	store->out = false;
	/* An addition or removal that was cut short may leave the index without its twin. */
	result = segfs_open(list, &options, &fs, &err);
	if (result && result != -ENODEV)
		FAIL("without %s: %s", store->name, err.message);
	work->degraded[result == 0]++;
	if (result == 0) {
		info = info_of(fs);
		CHECK_EQ(info.devices_missing, 1);
		CHECK(info.tid == tid || (info.tid < tid && info.end_missing));
		/* Within a call's TIDs, the model does not know which state holds. */
		if (work->model.states[model_find(&work->model, info.tid)].tid == info.tid &&
		    (info.tid == tid || !work->redacting))
			tree_is_readable(fs, &work->model, info.tid);
		CHECK_OK(segfs_close(fs, NULL));
	}
	list->close(list);
}
