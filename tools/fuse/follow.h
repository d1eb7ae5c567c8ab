/*
 * The mount of a slave, inside the process that follows. In order:
 *
 *   volume_open(), host_start(), follow_mount_start(), any number of receivers,
 *   perhaps segfs_promote() and follow_mount_promote(),
 *   follow_mount_stop(), host_stop(), volume_close()
 *
 * It has threads of its own, which take no signal.
 */
#ifndef TOOLS_FUSE_FOLLOW_H
#define TOOLS_FUSE_FOLLOW_H

#include "tools/host.h"

struct follow_mount;

/*
 * Returns once mounted, read-only. Until the first delta is whole the root is empty. If somebody
 * unmounts it, `ended` is called from another thread. The process should then stop, since
 * `segfs umount` waits for it. Reports.
 */
int follow_mount_start(struct host *host, const char *dir, void (*ended)(void *context),
                       void *context, struct follow_mount **started);

/* For struct segfs_receiver_options, from one thread at a time. It shows a TID once told so. */
void follow_mount_touched(void *mount, uint64_t ino);
void follow_mount_shown(void *mount, uint64_t tid);

/*
 * After segfs_promote(): puts an ordinary writable mount in its place, which `ended` then applies
 * to. Files that were open give ENOTCONN. After a failure nothing is mounted. Reports.
 */
int follow_mount_promote(struct follow_mount *mount);

/* Unmounts if need be, and frees it. NULL is fine. Reports. */
int follow_mount_stop(struct follow_mount *mount);

#endif
