/* Finds where a user's PATH lies, though it or its parents may be gone. Nothing here prints. */
#ifndef TOOLS_LOCATE_H
#define TOOLS_LOCATE_H

#include "tools/mounts.h"

/* As realpath(3), for as much as exists. The last name is followed only if a slash ends it. */
int locate(const char *name, char resolved[PATH_MAX]);

/* Gives the mount, and the path from its root. -EMEDIUMTYPE if that is not one of ours. */
int locate_in_mount(const char *name, struct mount_entry *entry, char path[PATH_MAX]);

#endif
