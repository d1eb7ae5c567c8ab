/* Changes the flags that the kernel keeps for a mount. Its daemon goes on as it was started. */
#ifndef TOOLS_REMOUNT_H
#define TOOLS_REMOUNT_H

/* Takes the DAEMON_ flags that the mount is to have. Once read-only, it is durable. Reports. */
int remount(const char *dir, unsigned flags);

#endif
