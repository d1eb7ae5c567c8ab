/* The names that lead into the past: .segfs/at/WHEN, .segfs/snapshots/NAME and name@@TID. */
#include "snapshot/clock.h"
#include "snapshot/path.h"
#include "tools/fuse/adapter.h"

#include <unistd.h>

#define RELEASE_PAUSE_NS 2000000
#define RELEASE_PAUSES 25
#define TOP_NAME ".segfs"
#define AT_NAME "at"
#define SNAPSHOTS_NAME "snapshots"

bool view_reserves(const struct adapter *adapter, const struct node *dir, const char *name)
{
	uint64_t tid;
	size_t stem;

	return !adapter->past_hidden && ((dir->id == FUSE_ROOT_ID && !strcmp(name, TOP_NAME)) ||
	                                 when_split_name(name, &stem, &tid));
}

uint64_t view_inode_number(uint64_t at, uint64_t ino)
{
	/* Spreads the TID over all the bits. Within a view the numbers stay distinct. */
	at = (at ^ at >> 31) * UINT64_C(0x9e3779b97f4a7c15);
	at = (at ^ at >> 29) * UINT64_C(0xd6e8feb86659fd93);
	return (ino ^ at ^ at >> 32) | NODE_MADE_UP;
}

void view_disarm(uint64_t at, struct stat *st)
{
	st->st_ino = view_inode_number(at, st->st_ino);
	if (!S_ISDIR(st->st_mode))
		st->st_mode &= ~(mode_t)(S_ISUID | S_ISGID);
	/* No driver has device 0. */
	st->st_rdev = 0;
}

struct segfs_stat virtual_stat(struct adapter *adapter, uint64_t id)
{
	struct segfs_stat st = {
		.ino = id,
		.parent = id == NODE_TOP || id == SEGFS_ROOT ? SEGFS_ROOT : NODE_TOP,
		.mode = S_IFDIR | 0555,
		.nlink = 1,
		.uid = getuid(),
		.gid = getgid(),
	};
	uint64_t newest, after;

	segfs_nearest(adapter->fs, adapter->at, &newest, &after);
	st.mtime.sec = (int64_t)(newest / NSEC_PER_SEC);
	st.atime = st.ctime = st.mtime;
	return st;
}

ssize_t virtual_readdir(struct adapter *adapter, uint64_t id, uint64_t cookie,
                        struct segfs_dirent *out, size_t max)
{
	static const struct segfs_dirent top[] = {{NODE_AT, 3, S_IFDIR, AT_NAME},
	                                          {NODE_SNAPSHOTS, 4, S_IFDIR, SNAPSHOTS_NAME}};
	struct segfs_snapshot snapshot = {.next = cookie};
	size_t count = 0;
	int rc = 0;

	for (size_t i = 0; id == NODE_TOP && i < 2 && count < max; i++) {
		if (top[i].next > cookie)
			out[count++] = top[i];
	}
	while (id == NODE_SNAPSHOTS && count < max &&
	       !(rc = segfs_snapshot_next(adapter->fs, snapshot.next, &snapshot))) {
		if (snapshot.tid > adapter->at)
			continue;
		out[count] = (struct segfs_dirent){view_inode_number(snapshot.tid, SEGFS_ROOT),
		                                   snapshot.next, S_IFDIR, ""};
		memcpy(out[count++].name, snapshot.name, sizeof(snapshot.name));
	}
	return listing_result(rc) ? rc : (ssize_t)count;
}

static int enter_virtual(struct adapter *adapter, uint64_t id, struct fuse_entry_param *entry)
{
	const struct node node = {.kind = NODE_VIRTUAL, .id = id, .ino = id};
	const struct segfs_stat st = virtual_stat(adapter, id);

	*entry = adapter_describe(adapter, &node, &st);
	return 0;
}

/* The kernel must ask again on each walk: what the name means, and who may use it, can change. */
static int enter_view(struct adapter *adapter, const struct view_name *name, uint64_t at,
                      const struct segfs_stat *st, struct fuse_entry_param *entry)
{
	struct node node;
	int rc = nodes_enter_view(&adapter->nodes, name, at, st->ino, &node);

	if (rc)
		return rc;
	*entry = adapter_describe(adapter, &node, st);
	entry->entry_timeout = 0;
	return 0;
}

static int look_up_root(struct adapter *adapter, const struct view_name *name,
                        struct fuse_entry_param *entry)
{
	struct segfs_stat st;
	struct when when;
	uint64_t at = 0;
	int rc = when_read(name->name, clock_now(), &when, NULL);

