#include "tools/volume.h"

#include "tools/cli.h"
#include "tools/signature.h"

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
	int rc = signature_find(path, &found);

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

int volume_open_device(const char *path, bool write, struct segfs_device **dev)
{
	struct segfs_error err = {0};
	int rc = segfs_device_open(path, write ? SEGFS_DEVICE_WRITE : 0, dev, &err);

	if (rc)
		return cli_fail(rc, path, err.message);
	rc = check_foreign(path, *dev, write);
	if (rc)
		(*dev)->close(*dev);
	return rc;
}

void volume_drop_cache(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return;
	/* Only clean pages are dropped. */
	(void)fdatasync(fd);
	(void)posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
	close(fd);
}

static int open_filesystem(struct volume *volume, struct segfs_options options)
{
	struct segfs_error err = {0};
	int rc;

	if (options.read_only) {
		rc = segfs_device_await_writer(volume->dev, options.wait_ms);
		if (rc && rc != -EBUSY)
			return cli_fail(rc, volume->name, NULL);
		volume->beside_writer = rc == -EBUSY;
		options.wait_ms = 0;
	}
	rc = segfs_open(volume->dev, &options, &volume->fs, &err);
	return rc ? cli_fail(rc, volume->name, err.message) : 0;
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
	volume->dev->close(volume->dev);
	volume->fs = NULL;
	volume->dev = NULL;
	return rc ? cli_fail(rc, volume->name, err.message) : 0;
}
