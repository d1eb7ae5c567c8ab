/*
 * How processes share a device, by its advisory lock numbers.
 *
 * A writer holds LOCK_WRITER until it is done, and LOCK_SERVING until it starts
 * to close: others wait for a writer that is closing, and not for one that is
 * serving. A reader shares LOCK_PINS + serial for each segment that it may
 * reach, and the writer frees no such segment. One that stays long shares
 * LOCK_TIDS + tid / 2 instead, and the writer does not prune that TID. A writer holds
 * LOCK_PRUNING from looking for those until its pruning is durable.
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
#define LOCK_PRUNING (LOCK_PINS + SERIAL_LIMIT)
#define LOCK_TIDS (UINT64_C(1) << 62)

/* These two first wait as segfs_options.wait_ms says. */
int locks_take(struct segfs_device *dev, const struct segfs_options *options,
               struct segfs_error *err);
int locks_take_reader(struct segfs_device *dev, unsigned wait_ms, struct segfs_error *err);

/* Failing to drop a lock early only delays others until the device is closed. */
void locks_stop_serving(struct segfs_device *dev);
void locks_unpin_from(struct segfs_device *dev, uint64_t serial);
/* After a claim: lets readers in. */
void locks_keep_writer(struct segfs_device *dev);
void locks_release(struct segfs_device *dev);

/* These two are also true if there is no telling. */
bool locks_writer_is_present(struct segfs_device *dev);
bool locks_pinned(struct segfs_device *dev, uint64_t serial);

/* Pins a TID, then waits until no pruning is under way that could have missed the pin. */
int locks_pin_tid(struct segfs_device *dev, uint64_t tid);
void locks_unpin_tid(struct segfs_device *dev, uint64_t tid);
/* Gives the lowest TID in [first, last] that a reader may have pinned. 1 if there is one. */
int locks_first_pinned_tid(struct segfs_device *dev, uint64_t first, uint64_t last, uint64_t *tid);
int locks_set_pruning(struct segfs_device *dev, bool pruning);

#endif
