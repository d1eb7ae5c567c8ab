/* Opens a VOLUME in this process. Every function reports. */
#ifndef TOOLS_VOLUME_H
#define TOOLS_VOLUME_H

#include "segfs/segfs.h"

/*
 * How long to wait for a writer that has no mount. A plain umount(8) returns before the daemon has
 * even noticed it; once the daemon is closing, the engine waits for as long as that takes.
 */
#define VOLUME_WAIT_MS 3000

/* Why a volume whose TID is 0 cannot be read. */
#define VOLUME_EMPTY "it is a slave whose first copy is not yet whole; let it finish following"

struct volume {
	const char *name; /* the caller's string */
	struct segfs_device *dev;
	struct segfs *fs;
	bool beside_writer; /* a reader that sees only what another process had committed */
};

/* Opens only the storage, as a list, refusing any that another filesystem has taken over. */
int volume_open_device(const char *volume, bool write, struct segfs_device **list);

/* Opens one more device, whatever it holds, and puts it in the list. */
int volume_extend_list(struct segfs_device *list, const char *path, bool write,
                       struct segfs_device **dev);

/* As cli_fail(), with what more the devices can say of it. */
int volume_report(struct segfs_device *list, int rc, const char *name, struct segfs_error *err);

/* These four print nothing. */

/* Whether its writer is on another host. */
bool volume_is_written_elsewhere(const char *volume);
/* segfs_device_await_writer() on the devices that can be opened. False if a writer remains. */
bool volume_await_writer(const char *volume, unsigned wait_ms);
/* A writer that was killed may have left its last commit in the host's cache. */
int volume_flush_cache(const char *volume);
/* Advises the host to forget what it has cached of the volume, so that reads reach the medium. */
void volume_drop_cache(const char *volume);

/* On failure the volume is left closed. */
int volume_open(struct volume *volume, const char *path, const struct segfs_options *options);

/* Does nothing to a volume that is zeroed or closed. */
int volume_close(struct volume *volume);

#endif
