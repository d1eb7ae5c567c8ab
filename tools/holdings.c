#include "tools/holdings.h"

#include "tools/call.h"
#include "tools/storage.h"
#include "tools/volume.h"

#include <string.h>

/* Hold the lock. A name that does not fit is left out, and a reader will then miss its device. */
static void spell(struct holdings *holdings)
{
	holdings->volume[0] = '\0';
	for (size_t i = 0; i < holdings->id.count; i++)
		paths_append(holdings->volume, holdings->devices[i]->name, holdings->id.count == 1);
}

static void note(struct holdings *holdings, struct segfs_device *dev, struct device_id id)
{
	pthread_mutex_lock(&holdings->lock);
	holdings->devices[holdings->id.count] = dev;
	holdings->id.at[holdings->id.count++] = id;
	if (storage_is_shared(dev->name))
		holdings->shared = true;
	spell(holdings);
	pthread_mutex_unlock(&holdings->lock);
}

static void drop(struct holdings *holdings, size_t place)
{
	struct segfs_device *dev = holdings->devices[place];

	pthread_mutex_lock(&holdings->lock);
	holdings->id.count--;
	for (size_t i = place; i < holdings->id.count; i++) {
		holdings->devices[i] = holdings->devices[i + 1];
		holdings->id.at[i] = holdings->id.at[i + 1];
	}
	spell(holdings);
	pthread_mutex_unlock(&holdings->lock);
	segfs_devices_drop(holdings->list, dev);
}

int holdings_init(struct holdings *holdings, struct segfs_device *list)
{
	struct segfs_device *dev;

	*holdings = (struct holdings){.changing = PTHREAD_MUTEX_INITIALIZER,
	                              .list = list,
	                              .lock = PTHREAD_MUTEX_INITIALIZER};
	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++) {
		struct device_id id;
		int rc = device_identify_open(dev, &id);

		if (rc)
			return rc;
		note(holdings, dev, id);
	}
	return 0;
}

void holdings_describe(struct holdings *holdings, struct volume_id *id, char volume[PATH_MAX])
{
	pthread_mutex_lock(&holdings->lock);
	*id = holdings->id;
	memcpy(volume, holdings->volume, strlen(holdings->volume) + 1);
	pthread_mutex_unlock(&holdings->lock);
}

int holdings_confirm(struct holdings *holdings)
{
	int rc = 0;

	if (!holdings->shared)
		return 0;
	pthread_mutex_lock(&holdings->lock);
	for (size_t i = 0; !rc && i < holdings->id.count; i++)
		rc = storage_confirm(holdings->devices[i]);
	pthread_mutex_unlock(&holdings->lock);
	return rc;
}

static bool is_member(struct segfs *fs, const struct segfs_device *dev)
{
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		if (segfs_device_at(fs, i) == dev)
			return true;
	}
	return false;
}

static int add(struct call *call, const struct segfs_progress *progress)
{
	struct holdings *holdings = call->service->holdings;
	const struct request *request = call->request;
	struct segfs_device *dev;
	struct device_id id;
	int rc = device_identify(request->text, &id);

	/* The command has checked that it is unused, but we may be in another mount namespace. */
	if (rc || !device_id_equal(id, request->device))
		return error_set(call->err, -ENOENT,
		                 "the mount's daemon does not see it at this path");
	if (holdings->id.count == SEGFS_DEVICES_MAX)
		return error_set(call->err, -E2BIG, "%s", paths_strerror(-E2BIG));
	if (strlen(holdings->volume) + 2 * strlen(request->text) + 3 >= PATH_MAX)
		return error_set(call->err, -ENAMETOOLONG, "the devices' paths would be too long");
	rc = storage_open(request->text, SEGFS_DEVICE_WRITE, &dev, call->err);
	if (rc)
		return rc;
	rc = segfs_devices_put(holdings->list, dev);
	if (rc) {
		dev->close(dev);
		return rc;
	}
	rc = segfs_add_device(call->service->fs, dev, progress, call->err);
	if (is_member(call->service->fs, dev))
		note(holdings, dev, id);
	else
		segfs_devices_drop(holdings->list, dev);
	return rc;
}

static int change(struct call *call)
{
	const struct service *service = call->service;
	const struct segfs_progress progress = {service->context, service->progress};
	const struct request *request = call->request;
	struct holdings *holdings = service->holdings;
	size_t place = 0;
	int rc;

	if (request->verb == VERB_ADD_DEVICE)
		return add(call, &progress);
	if (!request->text[0] && holdings->id.count > 1)
		return error_set(call->err, -EINVAL,
		                 "it has several devices; name one of them too");
	while (request->text[0] && place < holdings->id.count &&
	       !device_id_equal(holdings->id.at[place], request->device))
		place++;
	if (place == holdings->id.count)
		return error_set(call->err, -ENODEV,
		                 "not a device of this volume; see 'segfs info'");
	if (request->verb == VERB_GROW)
		return segfs_grow(service->fs, holdings->devices[place], request->size, &progress,
		                  call->err);
	rc = segfs_remove_device(service->fs, holdings->devices[place], VOLUME_WAIT_MS, &progress,
	                         call->err);
	if (!rc)
		drop(holdings, place);
	return rc;
}

int holdings_change(struct call *call)
{
	struct holdings *holdings = call->service->holdings;
	int rc;

	if (pthread_mutex_trylock(&holdings->changing))
		return error_set(call->err, -EBUSY,
		                 "the devices are already being changed; wait for that to finish");
	rc = change(call);
	if (holdings->changed)
		holdings->changed(holdings->context, &holdings->id);
	pthread_mutex_unlock(&holdings->changing);
	return rc;
}
