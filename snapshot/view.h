/*
 * What the daemon and its clients agree on about past views. A view hides setuid bits, device
 * numbers and capabilities. It tells them through attributes that it does not list, so that an
 * undo can put them back.
 */
#ifndef SNAPSHOT_VIEW_H
#define SNAPSHOT_VIEW_H

#include <stdint.h>

#define CAPABILITY_XATTR "security.capability"
#define VIEW_CAPABILITY_XATTR "system.segfs.capability"
#define VIEW_ORIGINAL_XATTR "system.segfs.original"
/* In the present: empty, and there only if the inode keeps no history. */
#define NO_HISTORY_XATTR "system.segfs.nohistory"
/* Followed by a TID in hex. Likewise, if the inode is older, but its past then was not kept. */
#define OMITTED_XATTR "system.segfs.omitted."

/* The value of VIEW_ORIGINAL_XATTR. */
struct view_original {
	uint64_t ino, mode, rdev;
};

#endif
