#include "snapshot/compare.h"

#define CHUNK ((size_t)128 << 10)
#define XATTR_BYTES ((size_t)SEGFS_XATTR_VALUE_MAX)

static int compare_results(const char *a, ssize_t a_len, const char *b, ssize_t b_len)
{
	if (a_len < 0 || b_len < 0)
		return (int)(a_len < 0 ? a_len : b_len);
	return a_len != b_len || memcmp(a, b, (size_t)a_len) != 0;
}

static int compare_xattrs(struct segfs *fs, const struct state *a, const struct state *b)
{
	ssize_t len = segfs_listxattr(fs, a->at, a->st.ino, NULL, 0);
	ssize_t other = segfs_listxattr(fs, b->at, b->st.ino, NULL, 0);
	char *values, *names;
	int rc;

	if (len < 0 || other < 0)
		return (int)(len < 0 ? len : other);
	if (!len || len != other)
		return len != other;
	values = malloc(2 * XATTR_BYTES + (size_t)len);
	if (!values)
		return -ENOMEM;
	names = values + 2 * XATTR_BYTES;
	len = segfs_listxattr(fs, a->at, a->st.ino, names, (size_t)len);
	rc = len < 0 ? (int)len : 0;
	for (const char *name = names; !rc && name < names + len; name += strlen(name) + 1) {
		char *second = values + XATTR_BYTES;

		rc = compare_results(
			values, segfs_getxattr(fs, a->at, a->st.ino, name, values, XATTR_BYTES),
			second, segfs_getxattr(fs, b->at, b->st.ino, name, second, XATTR_BYTES));
	}
	free(values);
	return rc == -ENODATA ? 1 : rc;
}

int compare_attributes(struct segfs *fs, const struct state *a, const struct state *b)
{
	const struct segfs_stat *x = &a->st, *y = &b->st;

	if (x->mode != y->mode || x->uid != y->uid || x->gid != y->gid || x->rdev != y->rdev)
		return 1;
	if (!S_ISDIR(x->mode) &&
	    (x->size != y->size || x->mtime.sec != y->mtime.sec || x->mtime.nsec != y->mtime.nsec))
		return 1;
	return compare_xattrs(fs, a, b);
}

static int64_t next_data(struct segfs *fs, const struct state *state, uint64_t offset)
{
	int64_t found = segfs_seek(fs, state->at, state->st.ino, offset, false);

	return found == -ENXIO ? INT64_MAX : found;
}

static int compare_data(const struct query *query, const struct state *a, const struct state *b,
                        uint64_t offset, uint64_t end, char *x, char *y)
{
	struct segfs *fs = query->fs;
	int rc = 0;

	while (!rc && offset < end) {
		int64_t in_a = next_data(fs, a, offset), in_b = next_data(fs, b, offset);
		size_t len;

		if (in_a < 0 || in_b < 0)
			return (int)(in_a < 0 ? in_a : in_b);
		offset = min64((uint64_t)in_a, (uint64_t)in_b);
		if (offset >= end)
			break;
		len = min64(end - offset, CHUNK);
		rc = query_step(query);
		if (!rc)
			rc = compare_results(x, segfs_read(fs, a->at, a->st.ino, x, len, offset), y,
			                     segfs_read(fs, b->at, b->st.ino, y, len, offset));
		offset += len;
	}
	return rc;
}

int compare_contents(const struct query *query, const struct state *a, const struct state *b,
                     uint64_t offset, uint64_t len)
{
	char *x, *y;
	int rc;

	if ((!S_ISREG(a->st.mode) && !S_ISLNK(a->st.mode)) || offset >= a->st.size)
		return 0;
	x = malloc(2 * CHUNK);
	if (!x)
		return -ENOMEM;
	y = x + CHUNK;
	if (S_ISLNK(a->st.mode))
		rc = compare_results(x, segfs_readlink(query->fs, a->at, a->st.ino, x), y,
		                     segfs_readlink(query->fs, b->at, b->st.ino, y));
	else
		rc = compare_data(query, a, b, offset, offset + min64(len, a->st.size - offset), x,
		                  y);
	free(x);
	return rc;
}
