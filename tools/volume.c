#include "tools/volume.h"

#include "tools/cli.h"
#include "tools/paths.h"
#include "tools/signature.h"
#include "tools/storage.h"

#include <fcntl.h>
#include <unistd.h>

#define HEADER_BYTES 4096

/* Shows the first copy of a device's first header, and zeros after it. */
struct keyhole {
	struct segfs_device device, *whole;
};

static int keyhole_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	struct segfs_device *whole = ((struct keyhole *)dev)->whole;
	size_t shown = offset < HEADER_BYTES ? HEADER_BYTES - (size_t)offset : 0;

	memset(buf, 0, len);
	return shown ? whole->read(whole, buf, len < shown ? len : shown, offset) : 0;
}

/* Another mkfs overwrites only part of a volume. What it left must not be opened, or written. */
static int check_foreign(const char *path, struct segfs_device *dev, bool write)
{
	struct keyhole keyhole = {{.size = dev->size, .read = keyhole_read}, dev};
	struct signature found;
	int rc = storage_is_shared(path) ? 0 : signature_find(path, &found);

	/* A volume with unreadable sectors may still open, so only a match stops us. */
	if (rc <= 0)
		return 0;
	/* Swap and partition tables spare the header's second copy. That will do for reading. */
	rc = segfs_probe(write ? &keyhole.device : dev);
	if (rc < 0)
		return cli_fail(rc, path, NULL);
	if (rc == SEGFS_PROBE_FIRST)
		return 0;
	cli_error("%s: not a segfs volume; it holds %s", path, found.what);
	return -EMEDIUMTYPE;
}

static bool is_listed(struct segfs_device *list, const char *path)
{
	struct device_id id, other;
	struct segfs_device *dev;

	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++) {
		if (!device_identify(path, &id) && !device_identify_open(dev, &other) &&
		    device_id_equal(id, other))
			return true;
	}
	return false;
}

int volume_extend_list(struct segfs_device *list, const char *path, bool write,
                       struct segfs_device **dev)
{
	struct segfs_error err = {0};
	char canonical[PATH_MAX];
	int rc;

	if (is_listed(list, path))
		return cli_fail(-EINVAL, path, "named twice");
	/* A daemon leaves its directory, and still tells others where its devices are. */
	rc = storage_open(storage_resolve(path, canonical) ? path : canonical,
	                  write ? SEGFS_DEVICE_WRITE : 0, dev, &err);
	if (!rc && (rc = segfs_devices_put(list, *dev)))
		(*dev)->close(*dev);
	return rc ? cli_fail(rc, path, err.message) : 0;
}

int volume_open_device(const char *volume, bool write, struct segfs_device **list)
{
	struct paths paths;
	int rc = paths_split(volume, &paths);

	if (rc)
		return cli_fail(rc, volume, paths_strerror(rc));
	rc = segfs_devices_new(list);
	if (rc)
		return cli_fail(rc, volume, NULL);
	for (size_t i = 0; !rc && i < paths.count; i++) {
		struct segfs_device *dev;

		rc = volume_extend_list(*list, paths.at[i], write, &dev);
		if (!rc)
			rc = check_foreign(paths.at[i], dev, write);
	}
	if (rc)
		(*list)->close(*list);
	return rc;
}

/* No umount(8) on this host can be about to end a writer on another. */
static int await_writer(struct segfs_device *list, unsigned wait_ms)
{
	return segfs_device_await_writer(
		list, wait_ms && storage_is_written_elsewhere(list) ? 0 : wait_ms);
}

int volume_report(struct segfs_device *list, int rc, const char *name, struct segfs_error *err)
{
	storage_explain(list, rc, err);
	return cli_fail(rc, name, err->message);
}

bool volume_is_written_elsewhere(const char *volume)
{
	struct segfs_device *dev;
	struct paths paths;
	bool elsewhere = false;

	if (paths_split(volume, &paths))
		return false;
	for (size_t i = 0; !elsewhere && i < paths.count; i++) {
		if (!storage_is_shared(paths.at[i]) || storage_open(paths.at[i], 0, &dev, NULL))
			continue;
		elsewhere = storage_is_written_elsewhere(dev);
		dev->close(dev);
	}
	return elsewhere;
}

bool volume_await_writer(const char *volume, unsigned wait_ms)
{
	struct paths paths;
	int rc = paths_split(volume, &paths);

	for (size_t i = 0; !rc && i < paths.count; i++) {
		struct segfs_device *dev;

		if (storage_open(paths.at[i], 0, &dev, NULL))
			continue;
		rc = await_writer(dev, wait_ms);
		dev->close(dev);
	}
	return rc != -EBUSY;
}

/* Only clean pages are dropped. */
static int flush_device(const char *path, bool drop)
{
	int fd, rc;

	/* What a cluster lets us read is durable, and no cache lies in between. */
	if (storage_is_shared(path))
		return 0;
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return last_error();
	/* A host filesystem that cannot be written has no fsync. */
	rc = fdatasync(fd) && errno != EINVAL && errno != EROFS ? last_error() : 0;
	if (drop)
		(void)posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
	close(fd);
	return rc;
}

int volume_flush_cache(const char *volume)
{
	struct paths paths;
	int rc = paths_split(volume, &paths);

	for (size_t i = 0; !rc && i < paths.count; i++)
		rc = flush_device(paths.at[i], false);
	return rc;
}

void volume_drop_cache(const char *volume)
{
	struct paths paths;

	if (paths_split(volume, &paths))
		return;
	for (size_t i = 0; i < paths.count; i++)
		(void)flush_device(paths.at[i], true);
}

static int open_filesystem(struct volume *volume, struct segfs_options options)
{
	struct segfs_error err = {0};
	int rc;

	if (options.read_only) {
		rc = await_writer(volume->dev, options.wait_ms);
		if (rc && rc != -EBUSY)
			return volume_report(volume->dev, rc, volume->name, &err);
		volume->beside_writer = rc == -EBUSY;
		options.wait_ms = 0;
	}
	rc = segfs_open(volume->dev, &options, &volume->fs, &err);
	return rc ? volume_report(volume->dev, rc, volume->name, &err) : 0;
}

int volume_open(struct volume *volume, const char *path, const struct segfs_options *options)
{
	struct segfs_device *dev;
	int rc = volume_open_device(path, !options->read_only, &dev);

	*volume = (struct volume){.name = path};
	if (rc)
		return rc;
	volume->dev = dev;
	rc = open_filesystem(volume, *options);
	if (rc) {
		dev->close(dev);
		*volume = (struct volume){.name = path};
	}
	return rc;
}

int volume_close(struct volume *volume)
{
	struct segfs_error err = {0};
	int rc;

	if (!volume->fs)
		return 0;
	rc = segfs_close(volume->fs, &err);
	if (rc)
		volume_report(volume->dev, rc, volume->name, &err);
	volume->dev->close(volume->dev);
	volume->fs = NULL;
	volume->dev = NULL;
	return rc;
}
