/*
 * A rollback under the kernel's caches.
 *
 * With the writeback cache, nothing that a daemon says changes the size or times of a regular file
 * that the kernel has cached, and its dirty pages may arrive at any time. So such a file's node is
 * retired and its names are invalidated: the next lookup makes a new node. The same goes for what
 * vanishes, and for what comes back after the kernel has marked it deleted. The rest of what
 * changed only needs its attributes fetched again.
 */
#include "snapshot/util.h"
#include "tools/fuse/adapter.h"

/* A node that the rollback changed; or with a name, one of a directory's entries. */
struct stale {
	uint64_t ino, id;
	const char *name;
	bool contents;
};

struct refresh {
	struct adapter *adapter;
	uint64_t before, after;
	VEC(struct stale) inodes, entries;
	struct strings names;
};

static int add_entry(struct refresh *refresh, const struct segfs_link *link)
{
	struct stale entry = {.id = nodes_find_live(&refresh->adapter->nodes, link->dir)};

	if (!entry.id)
		return 0;
	entry.name = strings_keep(&refresh->names, link->name);
	return entry.name ? vec_push(&refresh->entries, entry) : -ENOMEM;
}

static int add_inode(struct refresh *refresh, uint64_t ino, bool contents)
{
	const struct stale inode = {ino, nodes_find_live(&refresh->adapter->nodes, ino), NULL,
	                            contents};

	if (refresh->inodes.count && refresh->inodes.at[refresh->inodes.count - 1].ino == ino) {
		refresh->inodes.at[refresh->inodes.count - 1].contents |= contents;
		return 0;
	}
	return inode.id ? vec_push(&refresh->inodes, inode) : 0;
}

/* Invalidating a name would unmount what is on it, so one that reads the same is spared. */
static bool link_is_same(const struct refresh *refresh, const struct segfs_change *change)
{
	struct segfs_stat st;

	return !segfs_lookup(refresh->adapter->fs, change->added ? refresh->before : refresh->after,
	                     change->link.dir, change->link.name, 0, &st) &&
	       st.ino == change->link.ino;
}

static int gather(struct refresh *refresh)
{
	struct segfs_cursor cursor = {0};
	struct segfs_change change;
	int rc = 0;

	while (!rc && !(rc = segfs_next_change(refresh->adapter->fs, refresh->before,
	                                       refresh->after, &cursor, &change))) {
		rc = add_inode(refresh, change.ino, change.kind == SEGFS_CHANGE_CONTENTS);
		if (!rc && change.kind == SEGFS_CHANGE_LINK && !link_is_same(refresh, &change))
			rc = add_entry(refresh, &change.link);
	}
	return listing_result(rc);
}

static bool same_time(struct segfs_time a, struct segfs_time b)
{
	return a.sec == b.sec && a.nsec == b.nsec;
}

/* Leaves in `old` what it was. */
static bool must_retire(const struct refresh *refresh, const struct stale *inode,
                        struct segfs_stat *old)
{
	struct adapter *adapter = refresh->adapter;
	struct segfs_stat now;
	bool gone;

	if (inode->ino == SEGFS_ROOT)
		return false;
	gone = segfs_getattr(adapter->fs, SEGFS_NOW, inode->ino, 0, &now);
	if (!gone && now.no_history)
		return false;
	if (segfs_getattr(adapter->fs, refresh->before, inode->ino, 0, old) || !old->nlink || gone)
		return true;
	if (!S_ISREG(now.mode))
		return false;
	if (inode->contents || old->size != now.size || old->data_bytes != now.data_bytes ||
	    !same_time(old->mtime, now.mtime))
		return true;
	/* A ctime is not worth cutting a writer off for. */
	return !same_time(old->ctime, now.ctime) && !writers_has(&adapter->writers, inode->id);
}

static int retire_if_need_be(struct refresh *refresh, const struct stale *inode)
{
	struct adapter *adapter = refresh->adapter;
	struct segfs_cursor cursor = {0};
	struct segfs_stat old = {0};
	struct segfs_link link;
	int rc;

	if (nodes_find_live(&adapter->nodes, inode->ino) != inode->id ||
	    !must_retire(refresh, inode, &old))
		return 0;
	rc = nodes_retire(&adapter->nodes, inode->id, refresh->before);
	for (uint32_t names = S_ISREG(old.mode) ? old.nlink : 0; !rc && names;) {
		rc = segfs_next_link(adapter->fs, refresh->before, inode->ino, &cursor, &link);
		if (!rc && link.span.until > refresh->before) {
			names--;
			rc = add_entry(refresh, &link);
		}
	}
	return listing_result(rc);
}

/* No request runs meanwhile, so none sees the new state through an old node. */
static int switch_over(struct refresh *refresh, uint64_t target)
{
	struct segfs *fs = refresh->adapter->fs;
	uint64_t tid;
	int rc;

	segfs_nearest(fs, SEGFS_NOW, &refresh->before, &tid);
	rc = segfs_pin(fs, refresh->before);
	if (rc)
		return rc;
	rc = segfs_rollback(fs, target, &tid);
	if (!rc || rc == -EBUSY)
		refresh->after = tid;
	if (!rc)
		rc = gather(refresh);
	for (size_t i = 0; i < refresh->inodes.count; i++) {
		int failed = retire_if_need_be(refresh, &refresh->inodes.at[i]);

		rc = rc ? rc : failed;
	}
	segfs_unpin(fs, refresh->before);
	return rc;
}

/* This waits for the kernel's locks, whose holders may be waiting for a worker. */
static int tell_kernel(const struct refresh *refresh)
{
	struct fuse_session *session = refresh->adapter->session;
	int rc = 0;

	for (size_t i = 0; i < refresh->entries.count; i++) {
		const struct stale *entry = &refresh->entries.at[i];
		int failed = fuse_lowlevel_notify_inval_entry(session, entry->id, entry->name,
		                                              strlen(entry->name));

		rc = rc ? rc : listing_result(failed);
	}
	for (size_t i = 0; i < refresh->inodes.count; i++) {
		int failed =
			fuse_lowlevel_notify_inval_inode(session, refresh->inodes.at[i].id, -1, 0);

		rc = rc ? rc : listing_result(failed);
	}
	return rc;
}

int adapter_rollback(struct adapter *adapter, uint64_t tids[ROLLBACK_ROWS])
{
	struct refresh refresh = {.adapter = adapter};
	int told, rc;

	pthread_rwlock_wrlock(&adapter->gate);
	rc = switch_over(&refresh, tids[ROLLBACK_TARGET]);
	pthread_rwlock_unlock(&adapter->gate);
	told = tell_kernel(&refresh);
	tids[ROLLBACK_BEFORE] = refresh.before;
	tids[ROLLBACK_AFTER] = refresh.after;
	free(refresh.inodes.at);
	free(refresh.entries.at);
	strings_free(&refresh.names);
	return rc ? rc : told;
}
