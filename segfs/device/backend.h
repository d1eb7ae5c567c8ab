/*
 * What a loadable module gives the tools, for storage that is not a path and that several hosts
 * share. Its devices' locks are leases: they lapse when their holder is not heard from.
 */
#ifndef SEGFS_DEVICE_BACKEND_H
#define SEGFS_DEVICE_BACKEND_H

#include "segfs/segfs.h"

#define BACKEND_SYMBOL "segfs_backend"
#define RADOS_PREFIX "rados://"

struct backend {
	const char *version; /* of the package; the rest is trusted only if that matches */

	/*
	 * As segfs_device_open(); -ENOENT if there is no such device. With SEGFS_DEVICE_CREATE it
	 * makes one of no size, or gives -EEXIST.
	 */
	int (*open)(const char *name, unsigned flags, struct segfs_device **dev,
	            struct segfs_error *err);
	/* Ends the threads and connections that no open device needs. Call it before fork(). */
	void (*rest)(void);

	/* These two need a claim. The first is as segfs_device_recreate(); 0 is the default segment
	 * size. */
	int (*recreate)(struct segfs_device *dev, uint64_t size, uint64_t segment_size,
	                struct segfs_error *err);
	int (*remove)(struct segfs_device *dev);

	/* A random number, which the device keeps for life. */
	uint64_t (*identify)(struct segfs_device *dev);
	/* Gives a number that changes soon after a writer has come, flushed or gone. */
	int (*stamp)(struct segfs_device *dev, uint64_t *stamp);
	/*
	 * 0 if the handle's locks still hold, and -ESTALE if they are lost for good. It waits only
	 * if the lease is overdue, and may then give -ETIMEDOUT.
	 */
	int (*confirm)(struct segfs_device *dev);
	/* Whether there is a writer, on a host of another name. */
	bool (*is_written_elsewhere)(struct segfs_device *dev);
	/* Puts a better message in `err`, if the handle knows why a call on it gave `rc`. */
	void (*explain)(struct segfs_device *dev, int rc, struct segfs_error *err);
};

#endif
