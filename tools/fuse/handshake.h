/* The kernel's first request, and the flags of it that libfuse 3.14 has no way to ask for. */
#ifndef TOOLS_FUSE_HANDSHAKE_H
#define TOOLS_FUSE_HANDSHAKE_H

#include "tools/fuse/libfuse.h"

/* Linux 5.11: the daemon clears setuid and setgid bits. See privileges.c. */
#define HANDSHAKE_KILLPRIV_V2 (UINT64_C(1) << 28)
/* Linux 6.6: files that are opened with direct_io may be mapped with MAP_SHARED. */
#define HANDSHAKE_DIRECT_MMAP (UINT64_C(1) << 36)

/*
 * Answers it, once mounted. *flags are those to ask for, and then those that the kernel has.
 * -EPROTO if the session has ended.
 */
int handshake(struct fuse_session *session, uint64_t *flags);

#endif