	if (name->parent == NODE_SNAPSHOTS && (rc || when.kind != WHEN_SNAPSHOT))
		return -ENOENT;
	/* An age moves on with the clock, but must not do so under a copy that is going on. */
	if (!rc && when.kind == WHEN_TIME)
		at = nodes_busy_view(&adapter->nodes, name);
	if (!rc && !at)
		rc = when_find(adapter->fs, adapter->at, &when, &at, NULL);
	if (!rc)
		rc = segfs_getattr(adapter->fs, at, SEGFS_ROOT, 0, &st);
	return rc ? rc : enter_view(adapter, name, at, &st, entry);
}

/* The kernel has checked the way here as it is now, but not as it was then. */
static int check_reach(fuse_req_t req, uint64_t at, uint64_t dir)
{
	struct viewer viewer;
	int rc;

	if (caller_is_admin(req))
		return 0;
	caller_describe(req, &viewer);
	rc = access_reach(adapter_of(req)->fs, &viewer, at, dir, false);
	free(viewer.groups);
	return rc;
}

/* With nothing before the @@, it is the directory itself. */
static int look_up_version(fuse_req_t req, const struct node *dir, const struct view_name *name,
                           struct fuse_entry_param *entry)
{
	struct adapter *adapter = adapter_of(req);
	char stem[SEGFS_NAME_MAX + 1];
	struct segfs_stat st;
	uint64_t at;
	size_t len;
	int rc;

	if (!when_split_name(name->name, &len, &at) || at > adapter->at || at == SEGFS_NOW)
		return -ENOENT;
	snprintf(stem, sizeof(stem), "%.*s", (int)len, name->name);
	if (!strcmp(stem, "."))
		len = 0;
	rc = path_directory_then(adapter->fs, dir->at, dir->ino, at, &st);
	if (!rc)
		rc = check_reach(req, at, len ? st.ino : st.parent);
	if (!rc && len)
		rc = segfs_lookup(adapter->fs, at, st.ino, stem, 0, &st);
	return rc ? rc : enter_view(adapter, name, at, &st, entry);
}

int view_lookup(fuse_req_t req, const struct node *dir, const char *name,
                struct fuse_entry_param *entry)
{
	struct view_name full = {.parent = dir->id};
	struct adapter *adapter = adapter_of(req);
	int rc;

	if (adapter->past_hidden)
		return -ENOENT;
	if (dir->id == FUSE_ROOT_ID && !strcmp(name, TOP_NAME))
		return enter_virtual(adapter, NODE_TOP, entry);
	if (dir->id == FUSE_ROOT_ID && dir->kind == NODE_VIRTUAL)
		return -ENOENT;
	if (dir->id == NODE_TOP && !strcmp(name, AT_NAME))
		return enter_virtual(adapter, NODE_AT, entry);
	if (dir->id == NODE_TOP)
		return strcmp(name, SNAPSHOTS_NAME) ? -ENOENT
		                                    : enter_virtual(adapter, NODE_SNAPSHOTS, entry);
	snprintf(full.name, sizeof(full.name), "%s", name);
	rc = dir->kind == NODE_VIRTUAL ? look_up_root(adapter, &full, entry)
	                               : look_up_version(req, dir, &full, entry);
	return rc == -ERANGE ? -ENOENT : rc;
}

/*
 * Invalidating a name frees all that is cached and unused beneath it. A process whose directory is
 * that very name loses getcwd(3) until the next lookup, so we name .segfs and not its views.
 */
void views_drop(struct adapter *adapter, bool all)
{
	struct view_name *names;
	size_t count = nodes_idle_views(&adapter->nodes, all, &names);
	bool under_top = false;

	for (size_t i = 0; i < count; i++) {
		if (names[i].parent == NODE_AT || names[i].parent == NODE_SNAPSHOTS)
			under_top = true;
		else
			(void)fuse_lowlevel_notify_inval_entry(adapter->session, names[i].parent,
			                                       names[i].name,
			                                       strlen(names[i].name));
	}
	if (under_top)
		(void)fuse_lowlevel_notify_inval_entry(adapter->session, FUSE_ROOT_ID, TOP_NAME,
		                                       strlen(TOP_NAME));
	free(names);
}

/* The kernel sends its forgets a moment later, and never for a view that is in use. */
void views_release(struct adapter *adapter)
{
	uint64_t count = nodes_count_views(&adapter->nodes);

	views_drop(adapter, true);
	for (unsigned quiet = 0; count && quiet < RELEASE_PAUSES; quiet++) {
		uint64_t before = count;

		nanosleep(&(struct timespec){.tv_nsec = RELEASE_PAUSE_NS}, NULL);
		count = nodes_count_views(&adapter->nodes);
		if (count < before)
			quiet = 0;
	}
}

int views_forget_past(struct adapter *adapter)
{
	int dropped,
		rc = adapter->reader.volume ? reader_renew(adapter, adapter->reader.renewals) : 0;

	views_drop(adapter, true);
	dropped = adapter_drop_caches(adapter, !adapter->writable);
	return rc < 0 ? rc : dropped;
}
