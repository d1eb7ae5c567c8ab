/* Who sent a request. The kernel vouches for the ids; the groups come from /proc. */
#include "tools/fuse/adapter.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

bool caller_is_admin(fuse_req_t req)
{
	uid_t uid = fuse_req_ctx(req)->uid;

	return uid == 0 || uid == getuid();
}

void caller_describe(fuse_req_t req, struct viewer *viewer)
{
	const struct fuse_ctx *caller = fuse_req_ctx(req);
	int room = fuse_req_getgroups(req, 0, NULL), count = room;

	*viewer = (struct viewer){.uid = caller->uid, .gid = caller->gid};
	if (room > 0) {
		viewer->groups = calloc((size_t)room, sizeof(*viewer->groups));
		count = viewer->groups ? fuse_req_getgroups(req, room, viewer->groups) : -ENOMEM;
	}
	viewer->groups_unknown = count < 0 || count > room;
	viewer->group_count = viewer->groups_unknown ? 0 : (size_t)count;
}

bool caller_is_other_process(fuse_req_t req, pid_t other)
{
	pid_t caller = fuse_req_ctx(req)->pid;
	char path[64];

	/* A process outside our namespace has the id 0. */
	if (caller == other || !caller || !other)
		return false;
	snprintf(path, sizeof(path), "/proc/%d/task/%d", other, caller);
	if (!access(path, F_OK))
		return false;
	snprintf(path, sizeof(path), "/proc/%d", other);
	return !access(path, F_OK);
}

/* If the caller's groups cannot be read, it is in none. */
static bool caller_in_group(fuse_req_t req, gid_t gid)
{
	struct viewer viewer;
	bool member = false;

	if (fuse_req_ctx(req)->gid == gid)
		return true;
	caller_describe(req, &viewer);
	for (size_t i = 0; i < viewer.group_count; i++)
		member |= viewer.groups[i] == gid;
	free(viewer.groups);
	return member;
}

bool caller_loses_setgid(fuse_req_t req, const struct segfs_stat *st)
{
	return (st->mode & S_ISGID) && fuse_req_ctx(req)->uid != 0 &&
	       !caller_in_group(req, st->gid);
}
