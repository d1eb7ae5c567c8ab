/* Says what to give when an argument names the wrong kind of thing. Not for use in a daemon. */
#ifndef TOOLS_MISNAMED_H
#define TOOLS_MISNAMED_H

/* Reports if what should be a VOLUME is a directory. Otherwise returns 0. */
int misnamed_check_volume(const char *name);

/* Reports `fault`, and the mount point that `name` lies under or is mounted on. Returns rc. */
int misnamed_mount_point(int rc, const char *name, const char *fault);

#endif
