#include "segfs/fs/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

struct disk_acl {
	le32 version;
	struct disk_acl_entry {
		le16 tag, permissions;
		le32 id;
	} entries[];
};

_Static_assert(sizeof(struct disk_acl_entry) == sizeof(struct posix_acl_xattr_entry), "ACL entry");

#define RWX 7U

static size_t count_of(size_t len)
{
	return (len - sizeof(struct disk_acl)) / sizeof(struct disk_acl_entry);
}

int acl_check(const void *value, size_t len)
{
	const unsigned required = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
	const unsigned named = ACL_USER | ACL_GROUP;
	const struct disk_acl *acl = value;
	unsigned seen = 0, previous = 0;

	if (!len)
		return 0;
	if (len < sizeof(*acl) || (len - sizeof(*acl)) % sizeof(acl->entries[0]))
		return -EINVAL;
	if (get32(acl->version) != POSIX_ACL_XATTR_VERSION)
		return -EOPNOTSUPP;
	for (size_t i = 0; i < count_of(len); i++) {
		unsigned tag = get16(acl->entries[i].tag);

		/* The tags are single bits, and come in their order. */
		if (!tag || tag > ACL_OTHER || (tag & (tag - 1)) || tag < previous ||
		    (tag == previous && !(tag & named)) || get16(acl->entries[i].permissions) > RWX)
			return -EINVAL;
		seen |= previous = tag;
	}
	if (!seen)
		return 0;
	return (seen & required) == required && (!(seen & named) || (seen & ACL_MASK)) ? 1
	                                                                               : -EINVAL;
}

/* A valid ACL ends with its mask, or else its owning group; and then with others. */
static void find_classes(size_t len, size_t entry[3])
{
	entry[0] = count_of(len) - 1;
	entry[1] = count_of(len) - 2;
	entry[2] = 0;
}

bool acl_to_mode(const void *value, size_t len, uint32_t *mode)
{
	const struct disk_acl *acl = value;
	size_t entry[3];

	find_classes(len, entry);
	*mode &= ~(uint32_t)ACCESSPERMS;
	for (unsigned i = 0; i < 3; i++)
		*mode |= (uint32_t)get16(acl->entries[entry[i]].permissions) << 3 * i;
	return count_of(len) > 3;
}

/* Stores a copy of a valid ACL, changed to imply `mode`. */
static int put_with_mode(struct op *op, const struct named *place, const void *value, size_t len,
                         uint32_t mode)
{
	struct disk_acl *acl = malloc(len);
	size_t entry[3];
	int rc;

	if (!acl)
		return -ENOMEM;
	memcpy(acl, value, len);
	find_classes(len, entry);
	for (unsigned i = 0; i < 3; i++)
		acl->entries[entry[i]].permissions = put16(mode >> 3 * i & RWX);
	rc = named_put_xattr(op, place, name_of(ACL_ACCESS_NAME), acl, len);
	free(acl);
	return rc;
}

/* Sets *len to 0 if there is none. */
static int fetch(struct op *op, uint64_t ino, const char *name, struct named *named,
                 const uint8_t **value, size_t *len)
{
	int rc = named_find(op, ino, RECORD_XATTR, name_of(name), named);

	*len = 0;
	if (rc || !named->found)
		return rc;
	rc = named_value(op, named, value, len);
	return rc || acl_check(*value, *len) == 1 ? rc : -EIO;
}

int acl_follow_mode(struct op *op, const struct inode *inode)
{
	const uint8_t *value;
	struct named named;
	size_t len;
	int rc = fetch(op, inode->st.ino, ACL_ACCESS_NAME, &named, &value, &len);

	return rc || !len ? rc : put_with_mode(op, &named, value, len, inode->st.mode);
}

int acl_inherit(struct op *op, uint64_t dir, struct inode *inode, uint32_t umask)
{
	struct segfs_stat *st = &inode->st;
	uint32_t allowed = UINT32_MAX;
	const uint8_t *value;
	struct named named;
	size_t len;
	int rc;

	if (S_ISLNK(st->mode))
		return 0;
	rc = fetch(op, dir, ACL_DEFAULT_NAME, &named, &value, &len);
	if (rc || !len) {
		st->mode &= ~(umask & ACCESSPERMS);
		return rc;
	}
	if (acl_to_mode(value, len, &allowed)) {
		named = named_first(op->engine, st->ino, RECORD_XATTR, name_of(ACL_ACCESS_NAME));
		rc = put_with_mode(op, &named, value, len, st->mode & allowed);
	}
	st->mode &= allowed;
	if (rc || !S_ISDIR(st->mode))
		return rc;
	named = named_first(op->engine, st->ino, RECORD_XATTR, name_of(ACL_DEFAULT_NAME));
	/* The second key of the bucket, in case the two names share one. */
	named.record.key++;
	return named_put_xattr(op, &named, name_of(ACL_DEFAULT_NAME), value, len);
}
