/* POSIX ACLs, in the form that Linux gives them as extended attributes. */
#ifndef SEGFS_FS_ACL_H
#define SEGFS_FS_ACL_H

#include "segfs/fs/fs.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

/* 1 for a valid ACL, 0 for one with no entries, or a negative errno. */
int acl_check(const void *value, size_t len);

/* Sets the permission bits that a valid ACL implies. False if they say all that it does. */
bool acl_to_mode(const void *value, size_t len, uint32_t *mode);

/* Brings the inode's access ACL, if it has one, in step with its mode. */
int acl_follow_mode(struct op *op, const struct inode *inode);

/* Gives a new inode its directory's default ACL, or else applies the umask to its mode. */
int acl_inherit(struct op *op, uint64_t dir, struct inode *inode, uint32_t umask);

#endif
