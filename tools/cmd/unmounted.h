/* What ls, cat, import and export share. */
#ifndef TOOLS_CMD_UNMOUNTED_H
#define TOOLS_CMD_UNMOUNTED_H

#include "archive/job.h"
#include "tools/target.h"

/* A path in a volume, opened for reading. */
struct found {
	struct target target;
	struct segfs *fs;
	const char *path;
	uint64_t at;
	struct segfs_stat st;
};

/*
 * `flags` are for segfs_resolve(), and a NULL path is the root. Reports. After a success, end with
 * target_finish().
 */
int found_open(struct found *found, const char *volume, const char *path, const struct when *when,
               unsigned flags);

/* Reports that reading it failed, or `below` it if that is not NULL. Returns rc. */
int found_fail(const struct found *found, const char *below, int rc);

/* A job whose stream is a descriptor. It shows progress, prints warnings, and stops on Ctrl-C. */
struct transfer {
	struct job job;
	const char *subject; /* for warnings */
	const char *stage;
	int fd, stop_fd;
	bool stream_failed;
	uint64_t streamed, size; /* of the stream; the size is 0 if it is not known */
	uint64_t quiet_until, next_look;
};

/* Reports. */
int transfer_begin(struct transfer *transfer, const char *subject, const char *stage, int fd);

#endif
