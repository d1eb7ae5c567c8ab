/* Decides whether a batch that may not have been flushed reached the device whole. */
#ifndef SEGFS_LOG_VALIDATE_H
#define SEGFS_LOG_VALIDATE_H

#include "segfs/log/commit.h"

/* 0 if every record and all data are there, -EBADMSG if not, or the device's error. */
int commit_check_data(struct volume *vol, const struct commit *commit);

#endif
