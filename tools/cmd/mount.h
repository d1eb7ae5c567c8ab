/* What `segfs mount` shares with the helper of mount(8). */
#ifndef TOOLS_CMD_MOUNT_H
#define TOOLS_CMD_MOUNT_H

#include "tools/mount_options.h"

/* Returns an exit status; as daemon_run() does, in two processes. */
int mount_run(struct mount_options *settings, const char *volume, const char *dir);

#endif
