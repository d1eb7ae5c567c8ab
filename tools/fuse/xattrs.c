/* Extended attributes. The engine stores any name; Linux's namespaces are applied here. */
#include "snapshot/util.h"
#include "snapshot/view.h"
#include "tools/fuse/adapter.h"

#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#define ACCESS_ACL "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"
#define TRUSTED "trusted."
/* The kernel's limit on a list of names, and on a value. */
#define XATTR_BYTES_MAX 65536

static bool starts_with(const char *name, const char *prefix)
{
	return !strncmp(name, prefix, strlen(prefix));
}

static bool is_acl(const char *name)
{
	return !strcmp(name, ACCESS_ACL) || !strcmp(name, DEFAULT_ACL);
}

static int check_name(const char *name)
{
	static const char *const namespaces[] = {"user.", "security.", TRUSTED, NULL};

	for (const char *const *prefix = namespaces; *prefix; prefix++) {
		if (starts_with(name, *prefix))
			return name[strlen(*prefix)] ? 0 : -EINVAL;
	}
	return is_acl(name) ? 0 : -EOPNOTSUPP;
}

/* An access ACL sets the mode, so as with chmod(2) an outsider to the group loses setgid. */
static int add_acl_flags(fuse_req_t req, uint64_t ino, unsigned *flags)
{
	struct segfs_stat st;
	int rc = segfs_getattr(adapter_of(req)->fs, SEGFS_NOW, ino, 0, &st);

	if (!rc && caller_loses_setgid(req, &st))
		*flags |= SEGFS_XATTR_CLEAR_SETGID;
	return rc;
}

void op_setxattr(fuse_req_t req, const struct node *node, const char *name, const char *value,
                 size_t size, int flags)
{
	int rc = check_name(name);
	unsigned how = 0;

	how |= flags & XATTR_CREATE ? SEGFS_XATTR_CREATE : 0;
	how |= flags & XATTR_REPLACE ? SEGFS_XATTR_REPLACE : 0;
	if (!strcmp(name, ACCESS_ACL))
		rc = add_acl_flags(req, node->ino, &how);
	if (!rc)
		rc = segfs_setxattr(adapter_of(req)->fs, node->ino, name, value, size, how);
	reply_status(req, rc);
}

/* A `size` of 0 asks only for the length. */
static void reply_bytes(fuse_req_t req, const char *buf, ssize_t len, size_t size)
{
	if (len < 0)
		reply_status(req, len);
	else if (!size)
		fuse_reply_xattr(req, (size_t)len);
	else if ((size_t)len > size)
		reply_status(req, -ERANGE);
	else
		fuse_reply_buf(req, buf, (size_t)len);
}

static ssize_t get_original(struct adapter *adapter, const struct node *node, char *buf,
                            size_t size)
{
	struct view_original original;
	struct segfs_stat st;
	int rc = adapter_stat(adapter, node, &st);

	if (rc)
		return rc;
	original = (struct view_original){st.ino, st.mode, st.rdev};
	if (size >= sizeof(original))
		memcpy(buf, &original, sizeof(original));
	return sizeof(original);
}

static int get_omitted(struct adapter *adapter, const struct node *node, uint64_t tid)
{
	struct segfs_span span;
	struct segfs_stat st;
	int rc = adapter_stat(adapter, node, &st);

	if (rc || st.birth_tid > tid)
		return rc ? rc : -ENODATA;
	rc = segfs_last_version(adapter->fs, tid, node->ino, SEGFS_VERSION_INODE, &span);
	return rc ? listing_result(rc) : -ENODATA;
}

static ssize_t get(struct adapter *adapter, const struct node *node, const char *name, char *buf,
                   size_t size)
{
	bool past = node->kind == NODE_PAST;
	struct segfs_stat st;
	int rc;

	if (node->kind == NODE_VIRTUAL || (past && !strcmp(name, CAPABILITY_XATTR)))
		return -ENODATA;
	if (!strcmp(name, NO_HISTORY_XATTR)) {
		rc = adapter_stat(adapter, node, &st);
		return rc || st.no_history ? rc : -ENODATA;
	}
	if (starts_with(name, OMITTED_XATTR))
		return get_omitted(adapter, node, strtoull(name + strlen(OMITTED_XATTR), NULL, 16));
	if (past && !strcmp(name, VIEW_ORIGINAL_XATTR))
		return get_original(adapter, node, buf, size);
	if (past && !strcmp(name, VIEW_CAPABILITY_XATTR))
		name = CAPABILITY_XATTR;
	rc = check_name(name);
	return rc ? rc : segfs_getxattr(adapter->fs, node->at, node->ino, name, buf, size);
}

void op_getxattr(fuse_req_t req, const struct node *node, const char *name, size_t size)
{
	char *buf = size ? malloc(size) : NULL;
	ssize_t len = size && !buf ? -ENOMEM : get(adapter_of(req), node, name, buf, size);

	reply_bytes(req, buf, len, size);
	free(buf);
}

static ssize_t hide(char *list, size_t len, const char *prefix)
{
	size_t kept = 0, step;

	for (size_t i = 0; i < len; i += step) {
		step = strlen(list + i) + 1;
		if (!starts_with(list + i, prefix)) {
			memmove(list + kept, list + i, step);
			kept += step;
		}
	}
	return (ssize_t)kept;
}

void op_listxattr(fuse_req_t req, const struct node *node, size_t size)
{
	struct adapter *adapter = adapter_of(req);
	char *list = malloc(XATTR_BYTES_MAX);
	ssize_t len = -ENOMEM;

	if (node->kind == NODE_VIRTUAL)
		len = 0;
	else if (list)
		len = segfs_listxattr(adapter->fs, node->at, node->ino, list, XATTR_BYTES_MAX);
	if (len > 0 && node->kind == NODE_PAST)
		len = hide(list, (size_t)len, CAPABILITY_XATTR);
	/* The kernel guards the values of trusted attributes, but leaves hiding their names to us.
	 */
	if (len > 0 && fuse_req_ctx(req)->uid != 0)
		len = hide(list, (size_t)len, TRUSTED);
	reply_bytes(req, list, len == -ERANGE ? -E2BIG : len, size);
	free(list);
}

void op_removexattr(fuse_req_t req, const struct node *node, const char *name)
{
	int rc = check_name(name);

	if (!rc)
		rc = segfs_removexattr(adapter_of(req)->fs, node->ino, name);
	/* On Linux, removing an ACL that is not there succeeds. */
	reply_status(req, rc == -ENODATA && is_acl(name) ? 0 : rc);
}
