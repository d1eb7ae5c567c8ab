/* Works out which volume a list of devices is, and whether they belong together. Writes nothing. */
#ifndef SEGFS_SEGMENT_ASSEMBLE_H
#define SEGFS_SEGMENT_ASSEMBLE_H

#include "segfs/segment/header.h"

enum {
	ASSEMBLE_EXHAUSTIVE = 1 << 0, /* as for probe_identity() */
	ASSEMBLE_DEGRADED = 1 << 1,   /* devices may be missing */
};

/* `list` may be a single device. Fails as segfs_open() does. */
int assemble(struct segfs_device *list, unsigned flags, struct identity *identity,
             struct segfs_error *err);

/* Says which devices are missing, followed by `advice`. Gives -ENODEV. */
int name_missing(const struct identity *identity, const char *advice, struct segfs_error *err);

#endif
