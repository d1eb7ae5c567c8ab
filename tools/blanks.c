#include "tools/blanks.h"

#include "tools/cli.h"
#include "tools/mounts.h"
#include "tools/signature.h"
#include "tools/storage.h"
#include "tools/volume.h"

#include <fcntl.h>
#include <libgen.h>
#include <sys/stat.h>
#include <unistd.h>

static int check_size(const struct blanks *blanks, const char *path, uint64_t size)
{
	struct segfs_error err = {0};
	int rc = segfs_mkfs_check(size, blanks->options, &err);

	return rc ? cli_fail(rc, path, err.message) : 0;
}

static int check_unused(const char *path)
{
	struct mounts_of_volume mounts;

	mounts_find_volume(path, &mounts);
	if (mounts.fd >= 0)
		close(mounts.fd);
	if (!mounts.any)
		return 0;
	cli_error("%s: in use: mounted on %s; unmount it first", path, mounts.dir);
	return -EBUSY;
}

static int check_blank(const struct blanks *blanks, const char *path, struct segfs_device *dev)
{
	struct signature found = {"a segfs volume"};
	int rc;

	if (!dev->size)
		return 0;
	rc = storage_is_shared(path) ? 0 : signature_find(path, &found);
	if (!rc)
		rc = segfs_probe(dev);
	if (rc <= 0)
		return rc ? cli_fail(rc, path, NULL) : 0;
	cli_error("%s: already holds %s%s", path, found.what,
	          blanks->unasked ? ", and is left as it is" : "; use --force to destroy it");
	return -EEXIST;
}

/* Most files have no signature that is known, but few start with a sector of zeros. */
static int check_no_data(const char *path, struct segfs_device *dev)
{
	static const uint8_t zeros[512];
	uint8_t start[sizeof(zeros)] = {0};
	struct stat st;
	int rc;

	if (storage_is_shared(path))
		return 0;
	rc = stat(path, &st) ? last_error() : 0;
	if (!rc && S_ISREG(st.st_mode) && dev->size)
		rc = dev->read(dev, start, dev->size < sizeof(start) ? dev->size : sizeof(start),
		               0);
	if (rc)
		return cli_fail(rc, path, NULL);
	if (!memcmp(start, zeros, sizeof(zeros)))
		return 0;
	return cli_fail(-EEXIST, path, "holds data, and is no segfs volume; name a new image");
}

/* An image whose name is not durable can vanish with everything synced inside it. */
static int sync_name(const char *path, int image_fd)
{
	char copy[PATH_MAX];
	int fd, rc;

	snprintf(copy, sizeof(copy), "%s", path);
	fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return syncfs(image_fd) ? cli_fail(last_error(), path, NULL) : 0;
	rc = fsync(fd) && errno != EINVAL ? cli_fail(last_error(), path, NULL) : 0;
	close(fd);
	return rc;
}

static int create_image(struct blanks *blanks, size_t i)
{
	const char *path = blanks->paths.at[i];
	int fd, rc;

	if (!blanks->size)
		return cli_fail(-ENOENT, path,
		                "no such file or device; use --size to create an image");
	/* Whoever can read the image can read every file in it. */
	fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	if (fd < 0)
		return cli_fail(last_error(), path, NULL);
	blanks->created[i] = true;
	rc = sync_name(path, fd);
	close(fd);
	return rc;
}

static int find_or_create_shared(struct blanks *blanks, size_t i)
{
	const char *name = blanks->paths.at[i];
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int rc = storage_open(name, 0, &dev, &err);

	if (rc == -ENOENT && blanks->size) {
		rc = storage_open(name, SEGFS_DEVICE_WRITE | SEGFS_DEVICE_CREATE, &dev, &err);
		blanks->created[i] = !rc;
	}
	if (rc)
		return cli_fail(rc, name, err.message);
	dev->close(dev);
	return check_unused(name);
}

static int find_or_create(struct blanks *blanks, size_t i)
{
	const char *path = blanks->paths.at[i];
	struct stat st;
	int rc = blanks->size ? check_size(blanks, path, blanks->size) : 0;

	if (rc)
		return rc;
	if (storage_is_shared(path))
		return find_or_create_shared(blanks, i);
	if (stat(path, &st))
		return errno == ENOENT ? create_image(blanks, i)
		                       : cli_fail(last_error(), path, NULL);
	if (!S_ISREG(st.st_mode) && !S_ISBLK(st.st_mode))
		return cli_fail(-ENOTBLK, path, "neither an image file nor a block device");
	if (S_ISBLK(st.st_mode) && blanks->size)
		return cli_fail(-EINVAL, path, "a block device has its own size; leave out --size");
	return check_unused(path);
}

static int claim(struct blanks *blanks, size_t i)
{
	const char *path = blanks->paths.at[i];
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int rc = volume_extend_list(blanks->list, path, true, &dev);

	if (rc)
		return rc;
	rc = segfs_device_claim(dev, VOLUME_WAIT_MS, &err);
	/* Until now, another process could make a volume there. That is not ours to remove. */
	if (!rc)
		rc = dev->resize(dev, 0);
	if (rc || dev->size)
		blanks->created[i] = false;
	if (rc)
		return volume_report(dev, rc, path, &err);
	rc = blanks->force ? 0 : check_blank(blanks, path, dev);
	if (!rc && !blanks->size)
		rc = check_size(blanks, path, dev->size);
	return rc || !blanks->unasked ? rc : check_no_data(path, dev);
}

static int empty(const struct blanks *blanks, size_t i)
{
	const char *path = blanks->paths.at[i];
	struct segfs_error err = {0};
	struct segfs_device *dev = segfs_devices_get(blanks->list, i);
	int rc = 0;

	if (blanks->size || storage_is_shared(path))
		rc = storage_recreate(dev, blanks->size ? blanks->size : dev->size,
		                      blanks->options->segment_size, &err);
	else if (blanks->force)
		rc = signature_wipe(path);
	return rc ? volume_report(dev, rc, path, &err) : 0;
}

int blanks_take(struct blanks *blanks, const char *volume)
{
	int rc = paths_split(volume, &blanks->paths);

	if (rc)
		return cli_fail(rc, volume, paths_strerror(rc));
	rc = segfs_devices_new(&blanks->list);
	if (rc)
		return cli_fail(rc, volume, NULL);
	for (size_t i = 0; !rc && i < blanks->paths.count; i++) {
		rc = find_or_create(blanks, i);
		if (!rc)
			rc = claim(blanks, i);
	}
	for (size_t i = 0; !rc && i < blanks->paths.count; i++)
		rc = empty(blanks, i);
	return rc;
}

void blanks_release(struct blanks *blanks)
{
	if (blanks->list)
		blanks->list->close(blanks->list);
	blanks->list = NULL;
}

void blanks_end(struct blanks *blanks, bool (*keep)(const char *path))
{
	blanks_release(blanks);
	for (size_t i = 0; i < blanks->paths.count; i++) {
		if (blanks->created[i] && !(keep && keep(blanks->paths.at[i])))
			(void)storage_remove(blanks->paths.at[i]);
	}
}
