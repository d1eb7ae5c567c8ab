/* libfuse's low-level interface, at the version this adapter is written for. */
#ifndef TOOLS_FUSE_LIBFUSE_H
#define TOOLS_FUSE_LIBFUSE_H

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#endif
