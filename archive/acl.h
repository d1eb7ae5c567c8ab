/* POSIX ACLs, between the text in a tar archive and the extended attribute that Linux has. */
#ifndef ARCHIVE_ACL_H
#define ARCHIVE_ACL_H

#include "archive/pax.h"

#define ACCESS_ACL "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"

/* Appends the attribute's value. Names without an id are looked up on this machine. */
int acl_text_to_xattr(struct slice text, struct bytes *value, struct segfs_error *err);

/* Appends the text, with ids and no names. */
int acl_xattr_to_text(const struct xattr *xattr, struct bytes *text);

#endif
