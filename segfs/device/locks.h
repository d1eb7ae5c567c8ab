/*
 * How processes share a device, by its advisory lock numbers.
 *
 * A writer holds LOCK_WRITER until it is done, and LOCK_SERVING until it starts
 * to close: others wait for a writer that is closing, and not for one that is
 * serving. A reader shares LOCK_PINS + serial for each segment that it may
 * reach, and the writer frees no such segment.
 */
#ifndef SEGFS_DEVICE_LOCKS_H
#define SEGFS_DEVICE_LOCKS_H

#include "segfs/segfs.h"

enum {
	LOCK_WRITER,
	LOCK_SERVING,
	LOCK_PINS
};

#define SERIAL_LIMIT (UINT64_C(1) << 61)

/* These two first wait as segfs_options.wait_ms says. */
int locks_take_writer(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err);
int locks_take_reader(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err);

/* Failing to drop a lock early only delays others until the device is closed. */
void locks_stop_serving(struct segfs_device *dev);
void locks_unpin_from(struct segfs_device *dev, uint64_t serial);
void locks_release(struct segfs_device *dev);

/* These two are also true if there is no telling. */
bool locks_writer_is_present(struct segfs_device *dev);
bool locks_pinned(struct segfs_device *dev, uint64_t serial);

#endif
