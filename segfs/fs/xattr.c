/* Extended attributes. */
#include "segfs/fs/acl.h"

struct request {
	uint64_t ino;
	const char *name;
	const void *value;
	size_t len;
	unsigned flags;
	bool remove;
};

static int find(struct op *op, uint64_t ino, const char *name, struct inode *inode,
                struct named *named)
{
	struct name wanted = name_of(name);
	int rc;

	if (!wanted.length || wanted.length > SEGFS_NAME_MAX)
		return -ERANGE;
	rc = inode_load(op, ino, inode);
	return rc ? rc : named_find(op, ino, RECORD_XATTR, wanted, named);
}

/* 1 if the value is to be stored, and 0 if it is an ACL that amounts to none. */
static int take_acl(const struct request *request, struct inode *inode)
{
	bool access = !strcmp(request->name, ACL_ACCESS_NAME);
	int rc;

	if (!access && strcmp(request->name, ACL_DEFAULT_NAME) != 0)
		return 1;
	if (S_ISLNK(inode->st.mode))
		return -EOPNOTSUPP;
	rc = acl_check(request->value, request->len);
	if (rc <= 0)
		return rc;
	if (!access)
		return S_ISDIR(inode->st.mode) ? 1 : -EACCES;
	if (request->flags & SEGFS_XATTR_CLEAR_SETGID)
		inode->st.mode &= ~(uint32_t)S_ISGID;
	return acl_to_mode(request->value, request->len, &inode->st.mode);
}

static int change(struct op *op, const struct request *request)
{
	struct inode inode;
	struct named named;
	int rc = change_begin(op);

	if (!rc)
		rc = find(op, request->ino, request->name, &inode, &named);
	if (rc)
		return rc;
	if (request->flags & (named.found ? SEGFS_XATTR_CREATE : SEGFS_XATTR_REPLACE))
		return named.found ? -EEXIST : -ENODATA;
	rc = request->remove ? 0 : take_acl(request, &inode);
	if (rc > 0)
		rc = named_put_xattr(op, &named, name_of(request->name), request->value,
		                     request->len);
	else if (!rc && named.found)
		rc = change_delete(op, &named.record);
	inode.st.ctime = op->now;
	if (!rc)
		rc = inode_store(op, &inode);
	return rc ? rc : change_commit(op, request->remove ? PURPOSE_DELETE : PURPOSE_GROW);
}

static int run(struct segfs *fs, const struct request *request)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, SEGFS_NOW);

	while (rc == RETRY)
		rc = change(&op, request);
	return op_leave(&op, rc);
}

int segfs_setxattr(struct segfs *fs, uint64_t ino, const char *name, const void *value, size_t len,
                   unsigned flags)
{
	if (len > SEGFS_XATTR_VALUE_MAX)
		return -E2BIG;
	return run(fs, &(struct request){ino, name, value, len, flags, false});
}

int segfs_removexattr(struct segfs *fs, uint64_t ino, const char *name)
{
	return run(fs, &(struct request){ino, name, NULL, 0, SEGFS_XATTR_REPLACE, true});
}

static int get(struct op *op, uint64_t ino, const char *name, void *buf, size_t room)
{
	const uint8_t *value;
	struct inode inode;
	struct named named;
	size_t len;
	int rc = find(op, ino, name, &inode, &named);

	if (!rc)
		rc = named.found ? named_value(op, &named, &value, &len) : -ENODATA;
	if (rc)
		return rc;
	if (room && len > room)
		return -ERANGE;
	if (room)
		memcpy(buf, value, len);
	return (int)len;
}

ssize_t segfs_getxattr(struct segfs *fs, uint64_t at, uint64_t ino, const char *name, void *buf,
                       size_t len)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = get(&op, ino, name, buf, len);
	return op_leave(&op, rc);
}

struct listing {
	char *buf;
	size_t room, used;
	uint64_t next;
};

static int list(struct op *op, uint64_t ino, struct listing *listing)
{
	struct inode inode;
	struct entry entry;
	struct name name;
	int rc = inode_load(op, ino, &inode);

	if (rc)
		return rc;
	for (; !(rc = op_next(op, ino, &listing->next, KEY_XATTR_LAST, &entry)); listing->next++) {
		if (entry.record.type != RECORD_XATTR || named_name(&entry, &name))
			return -EIO;
		if (listing->room) {
			if (name.length >= listing->room - listing->used)
				return -ERANGE;
			memcpy(listing->buf + listing->used, name.bytes, name.length);
			listing->buf[listing->used + name.length] = '\0';
		}
		listing->used += name.length + 1;
	}
	return rc == -ENOENT ? 0 : rc;
}

ssize_t segfs_listxattr(struct segfs *fs, uint64_t at, uint64_t ino, char *buf, size_t len)
{
	struct listing listing = {.room = len, .next = KEY_XATTR_FIRST};
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	listing.buf = buf;
	op_freeze(&op);
	while (rc == RETRY)
		rc = list(&op, ino, &listing);
	rc = op_leave(&op, rc);
	return rc ? rc : (ssize_t)listing.used;
}
