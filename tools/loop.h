/* A loop device and its backing file are the same storage, but share no locks. */
#ifndef TOOLS_LOOP_H
#define TOOLS_LOOP_H

/* Reports and fails with -EBUSY if `path` is being written to under its other name. */
int loop_check_alias(const char *path);

#endif
