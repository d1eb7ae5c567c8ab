/*
 * A read-only mount of the present stays at one TID, but no TID shows the files that keep no
 * history. So it takes those from the present of the volume, as that was when last opened.
 */
#include "tools/fuse/adapter.h"

bool present_is_mixed(const struct adapter *adapter, const struct node *node)
{
	return adapter->reader.of_present && adapter->reader.overtaken && node->kind == NODE_LIVE;
}

static int find_moment(struct adapter *adapter, uint64_t ino, uint64_t *at, struct segfs_stat *st)
{
	int rc = segfs_getattr(adapter->fs, adapter->at, ino, 0, st);

	*at = adapter->at;
	if (rc != -ENOENT)
		return rc;
	rc = segfs_getattr(adapter->fs, SEGFS_NOW, ino, 0, st);
	if (rc || !st->no_history)
		return rc ? rc : -ENOENT;
	*at = SEGFS_NOW;
	return 0;
}

int present_place(struct adapter *adapter, struct node *node)
{
	struct segfs_stat st;
	int rc = 0;

	if (present_is_mixed(adapter, node))
		rc = find_moment(adapter, node->ino, &node->at, &st);
	else if (adapter->reader.of_present && node->kind == NODE_LIVE)
		node->at = SEGFS_NOW;
	return rc == -ENOENT ? 0 : rc;
}

int present_lookup(struct adapter *adapter, const struct node *dir, const char *name,
                   struct segfs_stat *st)
{
	int rc = segfs_lookup(adapter->fs, dir->at, dir->ino, name, adapter->hold, st);
	uint64_t at;

	if (!present_is_mixed(adapter, dir))
		return rc;
	if (rc == -ENOENT && dir->at != SEGFS_NOW) {
		rc = segfs_lookup(adapter->fs, SEGFS_NOW, dir->ino, name, 0, st);
		if (!rc && !st->no_history)
			return -ENOENT;
	} else if (dir->at != SEGFS_NOW) {
		return rc;
	}
	if (!rc)
		rc = find_moment(adapter, st->ino, &at, st);
	/* One that had history at our TID is where it was then. */
	return !rc && dir->at != SEGFS_NOW && at != SEGFS_NOW ? -ENOENT : rc;
}

/* 1 if a name that the directory has now is shown, and not as one that it had at our TID. */
static int is_extra(struct adapter *adapter, const struct node *dir,
                    const struct segfs_dirent *name)
{
	struct segfs_stat st;
	int rc = present_lookup(adapter, dir, name->name, &st);

	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return dir->at == SEGFS_NOW || st.no_history;
}

/* Gives the first such name that resumes at `last` or before; 0 if there is none. */
static int next_extra(struct adapter *adapter, const struct node *dir, uint64_t cookie,
                      uint64_t last, struct segfs_dirent *out)
{
	for (;; cookie = out->next) {
		int rc = (int)segfs_readdir(adapter->fs, SEGFS_NOW, dir->ino, cookie, out, 1);

		if (rc <= 0 || out->next > last)
			return rc < 0 && rc != -ENOENT ? rc : 0;
		rc = is_extra(adapter, dir, out);
		if (rc)
			return rc;
	}
}

/* Cookies rise in the same order at every TID, so the two listings merge. */
static int next_name(struct adapter *adapter, const struct node *dir, uint64_t cookie,
                     struct segfs_dirent *out)
{
	struct segfs_dirent extra;
	int found = 0, rc;

	if (dir->at != SEGFS_NOW)
		found = (int)segfs_readdir(adapter->fs, dir->at, dir->ino, cookie, out, 1);
	if (found < 0)
		return found;
	rc = next_extra(adapter, dir, cookie, found ? out->next - 1 : UINT64_MAX, &extra);
	if (rc > 0)
		*out = extra;
	return rc ? rc : found;
}

ssize_t present_readdir(struct adapter *adapter, const struct node *dir, uint64_t cookie,
                        struct segfs_dirent *out, size_t max)
{
	size_t count = 0;
	int rc = 0;

	if (!present_is_mixed(adapter, dir))
		return segfs_readdir(adapter->fs, dir->at, dir->ino, cookie, out, max);
	while (count < max && (rc = next_name(adapter, dir, cookie, &out[count])) > 0)
		cookie = out[count++].next;
	return rc < 0 ? rc : (ssize_t)count;
}
