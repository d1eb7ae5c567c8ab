/*
 * Healing in a volume's host. The command keeps the key and the connection to the replica, and
 * the host asks through it. Nothing here prints.
 */
#ifndef TOOLS_HOST_HEAL_H
#define TOOLS_HOST_HEAL_H

#include "segfs/heal.h"

void host_heal_serve(struct segfs *fs, int fd);

/* segfs_heal(), at the other end of a connection to HOST_HEAL. */
int host_heal(int fd, const struct segfs_replica *replica, const struct segfs_progress *progress,
              struct segfs_heal_result *result, struct segfs_error *err);

#endif
