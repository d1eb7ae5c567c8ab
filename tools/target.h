/*
 * The FS argument of a command: a mount point or a volume, mounted or not. A target talks to the
 * daemon where there is one, and otherwise reads the volume itself. Every function reports.
 */
#ifndef TOOLS_TARGET_H
#define TOOLS_TARGET_H

#include "tools/mounts.h"
#include "tools/volume.h"
#include "tools/when.h"

struct target {
	const char *name;
	int mount_fd;                 /* -1 without a daemon */
	struct control_status status; /* as of target_open(); without a daemon, only `info` */
	char volume_path[PATH_MAX];
	char dir[PATH_MAX];   /* the mount point, if there is one */
	struct volume volume; /* open without a daemon, and after target_read() */
};

/* Gives the path of the FS's volume without opening that, as it may be too damaged. */
int target_find_volume(const char *name, char path[PATH_MAX]);

/* On failure there is nothing to close. */
int target_open(struct target *target, const char *name);

/* As target_open(), for one request: a volume that is not mounted is opened as that needs. */
int target_open_for(struct target *target, const char *name, const struct request *request);

/*
 * Opens the mount that `name` lies in, and gives its path from that mount's root. It need not
 * exist. If it is a symbolic link, that is not followed.
 */
int target_open_path(struct target *target, const char *name, char path[PATH_MAX]);

/*
 * As target_open_path(), into request->text. With an FS, `name` is a path from the root of that.
 */
int target_open_within(struct target *target, const char *fs, const char *name,
                       struct request *request);

/*
 * Has the request served, by the daemon if there is one, and passes its rows to `take`. Shows
 * progress, and stops on Ctrl-C.
 */
int target_request(struct target *target, const struct request *request, row_taker *take,
                   void *context);

/* Returns the command's exit status, given how its work ended. */
int target_finish(struct target *target, int rc);

/* Makes every write that has returned durable, and gives the TID. */
int target_sync(struct target *target, uint64_t *tid);

/* Fills the batch with the segments at batch->slot or later. */
int target_segments(struct target *target, struct control_segments *batch);

/* Opens target->volume.fs and gives the `at` to read it with. The present is synced first. */
int target_read(struct target *target, const struct when *when, uint64_t *at);

#endif
