#include "snapshot/access.h"

#include "snapshot/util.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#define ACCESS_ACL "system.posix_acl_access"
/* Ends the climb even if damage has made a loop of parents. */
#define DEPTH_MAX 65536

static bool in_group(const struct viewer *viewer, uint32_t gid)
{
	for (size_t i = 0; i < viewer->group_count; i++) {
		if (viewer->groups[i] == gid)
			return true;
	}
	return viewer->gid == gid;
}

/* How the groups that a directory names bear on one request. */
struct verdict {
	bool member, granted, may_be_denied;
};

static void weigh_group(struct verdict *verdict, const struct viewer *viewer, uint32_t gid,
                        bool grants)
{
	if (in_group(viewer, gid)) {
		verdict->member = true;
		verdict->granted |= grants;
	} else if (viewer->groups_unknown && !grants) {
		verdict->may_be_denied = true;
	}
}

/* For anyone but the owner. With an ACL the mode's group bits are its mask. */
static bool allows(const struct viewer *viewer, const struct segfs_stat *st, const char *acl,
                   size_t len, unsigned want)
{
	bool within_mask = (st->mode >> 3 & want) == want;
	struct posix_acl_xattr_entry entry;
	struct verdict verdict = {0};

	if (!len)
		weigh_group(&verdict, viewer, st->gid, within_mask);
	for (size_t i = sizeof(struct posix_acl_xattr_header); i + sizeof(entry) <= len;
	     i += sizeof(entry)) {
		unsigned tag;
		bool grants;

		memcpy(&entry, acl + i, sizeof(entry));
		tag = le16toh(entry.e_tag);
		grants = within_mask && (le16toh(entry.e_perm) & want) == want;
		if (tag == ACL_USER && le32toh(entry.e_id) == viewer->uid)
			return grants;
		if (tag == ACL_GROUP_OBJ || tag == ACL_GROUP)
			weigh_group(&verdict, viewer,
			            tag == ACL_GROUP ? le32toh(entry.e_id) : st->gid, grants);
	}
	if (verdict.member)
		return verdict.granted;
	return !verdict.may_be_denied && (st->mode & want) == want;
}

static int check(struct segfs *fs, const struct viewer *viewer, uint64_t at,
                 const struct segfs_stat *st, unsigned want)
{
	char *acl = NULL;
	ssize_t len;

	if (viewer->uid == st->uid)
		return (st->mode >> 6 & want) == want ? 0 : -EACCES;
	len = segfs_getxattr(fs, at, st->ino, ACCESS_ACL, NULL, 0);
	if (len > 0) {
		acl = malloc((size_t)len);
		len = acl ? segfs_getxattr(fs, at, st->ino, ACCESS_ACL, acl, (size_t)len) : -ENOMEM;
	}
	if (len == -ENODATA)
		len = 0;
	if (len >= 0)
		len = allows(viewer, st, acl, (size_t)len, want) ? 0 : -EACCES;
	free(acl);
	return (int)len;
}

int access_reach(struct segfs *fs, const struct viewer *viewer, uint64_t at, uint64_t dir,
                 bool list)
{
	if (!viewer)
		return 0;
	for (unsigned depth = 0; depth < DEPTH_MAX; depth++) {
		struct segfs_stat st;
		int rc = segfs_getattr(fs, at, dir, 0, &st);

		if (!rc)
			rc = check(fs, viewer, at, &st, ACL_EXECUTE);
		if (!rc && list && !depth)
			rc = check(fs, viewer, at, &st, ACL_READ);
		if (rc || dir == SEGFS_ROOT)
			return rc == -ENOENT ? -EACCES : rc;
		dir = st.parent;
	}
	return -ELOOP;
}
