/*
 * One device, by name: a path, or rados://POOL/NAME. The second kind is *shared*: other hosts reach
 * it too, through a module that is loaded when it is first needed. Nothing here prints.
 */
#ifndef TOOLS_STORAGE_H
#define TOOLS_STORAGE_H

#include "segfs/segfs.h"

#include <limits.h>

bool storage_is_shared(const char *name);

/* Gives a name that means the same from any directory. A path must exist. */
int storage_resolve(const char *name, char canonical[PATH_MAX]);

/* As segfs_device_open(). For a shared device, see `open` in struct backend. */
int storage_open(const char *name, unsigned flags, struct segfs_device **dev,
                 struct segfs_error *err);
/* As segfs_device_recreate(). The segment size may be 0, for the default. */
int storage_recreate(struct segfs_device *dev, uint64_t size, uint64_t segment_size,
                     struct segfs_error *err);
/* Deletes an image, or a shared device that nobody is using. */
int storage_remove(const char *name);

/* Call it before fork(), with no device open. */
void storage_rest(void);

/* The rest are as in struct backend. This one takes only a shared device. */
uint64_t storage_identify(struct segfs_device *dev);

/* These take any device, or a list, and pass over what is not shared. */
int storage_stamp(struct segfs_device *list, uint64_t *stamp);
int storage_confirm(struct segfs_device *list);
bool storage_is_written_elsewhere(struct segfs_device *list);
void storage_explain(struct segfs_device *list, int rc, struct segfs_error *err);

#endif
