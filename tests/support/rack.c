#include "tests/support/rack.h"

#include <stdio.h>

#include "tests/support/check.h"

struct store *rack_extend(struct store *first, uint64_t size)
{
	struct store *last = first;
	unsigned count = 1;

	for (; last->next; last = last->next)
		count++;
	last->next = store_new(size);
	last->next->segment_size = first->segment_size;
	last->next->out = true;
	snprintf(first->name, sizeof(first->name), "disk0");
	snprintf(last->next->name, sizeof(last->next->name), "disk%u", count);
	return last->next;
}

struct segfs_device *rack_open_one(struct store *store, bool writer)
{
	return writer && store->through ? store->through : &memdev_open(store)->device;
}

struct segfs_device *rack_open(struct store *first, bool writer)
{
	struct store *named[SEGFS_DEVICES_MAX];
	struct segfs_device *list;
	size_t count = 0, turn = first->turns++;

	for (struct store *store = first; store; store = store->next) {
		if (store->out)
			continue;
		CHECK(count < COUNT(named));
		named[count++] = store;
	}
	CHECK_OK(segfs_devices_new(&list));
	for (size_t i = 0; i < count; i++)
		CHECK_OK(segfs_devices_put(list, rack_open_one(named[(i + turn) % count], writer)));
	return list;
}

struct segfs_device *rack_find(struct segfs_device *list, const struct store *store)
{
	struct segfs_device *dev;

	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++)
		if (dev->name == store->name)
			return dev;
	return NULL;
}

int rack_try(struct store *first, struct segfs_error *err)
{
	struct segfs_device *list = rack_open(first, false);
	struct segfs *fs;
	int result = segfs_open(list, &(struct segfs_options){.read_only = true}, &fs, err);

	if (result == 0)
		CHECK_OK(segfs_close(fs, NULL));
	list->close(list);
	return result;
}
