#include "config.h"

#include "tools/storage.h"

#include "segfs/base/util.h"
#include "segfs/device/backend.h"

#include <dlfcn.h>
#include <libgen.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define MODULE "rados.so"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static const struct backend *backend;
static struct segfs_error refusal; /* why there is none */

/* A command that is run where it was built has its module beside it, and of the same owner. */
static bool find_uninstalled(char path[PATH_MAX])
{
	struct stat program, module;
	char self[PATH_MAX];
	const char *dir;

	if (!realpath("/proc/self/exe", self) || stat(self, &program))
		return false;
	dir = dirname(self);
	return !strcmp(strrchr(dir, '/'), "/tools") &&
	       snprintf(path, PATH_MAX, "%s/../rados/.libs/" MODULE, dir) < PATH_MAX &&
	       !stat(path, &module) && module.st_uid == program.st_uid;
}

/* librados copies each request into a new buffer of up to a stripe, and many are in flight. */
static void widen_heap(void)
{
#ifdef M_ARENA_MAX
	mallopt(M_MMAP_THRESHOLD, 8 << 20);
	mallopt(M_TRIM_THRESHOLD, 128 << 20);
	mallopt(M_TOP_PAD, 64 << 20);
#endif
}

static void load(void)
{
	const char *dir = secure_getenv("SEGFS_MODULE_DIR");
	const struct backend *found;
	char path[PATH_MAX];
	void *module;

	if (dir && *dir)
		snprintf(path, sizeof(path), "%s/" MODULE, dir);
	else if (!find_uninstalled(path))
		snprintf(path, sizeof(path), "%s/" MODULE, MODULE_DIR);
	if (access(path, F_OK)) {
		error_format(&refusal,
		             "segfs's Ceph module is not installed (%.100s); install segfs-ceph, "
		             "or librados-dev and then "
		             "configure --with-ceph and make install",
		             path);
		return;
	}
	widen_heap();
	module = dlopen(path, RTLD_NOW | RTLD_LOCAL);
	found = module ? dlsym(module, BACKEND_SYMBOL) : NULL;
	if (!found)
		error_format(&refusal, "cannot load the Ceph module: %.180s; install librados2",
		             dlerror());
	else if (strcmp(found->version, PACKAGE_VERSION) != 0)
		error_format(&refusal, "%.150s is of segfs %.20s; install that of " PACKAGE_VERSION,
		             path, found->version);
	else
		backend = found;
}

bool storage_is_shared(const char *name)
{
	return name && !strncmp(name, RADOS_PREFIX, strlen(RADOS_PREFIX));
}

int storage_resolve(const char *name, char canonical[PATH_MAX])
{
	if (!storage_is_shared(name))
		return realpath(name, canonical) ? 0 : -errno;
	return snprintf(canonical, PATH_MAX, "%s", name) < PATH_MAX ? 0 : -ENAMETOOLONG;
}

int storage_open(const char *name, unsigned flags, struct segfs_device **dev,
                 struct segfs_error *err)
{
	if (!storage_is_shared(name))
		return segfs_device_open(name, flags, dev, err);
	pthread_once(&once, load);
	return backend ? backend->open(name, flags, dev, err)
	               : error_set(err, -ELIBACC, "%s", refusal.message);
}

int storage_recreate(struct segfs_device *dev, uint64_t size, uint64_t segment_size,
                     struct segfs_error *err)
{
	return storage_is_shared(dev->name) ? backend->recreate(dev, size, segment_size, err)
	                                    : segfs_device_recreate(dev, size, err);
}

int storage_remove(const char *name)
{
	struct segfs_device *dev;
	int rc;

	if (!storage_is_shared(name))
		return unlink(name) ? -errno : 0;
	rc = storage_open(name, SEGFS_DEVICE_WRITE, &dev, NULL);
	if (rc)
		return rc;
	rc = segfs_device_claim(dev, 0, NULL);
	if (!rc)
		rc = backend->remove(dev);
	dev->close(dev);
	return rc;
}

void storage_rest(void)
{
	if (backend)
		backend->rest();
}

uint64_t storage_identify(struct segfs_device *dev)
{
	return backend->identify(dev);
}

/* Gives the next shared device from *place on, and moves past it; or NULL. */
static struct segfs_device *next_shared(struct segfs_device *list, size_t *place)
{
	struct segfs_device *dev;

	do
		dev = segfs_devices_get(list, (*place)++);
	while (dev && !storage_is_shared(dev->name));
	return dev;
}

int storage_stamp(struct segfs_device *list, uint64_t *stamp)
{
	struct segfs_device *dev;
	int rc = 0;

	*stamp = 0;
	for (size_t place = 0; !rc && (dev = next_shared(list, &place));) {
		uint64_t one = 0;

		rc = backend->stamp(dev, &one);
		*stamp += one;
	}
	return rc;
}

int storage_confirm(struct segfs_device *list)
{
	struct segfs_device *dev;
	int rc = 0;

	for (size_t place = 0; !rc && (dev = next_shared(list, &place));)
		rc = backend->confirm(dev);
	return rc;
}

bool storage_is_written_elsewhere(struct segfs_device *list)
{
	size_t place = 0;
	struct segfs_device *dev = next_shared(list, &place);

	return dev && backend->is_written_elsewhere(dev);
}

void storage_explain(struct segfs_device *list, int rc, struct segfs_error *err)
{
	struct segfs_device *dev;

	for (size_t place = 0; (dev = next_shared(list, &place));)
		backend->explain(dev, rc, err);
}
