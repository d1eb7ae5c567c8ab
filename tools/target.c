#include "tools/target.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

static int open_mount(struct target *target)
{
	struct mount_entry entry;
	int rc = mounts_find_dir(target->name, &entry);

	if (rc == -EMEDIUMTYPE)
		return cli_fail(rc, target->name, "neither a segfs mount point nor a volume");
	if (!rc)
		rc = control_open(entry.dir, &target->status);
	if (rc < 0)
		return cli_fail(rc, target->name, control_strerror(rc));
	target->mount_fd = rc;
	memcpy(target->volume_path, entry.volume, sizeof(target->volume_path));
	return 0;
}

static int open_volume(struct target *target)
{
	struct segfs_options options = {.read_only = true};
	struct mounts_of_volume mounts;
	int rc;

	snprintf(target->volume_path, sizeof(target->volume_path), "%s", target->name);
	mounts_find_volume(target->name, &mounts);
	if (mounts.fd >= 0) {
		target->mount_fd = mounts.fd;
		target->status = mounts.status;
		return 0;
	}
	options.wait_ms = mounts.writer ? 0 : VOLUME_WAIT_MS;
	rc = volume_open(&target->volume, target->name, &options);
	if (!rc)
		segfs_info(target->volume.fs, &target->status.info);
	return rc;
}

int target_open(struct target *target, const char *name)
{
	struct stat st;

	*target = (struct target){.name = name, .mount_fd = -1};
	if (stat(name, &st))
		return cli_fail(last_error(), name, control_strerror(last_error()));
	return S_ISDIR(st.st_mode) ? open_mount(target) : open_volume(target);
}

int target_finish(struct target *target, int rc)
{
	if (target->mount_fd >= 0)
		close(target->mount_fd);
	return volume_close(&target->volume) || rc ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* A writer that was killed may have left its last commit in the host's cache. */
static int flush_volume(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	int rc;

	if (fd < 0)
		return last_error();
	/* A host filesystem that cannot be written has no fsync. */
	rc = fdatasync(fd) && errno != EINVAL && errno != EROFS ? last_error() : 0;
	close(fd);
	return rc;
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
		rc = flush_volume(target->volume_path);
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
	struct stat st;
	int rc;

	if (stat(name, &st))
		return cli_fail(last_error(), name, control_strerror(last_error()));
	if (!S_ISDIR(st.st_mode)) {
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
	struct when shown = {.given = true};
	int rc;

	if (target->mount_fd < 0)
		return when_resolve(when, target->volume.fs, target->name, at);
	if (when->given) {
		/* The past stays readable when the present can no longer be committed. */
		(void)control_sync(target->mount_fd, &shown.tid);
		rc = 0;
	} else {
		rc = target_sync(target, &shown.tid);
	}
	if (!rc)
		rc = open_mounted_volume(target);
	if (rc)
		return rc;
	return when_resolve(when->given ? when : &shown, target->volume.fs, target->name, at);
}
