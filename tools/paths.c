#include "tools/paths.h"

#include "tools/cli.h"
#include "tools/storage.h"

#include <sys/stat.h>
#include <xxhash.h>

int paths_split(const char *volume, struct paths *paths)
{
	char *out = paths->text;
	struct stat st;
	bool whole = !strchr(volume, ',') || !lstat(volume, &st);

	paths->count = 1;
	paths->at[0] = out;
	if (strlen(volume) >= sizeof(paths->text))
		return -ENAMETOOLONG;
	for (const char *in = volume; *in; in++) {
		if (whole || *in != ',') {
			in += !whole && in[0] == '\\' && in[1] == ',';
			*out++ = *in;
			continue;
		}
		if (out == paths->at[paths->count - 1])
			return -ENOENT;
		if (paths->count == SEGFS_DEVICES_MAX)
			return -E2BIG;
		*out++ = '\0';
		paths->at[paths->count++] = out;
	}
	*out = '\0';
	return out == paths->at[paths->count - 1] ? -ENOENT : 0;
}

const char *paths_strerror(int rc)
{
	_Static_assert(SEGFS_DEVICES_MAX == 16, "the message names the limit");
	if (rc == -E2BIG)
		return "a volume has at most 16 devices";
	return rc == -ENOENT ? "No such file: a device's name is empty" : strerror(-rc);
}

int paths_append(char volume[PATH_MAX], const char *path, bool alone)
{
	size_t start = strlen(volume), end = start;

	if (start && end + 1 < PATH_MAX)
		volume[end++] = ',';
	for (; *path && end + 2 < PATH_MAX; path++) {
		if (*path == ',' && !alone)
			volume[end++] = '\\';
		volume[end++] = *path;
	}
	volume[*path ? start : end] = '\0';
	return *path ? -ENAMETOOLONG : 0;
}

bool paths_are_shared(const char *volume)
{
	struct paths paths;
	bool shared = !paths_split(volume, &paths);

	for (size_t i = 0; shared && i < paths.count; i++)
		shared = storage_is_shared(paths.at[i]);
	return shared;
}

/* Bit 62 is set, as in no st_dev. Bit 63 is left to the sockets of servers. */
static uint64_t number_of_shared(const char *name)
{
	return XXH3_64bits(name, strlen(name)) >> 2 | UINT64_C(1) << 62;
}

static struct device_id id_of_shared(struct segfs_device *dev)
{
	return (struct device_id){number_of_shared(dev->name), storage_identify(dev)};
}

static int identify_shared(const char *name, struct device_id *id)
{
	struct segfs_device *dev;
	int rc = storage_open(name, 0, &dev, NULL);

	if (rc)
		return rc;
	*id = id_of_shared(dev);
	dev->close(dev);
	return 0;
}

int device_identify(const char *path, struct device_id *id)
{
	struct stat st;

	if (storage_is_shared(path))
		return identify_shared(path, id);
	if (stat(path, &st))
		return last_error();
	if (S_ISBLK(st.st_mode))
		*id = (struct device_id){.dev = st.st_rdev};
	else
		*id = (struct device_id){.dev = st.st_dev, .ino = st.st_ino};
	return 0;
}

int device_identify_open(struct segfs_device *dev, struct device_id *id)
{
	if (!storage_is_shared(dev->name))
		return device_identify(dev->name, id);
	*id = id_of_shared(dev);
	return 0;
}

static bool may_be_among(const char *path, const struct volume_id *id)
{
	struct volume_id one = {.count = 1};

	if (!storage_is_shared(path))
		return !device_identify(path, &one.at[0]) && volume_id_equal(id, &one);
	for (size_t i = 0; i < id->count; i++) {
		if (id->at[i].dev == number_of_shared(path))
			return true;
	}
	return false;
}

bool volume_may_have(const char *volume, const struct volume_id *id)
{
	struct paths paths;

	if (paths_split(volume, &paths))
		return false;
	for (size_t i = 0; i < paths.count; i++) {
		if (may_be_among(paths.at[i], id))
			return true;
	}
	return false;
}

int volume_identify(const char *volume, struct volume_id *id)
{
	struct paths paths;
	int rc = paths_split(volume, &paths);

	*id = (struct volume_id){0};
	if (rc)
		return rc;
	for (size_t i = 0; i < paths.count; i++) {
		rc = device_identify(paths.at[i], &id->at[id->count]);
		id->count += !rc;
	}
	return id->count ? 0 : rc;
}

bool volume_id_equal(const struct volume_id *a, const struct volume_id *b)
{
	for (size_t i = 0; i < a->count && i < SEGFS_DEVICES_MAX; i++) {
		for (size_t j = 0; j < b->count && j < SEGFS_DEVICES_MAX; j++) {
			if (device_id_equal(a->at[i], b->at[j]))
				return true;
		}
	}
	return false;
}
