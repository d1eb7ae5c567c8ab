#include "tools/target.h"

#include "snapshot/clock.h"
#include "tools/locate.h"
#include "tools/misnamed.h"
#include "tools/progress.h"
#include "tools/storage.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

/* What is over this soon shows no progress. */
#define QUIET_NS 300000000
#define ASK_AGAIN_MS 50

static int attach(struct target *target, const struct mount_entry *entry)
{
	int fd = control_open(entry->dir, &target->status);

	if (fd < 0)
		return cli_fail(fd, entry->dir, control_strerror(fd));
	target->mount_fd = fd;
	memcpy(target->volume_path, target->status.volume_path, sizeof(target->volume_path));
	memcpy(target->dir, entry->dir, sizeof(target->dir));
	return 0;
}

static int open_mount(struct target *target)
{
	struct mount_entry entry;
	int rc = mounts_find_dir(target->name, &entry);

	if (rc == -EMEDIUMTYPE)
		return misnamed_mount_point(rc, target->name,
		                            "neither a segfs mount point nor a volume");
	return rc ? cli_fail(rc, target->name, control_strerror(rc)) : attach(target, &entry);
}

/* A writer that does not answer may be about to, or about to end. */
static void find_writer(const char *volume, struct mounts_of_volume *mounts)
{
	for (unsigned waited = 0; waited < VOLUME_WAIT_MS; waited += ASK_AGAIN_MS) {
		mounts_find_volume(volume, mounts);
		if (mounts->writer || volume_await_writer(volume, ASK_AGAIN_MS) ||
		    volume_is_written_elsewhere(volume))
			return;
	}
}

static int open_volume(struct target *target, bool write)
{
	struct segfs_options options = {.read_only = !write};
	struct mounts_of_volume mounts;
	int rc;

	snprintf(target->volume_path, sizeof(target->volume_path), "%s", target->name);
	find_writer(target->name, &mounts);
	if (mounts.fd >= 0) {
		target->mount_fd = mounts.fd;
		target->status = mounts.status;
		/* It may have been named by only some of its devices. */
		if (mounts.status.volume.count > 1)
			memcpy(target->volume_path, mounts.status.volume_path, PATH_MAX);
		memcpy(target->dir, mounts.dir, sizeof(target->dir));
		return 0;
	}
	rc = volume_open(&target->volume, target->name, &options);
	if (rc)
		return rc;
	segfs_info(target->volume.fs, &target->status.info);
	target->status.device_count = segfs_devices(target->volume.fs, target->status.devices);
	return 0;
}

/* 1 for a directory, and 0 for what can only be a VOLUME. */
static int classify(const char *name)
{
	struct stat st;

	if (storage_is_shared(name))
		return 0;
	if (!stat(name, &st))
		return S_ISDIR(st.st_mode);
	if ((errno == ENOENT || errno == ENOTDIR || errno == ENAMETOOLONG) && strchr(name, ','))
		return 0;
	if (errno == ENOENT)
		return cli_fail(-ENOENT, name,
		                "No such file or directory; a mount point or a volume goes here");
	return cli_fail(last_error(), name, control_strerror(last_error()));
}

static int open_either(struct target *target, const char *name, bool write)
{
	int rc = classify(name);

	*target = (struct target){.name = name, .mount_fd = -1};
	if (rc < 0)
		return rc;
	return rc ? open_mount(target) : open_volume(target, write);
}

int target_open(struct target *target, const char *name)
{
	return open_either(target, name, false);
}

int target_open_for(struct target *target, const char *name, const struct request *request)
{
	return open_either(target, name, request_writes(request));
}

int target_open_path(struct target *target, const char *name, char path[PATH_MAX])
{
	struct mount_entry entry;
	int rc = locate_in_mount(name, &entry, path);

	*target = (struct target){.name = name, .mount_fd = -1};
	if (rc == -EMEDIUMTYPE)
		return cli_fail(rc, name,
		                "not inside a segfs mount; mount the volume, and give a path under "
		                "its mount point");
	return rc ? cli_fail(rc, name, control_strerror(rc)) : attach(target, &entry);
}

int target_open_within(struct target *target, const char *fs, const char *name,
                       struct request *request)
{
	if (!fs)
		return target_open_path(target, name, request->text);
	/* An empty variable in a script must not come to mean everything. */
	if (!*name || strlen(name) >= sizeof(request->text))
		return cli_fail(*name ? -ENAMETOOLONG : -ENOENT, name, NULL);
	memcpy(request->text, name, strlen(name) + 1);
	return target_open_for(target, fs, request);
}

