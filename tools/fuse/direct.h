/* The one flag of the FUSE handshake that libfuse 3.14 has no way to ask for. */
#ifndef TOOLS_FUSE_DIRECT_H
#define TOOLS_FUSE_DIRECT_H

#include "tools/fuse/libfuse.h"

/*
 * Lets files that are opened with direct_io be mapped with MAP_SHARED, on Linux 6.6 and later.
 * Call it once mounted, from the thread that will then answer the kernel's first request.
 */
int direct_allow_mmap(struct fuse_session *session);

#endif
