/* The list that follows -o: segfs's own options, and those that mount(8) passes on. */
#ifndef TOOLS_MOUNT_OPTIONS_H
#define TOOLS_MOUNT_OPTIONS_H

#include "tools/cli.h"
#include "tools/fuse/daemon.h"

struct mount_options {
	struct daemon_config config;
	bool asked_rw;
	bool remount;
	bool sloppy; /* unknown options are ignored */
};

/* These return an exit status, and name `command` in their errors. */

int mount_options_take(const struct command *command, struct mount_options *options,
                       const char *list);

/* After the last list: sets the flags that other options imply. */
int mount_options_finish(const struct command *command, struct mount_options *options);

#endif
