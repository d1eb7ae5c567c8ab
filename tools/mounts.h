/* The segfs entries in this process's mount table. Nothing here prints. */
#ifndef TOOLS_MOUNTS_H
#define TOOLS_MOUNTS_H

#include "tools/control.h"

#include <limits.h>

struct mount_entry {
	char volume[PATH_MAX];
	char dir[PATH_MAX];
	bool read_only;
};

/* Finds the mount whose root is `dir`, even if its daemon is dead. -EMEDIUMTYPE if none is. */
int mounts_find_dir(const char *dir, struct mount_entry *entry);

/* Likewise, for the mount that a canonical path lies in. It need not exist. */
int mounts_find_above(const char *path, struct mount_entry *entry);

/* Gives the st_dev of the filesystem at `dir`, without asking its daemon. */
int mounts_device(const char *dir, dev_t *dev);

/* How many places show the filesystem with this st_dev: more than one after a bind mount. */
unsigned mounts_count(dev_t dev);

struct mounts_of_volume {
	bool any;           /* it is mounted */
	bool writer;        /* by a daemon that writes to it; or a follower has it */
	char dir[PATH_MAX]; /* where: the writer's mount if there is one */
	/* For control.h, to the writer, and for the caller to close. -1 if that is out of reach. */
	int fd;
	struct control_status status; /* if there is an `fd` */
};

/* Finds where a volume is mounted. Mounts whose daemon has died do not count. */
void mounts_find_volume(const char *path, struct mounts_of_volume *found);

/* Has each read-only mount of the volume that will listen to us take notice of a purge. */
void mounts_refresh_readers(const char *path);

/* Unmounts; if `lazily`, even what is busy. May leave `err` empty when the errno says it all. */
int mounts_detach(char *dir, bool lazily, struct segfs_error *err);

#endif
