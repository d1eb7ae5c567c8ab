#include "tools/loop.h"

#include "tools/cli.h"
#include "tools/control.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

static bool read_backing_file(const char *name, char backing[PATH_MAX])
{
	char path[PATH_MAX];
	ssize_t len;
	int fd;

	snprintf(path, sizeof(path), "/sys/block/%s/loop/backing_file", name);
	fd = open(path, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return false;
	len = read(fd, backing, PATH_MAX);
	close(fd);
	if (len < 1)
		return false;
	backing[len - 1] = '\0';
	return true;
}

static bool is_volume(const char *path, const struct volume_id *id)
{
	struct volume_id other;

	return !volume_identify(path, &other) && volume_id_equal(id, &other);
}

static bool has_writer(const char *path)
{
	struct segfs_device *dev;
	int rc;

	if (segfs_device_open(path, 0, &dev, NULL))
		return false;
	rc = segfs_device_await_writer(dev, 0);
	dev->close(dev);
	return rc == -EBUSY;
}

/* The kernel's own filesystems hold their devices exclusively. */
static bool is_held(const char *device)
{
	int fd = open(device, O_RDONLY | O_EXCL | O_CLOEXEC);

	if (fd < 0)
		return errno == EBUSY;
	close(fd);
	return false;
}

int loop_check_alias(const char *path)
{
	char device[PATH_MAX], backing[PATH_MAX];
	const char *alias = NULL;
	const struct dirent *each;
	struct volume_id id;
	DIR *devices;

	if (volume_identify(path, &id))
		return 0;
	devices = opendir("/sys/block");
	if (!devices)
		return 0;
	while (!alias && (each = readdir(devices))) {
		if (!read_backing_file(each->d_name, backing))
			continue;
		snprintf(device, sizeof(device), "/dev/%s", each->d_name);
		if (is_volume(backing, &id) && (has_writer(device) || is_held(device)))
			alias = device;
		else if (is_volume(device, &id) && has_writer(backing))
			alias = backing;
	}
	closedir(devices);
	if (!alias)
		return 0;
	cli_error("%s: in use as %s; unmount that first", path, alias);
	return -EBUSY;
}
