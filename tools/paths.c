#include "tools/paths.h"

#include "tools/cli.h"

#include <sys/stat.h>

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

int device_identify(const char *path, struct device_id *id)
{
	struct stat st;

	if (stat(path, &st))
		return last_error();
	if (S_ISBLK(st.st_mode))
		*id = (struct device_id){.dev = st.st_rdev};
	else
		*id = (struct device_id){.dev = st.st_dev, .ino = st.st_ino};
	return 0;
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
