#include "tools/fuse/follow.h"

#include "tools/fuse/session.h"
#include "tools/mounts.h"

#include <sys/statvfs.h>
#include <unistd.h>

struct follow_mount {
	struct host *host;
	void (*ended)(void *context);
	void *context;
	struct daemon_config config;
	struct session session;
	bool mounted;
};

static int mount_as(struct follow_mount *mount, bool writable)
{
	struct adapter *adapter = &mount->session.adapter;
	struct volume_id id;
	int rc;

	mount->session = (struct session){.context = mount->context, .ended = mount->ended};
	mount->config.flags = daemon_default_flags() | (writable ? 0 : DAEMON_READ_ONLY);
	adapter_init(adapter, host_fs(mount->host), SEGFS_NOW, writable);
	adapter->host = mount->host;
	adapter->holdings = host_holdings(mount->host);
	holdings_describe(adapter->holdings, &id, mount->config.volume_path);
	if (!writable)
		slave_init(adapter);
	rc = session_start(&mount->session, &mount->config);
	if (rc)
		adapter_destroy(adapter);
	mount->mounted = !rc;
	return rc;
}

static int unmount(struct follow_mount *mount)
{
	int rc;

	if (!mount->mounted)
		return 0;
	mount->mounted = false;
	rc = session_stop(&mount->session);
	adapter_destroy(&mount->session.adapter);
	return rc;
}

/* A follower that was killed leaves its mount behind, and should be able to just start again. */
static int clear_dead_mount(const char *dir, struct host *host)
{
	struct segfs_error err = {0};
	struct volume_id ours;
	struct mount_entry entry;
	char volume[PATH_MAX];
	struct statvfs unused;
	int rc;

	holdings_describe(host_holdings(host), &ours, volume);
	if (!statvfs(dir, &unused) || errno != ENOTCONN || mounts_find_dir(dir, &entry) ||
	    !volume_may_have(entry.volume, &ours))
		return 0;
	rc = mounts_detach(entry.dir, true, &err);
	return rc ? cli_fail(rc, dir, err.message) : 0;
}

int follow_mount_start(struct host *host, const char *dir, void (*ended)(void *context),
                       void *context, struct follow_mount **started)
{
	struct follow_mount *mount = calloc(1, sizeof(*mount));
	int rc;

	*started = NULL;
	if (!mount)
		return cli_fail(-ENOMEM, dir, NULL);
	mount->host = host;
	mount->ended = ended;
	mount->context = context;
	rc = clear_dead_mount(dir, host);
	if (!rc)
		rc = daemon_resolve_dir(&mount->config, dir);
	if (!rc)
		rc = mount_as(mount, false);
	if (rc)
		free(mount);
	else
		*started = mount;
	return rc;
}

void follow_mount_touched(void *mount, uint64_t ino)
{
	slave_touch(&((struct follow_mount *)mount)->session.adapter, ino);
}

void follow_mount_shown(void *mount, uint64_t tid)
{
	slave_show(&((struct follow_mount *)mount)->session.adapter, tid);
}

int follow_mount_promote(struct follow_mount *mount)
{
	int rc = unmount(mount);

	return rc ? rc : mount_as(mount, true);
}

int follow_mount_stop(struct follow_mount *mount)
{
	int rc = mount ? unmount(mount) : 0;

	free(mount);
	return rc;
}
