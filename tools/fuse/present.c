/*
 * A read-only mount of the present stays at one TID, but no TID shows the files that keep no
 * history. So it takes those from the present of the volume, as that was when last opened.
 * So does a slave's mount, whose TID moves on.
 */
#include "tools/fuse/adapter.h"

bool present_is_mixed(const struct adapter *adapter, const struct node *node)
{
	return node->kind == NODE_LIVE &&
	       (adapter->slave.following ||
	        (adapter->reader.of_present && adapter->reader.overtaken));
}

static int find_moment(struct adapter *adapter, uint64_t ino, uint64_t *at, struct segfs_stat *st)
{
	int rc;

	*at = adapter->slave.following ? adapter->slave.tid : adapter->at;
	rc = segfs_getattr(adapter->fs, *at, ino, 0, st);
	/* A former master has discarded that TID, and is about to tell us. */
	if (rc == -ERANGE && adapter->slave.following) {
		*at = SEGFS_NOW;
		return segfs_getattr(adapter->fs, *at, ino, 0, st);
	}
	if (rc != -ENOENT)
		return rc;
	rc = segfs_getattr(adapter->fs, SEGFS_NOW, ino, 0, st);
	if (rc || !st->no_history)
		return rc ? rc : -ENOENT;
	*at = SEGFS_NOW;
	return 0;
}

/* ESTALE makes the kernel walk the path again. */
static int place_on_slave(struct adapter *adapter, struct node *node)
{
	struct segfs_stat st;
	int rc = 0;

	if (node->kind == NODE_RETIRED)
		return segfs_getattr(adapter->fs, node->at, node->ino, 0, &st) ? -ESTALE : 0;
	if (node->id == FUSE_ROOT_ID && !adapter->slave.tid)
		node->kind = NODE_VIRTUAL;
	else if (node->kind == NODE_LIVE)
		rc = adapter->slave.tid ? find_moment(adapter, node->ino, &node->at, &st) : -ENOENT;
	return rc == -ENOENT ? -ESTALE : rc;
}

int present_place(struct adapter *adapter, struct node *node)
{
	struct segfs_stat st;
	int rc = 0;

	if (adapter->slave.following)
		return place_on_slave(adapter, node);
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

	if (slave_has_lost(adapter, dir))
		return -ENOENT;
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

static bool is_newest(struct segfs *fs, uint64_t tid)
{
	uint64_t newest, after;

	segfs_nearest(fs, SEGFS_NOW, &newest, &after);
	return newest == tid;
}

ssize_t present_readdir(struct adapter *adapter, const struct node *dir, uint64_t cookie,
                        struct segfs_dirent *out, size_t max)
{
	size_t count = 0;
	int rc = 0;

	if (slave_has_lost(adapter, dir))
		return 0;
	if (!present_is_mixed(adapter, dir))
		return segfs_readdir(adapter->fs, dir->at, dir->ino, cookie, out, max);
	/* A slave is mostly at the TID that it shows, and then there is nothing to merge. */
	if (is_newest(adapter->fs, dir->at)) {
		ssize_t found = segfs_readdir(adapter->fs, SEGFS_NOW, dir->ino, cookie, out, max);

		if (is_newest(adapter->fs, dir->at))
			return found;
	}
	while (count < max && (rc = next_name(adapter, dir, cookie, &out[count])) > 0)
		cookie = out[count++].next;
	return rc < 0 ? rc : (ssize_t)count;
}
