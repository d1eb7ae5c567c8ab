/* The life of a mount's daemon: open the volume, mount, serve, close. */
#ifndef TOOLS_FUSE_DAEMON_H
#define TOOLS_FUSE_DAEMON_H

#include "tools/when.h"

#include <limits.h>

enum {
	DAEMON_READ_ONLY = 1 << 0,
	DAEMON_SUID = 1 << 1,
	DAEMON_DEV = 1 << 2,
	DAEMON_NOEXEC = 1 << 3,
	DAEMON_SYNC = 1 << 4,
	DAEMON_DIRSYNC = 1 << 5,
	DAEMON_ALLOW_OTHER = 1 << 6,
	DAEMON_ALLOW_ROOT = 1 << 7,
	DAEMON_NO_INDEX = 1 << 8,
	DAEMON_NO_PAST = 1 << 9,
};

struct daemon_config {
	const char *volume;         /* as the user spelled it */
	char volume_path[PATH_MAX]; /* canonical, as is the next */
	char dir[PATH_MAX];
	unsigned flags;
	struct when when;
	uint64_t cache_size;
	unsigned wait_ms;
	bool foreground;
	bool is_slave; /* and read-only for that reason alone, which is to be said */
};

unsigned daemon_default_flags(void);

/* Sets config->dir to a directory that can be mounted on. Reports. */
int daemon_resolve_dir(struct daemon_config *config, const char *dir);

/*
 * Reports. In the foreground, returns once unmounted. Otherwise it forks and returns in both
 * processes: in the parent once mounted, in the child once unmounted.
 */
int daemon_run(struct daemon_config *config);

#endif
