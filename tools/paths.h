/*
 * A VOLUME is paths joined by commas, in which "\," stands for a comma. The name of a file that
 * exists is one path, whatever is in it. Nothing here prints.
 */
#ifndef TOOLS_PATHS_H
#define TOOLS_PATHS_H

#include "segfs/segfs.h"

#include <limits.h>

/* It points into itself, so it cannot be copied. */
struct paths {
	size_t count;
	const char *at[SEGFS_DEVICES_MAX];
	char text[PATH_MAX];
};

/* -E2BIG if there are too many, and -ENOENT if one is empty. */
int paths_split(const char *volume, struct paths *paths);
const char *paths_strerror(int rc);

/* Adds a path to a VOLUME, which starts as an empty string. -ENAMETOOLONG changes nothing. */
int paths_append(char volume[PATH_MAX], const char *path, bool alone);

/* Whether it has devices, and other hosts can reach them all. */
bool paths_are_shared(const char *volume);

/* Tells devices apart, whatever path leads to them. */
struct device_id {
	uint64_t dev, ino;
};

int device_identify(const char *path, struct device_id *id);
int device_identify_open(struct segfs_device *dev, struct device_id *id);

static inline bool device_id_equal(struct device_id a, struct device_id b)
{
	return a.dev == b.dev && a.ino == b.ino;
}

struct volume_id {
	uint64_t count;
	struct device_id at[SEGFS_DEVICES_MAX];
};

/* Of the devices that exist. Fails if none does. */
int volume_identify(const char *volume, struct volume_id *id);

/*
 * Whether the VOLUME has one of those devices. It asks no cluster, since the name may be meant for
 * another than ours: a shared device of the same name is taken to be the same.
 */
bool volume_may_have(const char *volume, const struct volume_id *id);

/* Whether they have a device in common. */
bool volume_id_equal(const struct volume_id *a, const struct volume_id *b);

#endif
