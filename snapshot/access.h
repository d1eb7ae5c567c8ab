/*
 * What the past's permissions let a user see, for the questions that the kernel cannot check:
 * those that reach a past directory without walking to it.
 */
#ifndef SNAPSHOT_ACCESS_H
#define SNAPSHOT_ACCESS_H

#include "segfs/segfs.h"

/* NULL in its place sees everything, as root does. */
struct viewer {
	uint32_t uid, gid;
	gid_t *groups;
	size_t group_count;
	bool groups_unknown; /* then only what is allowed whatever the groups */
};

/*
 * 0 if at the kept TID `at` the viewer could search every directory from the root down to `dir`,
 * and with `list` read `dir` too. Otherwise -EACCES.
 */
int access_reach(struct segfs *fs, const struct viewer *viewer, uint64_t at, uint64_t dir,
                 bool list);

#endif
