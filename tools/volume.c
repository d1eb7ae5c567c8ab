#include "tools/volume.h"

#include "tools/cli.h"
#include "tools/signature.h"

/* Another mkfs overwrites only part of a volume. What it left must not be opened, or written. */
static int check_foreign(struct volume *volume)
{
	struct signature found;
	int rc = signature_find(volume->name, &found);

	/* A volume with unreadable sectors may still open, so only a match stops us. */
	if (rc <= 0)
		return 0;
	rc = segfs_probe(volume->dev);
	if (rc < 0)
		return cli_fail(rc, volume->name, NULL);
	if (rc == SEGFS_PROBE_FIRST)
		return 0;
	cli_error("%s: not a segfs volume; it holds %s", volume->name, found.what);
	return -EMEDIUMTYPE;
}

static int open_filesystem(struct volume *volume, struct segfs_options options)
{
	struct segfs_error err = {0};
	int rc = check_foreign(volume);

	if (rc)
		return rc;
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
	unsigned flags = options->read_only ? 0 : SEGFS_DEVICE_WRITE;
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int rc = segfs_device_open(path, flags, &dev, &err);

	*volume = (struct volume){.name = path};
	if (rc)
		return cli_fail(rc, path, err.message);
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