struct receiver {
	row_taker *take;
	void *context;
	uint64_t started;
};

static int receive(void *context, const struct row *row)
{
	const struct receiver *receiver = context;

	progress_clear();
	return receiver->take(receiver->context, row);
}

static bool show_progress(void *context, const char *stage, uint64_t done, uint64_t total)
{
	if (clock_now() - ((const struct receiver *)context)->started < QUIET_NS)
		return !progress_stopped();
	return progress_step(*stage ? stage : "waiting", done, total);
}

int target_request(struct target *target, const struct request *request, row_taker *take,
                   void *context)
{
	struct holdings holdings;
	struct receiver receiver = {take, context, clock_now()};
	const struct service service = {
		.fs = target->volume.fs,
		.at = SEGFS_NOW,
		.writable = request_writes(request),
		.holdings = &holdings,
		.context = &receiver,
		.emit = receive,
		.progress = show_progress,
	};
	struct segfs_error err = {0};
	int rc = target->mount_fd < 0 ? holdings_init(&holdings, target->volume.dev) : 0;

	if (rc)
		return cli_fail(rc, target->name, NULL);
	progress_begin();
	rc = target->mount_fd >= 0 ? control_request(target->mount_fd, &service, request, &err)
	                           : request_run(&service, request, &err);
	progress_clear();
	if (rc && target->mount_fd < 0)
		storage_explain(target->volume.dev, rc, &err);
	return rc ? cli_fail(rc, target->name, *err.message ? err.message : control_strerror(rc))
	          : 0;
}

int target_finish(struct target *target, int rc)
{
	if (target->mount_fd >= 0)
		close(target->mount_fd);
	return volume_close(&target->volume) || rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

int target_sync(struct target *target, uint64_t *tid)
{
	int rc;

	*tid = target->status.info.tid;
	if (target->mount_fd >= 0)
		rc = control_sync(target->mount_fd, tid);
	else if (target->volume.beside_writer)
		return cli_fail(-EBUSY, target->name,
		                "its writer's mount is out of reach; run this on the mount point");
	else
		rc = volume_flush_cache(target->volume_path);
	if (rc)
		cli_error("%s: cannot make the latest changes durable: %s", target->name,
		          control_strerror(rc));
	return rc;
}

int target_segments(struct target *target, struct control_segments *batch)
{
	int rc;

	if (target->mount_fd < 0) {
		batch->count = segfs_segments(target->volume.fs, batch->slot, batch->segments,
		                              CONTROL_SEGMENTS_MAX);
		return 0;
	}
	rc = control_segments(target->mount_fd, batch);
	return rc ? cli_fail(rc, target->name, control_strerror(rc)) : 0;
}

/* Since it was mounted, the volume's path may have come to mean another file. */
static int check_reachable(const struct target *target)
{
	struct volume_id id;

	if (!volume_identify(target->volume_path, &id) &&
	    volume_id_equal(&id, &target->status.volume))
		return 0;
	cli_error("%s: its volume cannot be reached at %s; name the volume instead", target->name,
	          target->volume_path);
	return -ENOENT;
}

static int open_mounted_volume(struct target *target)
{
	const struct segfs_options options = {.read_only = true};
	int rc = check_reachable(target);

	return rc ? rc : volume_open(&target->volume, target->volume_path, &options);
}

int target_find_volume(const char *name, char path[PATH_MAX])
{
	struct target target = {.name = name, .mount_fd = -1};
	int rc = classify(name);

	if (rc < 0)
		return rc;
	if (!rc) {
		snprintf(path, PATH_MAX, "%s", name);
		return 0;
	}
	rc = open_mount(&target);
	if (rc)
		return rc;
	close(target.mount_fd);
	memcpy(path, target.volume_path, PATH_MAX);
	return check_reachable(&target);
}

int target_read(struct target *target, const struct when *when, uint64_t *at)
{
	struct when shown = {.kind = WHEN_TID};
	int rc;

	if (target->mount_fd < 0)
		return when_resolve(when, target->volume.fs, target->name, at);
	if (when->kind != WHEN_PRESENT) {
		/* The past stays readable when the present can no longer be committed. */
		(void)control_sync(target->mount_fd, &shown.value);
		rc = 0;
	} else {
		rc = target_sync(target, &shown.value);
	}
	if (!rc)
		rc = open_mounted_volume(target);
	if (rc)
		return rc;
	/* What a writer showed a moment ago may have been pruned since; its present cannot be. */
	if (when->kind == WHEN_PRESENT && !target->status.writer)
		when = &shown;
	return when_resolve(when, target->volume.fs, target->name, at);
}
