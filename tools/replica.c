#include "tools/replica.h"

#include "replicate/util.h"
#include "tools/blanks.h"
#include "tools/progress.h"
#include "tools/size.h"
#include "tools/stop.h"
#include "tools/storage.h"

#include <sys/stat.h>
#include <unistd.h>

/* What is over this soon shows no progress. */
#define QUIET_MS 300

int replica_option(const struct command *command, struct replica_volume *replica, int key,
                   const char *value)
{
	struct segfs_mkfs_options options = {0};
	struct segfs_error err = {0};

	replica->json |= key == 'j';
	replica->slave.discard |= key == 'D';
	if ((key == 's' || key == 'S') &&
	    !size_parse(value, key == 's' ? &replica->size : &replica->segment_size))
		return cli_usage(command, "'%s' is not a size such as 512M or 1.5T", value);
	options.segment_size = replica->segment_size;
	if (segfs_mkfs_check(SEGFS_SEGMENT_SIZE_MAX * SEGFS_SEGMENTS_MIN, &options, &err))
		return cli_usage(command, "%s", err.message);
	return EXIT_SUCCESS;
}

static void report(void *context, const char *message)
{
	progress_clear();
	cli_error("%s: %s", ((const struct replica_volume *)context)->path, message);
}

static void report_from_engine(void *context, const char *message)
{
	cli_error("%s: %s", ((const struct replica_volume *)context)->path, message);
}

static void on_unmount(void *context)
{
	(void)context;
	stop_now();
}

static void serve_follower(void *follower, int fd)
{
	replicate_follower_serve(follower, fd);
}

static int open_for_writing(struct replica_volume *replica)
{
	const struct segfs_options options = {
		.background = true,
		.following = true,
		.wait_ms = VOLUME_WAIT_MS,
		.env = {.context = replica, .report = report_from_engine},
	};
	int rc = volume_open(&replica->volume, replica->path, &options);

	if (!rc)
		rc = host_start(&replica->volume, &replica->host);
	if (!rc && replica->dir)
		rc = follow_mount_start(replica->host, replica->dir, on_unmount, NULL,
		                        &replica->mount);
	if (rc)
		return rc;
	if (replica->follower)
		host_offer(replica->host, HOST_FOLLOWER, serve_follower, replica->follower);
	replica->slave.hub = host_hub(replica->host);
	return 0;
}

/* Of the first device; 0 for an image that is empty or not there. `ours` may be NULL. */
static uint64_t present_size(const char *volume, bool *ours)
{
	struct segfs_device *dev;
	struct paths paths;
	uint64_t size;

	if (paths_split(volume, &paths) || storage_open(paths.at[0], 0, &dev, NULL))
		return 0;
	size = dev->size;
	if (ours)
		*ours = segfs_probe(dev) == SEGFS_PROBE_FIRST;
	dev->close(dev);
	return size;
}

static int create(const struct replica_volume *replica, const struct segfs_source *source,
                  const void *greeting, size_t length)
{
	uint64_t present = present_size(replica->path, NULL);
	struct segfs_mkfs_options options = {.segment_size = source->segment_size};
	struct blanks blanks = {.size = replica->size, .unasked = true, .options = &options};
	struct segfs_error err = {0};
	int rc;

	if (!blanks.size && !present)
		blanks.size = source->total_bytes;
	/* On a volume of another size, the source's segments may not suit. */
	if (replica->segment_size ||
	    segfs_mkfs_check(blanks.size ? blanks.size : present, &options, NULL))
		options.segment_size = replica->segment_size;
	rc = blanks_take(&blanks, replica->path);
	if (!rc && (rc = segfs_mkfs_slave(blanks.list, &options, greeting, length, &err)))
		cli_fail(rc, replica->path, err.message);
	if (rc)
		blanks_end(&blanks, NULL);
	else
		blanks_release(&blanks);
	return rc;
}

static int open_for_stream(void *context, const void *greeting, size_t length,
                           struct replicate_hub **hub)
{
	struct replica_volume *replica = context;
	struct segfs_error err = {0};
	struct segfs_source source;
	int rc = segfs_stream_source(greeting, length, &source, &err);

	if (rc)
		return cli_fail(rc, replica->path, err.message);
	if (replica->exists && memcmp(replica->uuid, source.uuid, sizeof(source.uuid)) != 0)
		return cli_fail(
			-EXDEV, replica->path,
			"it holds another filesystem than the source, and is left as it is");
	if (!replica->exists)
		rc = create(replica, &source, greeting, length);
	if (!rc)
		rc = open_for_writing(replica);
	*hub = replica->slave.hub;
	return rc;
}

static void touched(void *context, uint64_t ino)
{
	const struct replica_volume *replica = context;

	if (replica->mount)
		follow_mount_touched(replica->mount, ino);
}

static void shown(void *context, uint64_t tid)
{
	const struct replica_volume *replica = context;

	if (replica->mount)
		follow_mount_shown(replica->mount, tid);
}

static void show_progress(void *context, uint64_t bytes)
{
	const struct replica_volume *replica = context;

	if (steady_now() - replica->started > QUIET_MS * NSEC_PER_MS)
		progress_step("MiB received", bytes / MIB, 0);
}

/* 1 if it holds a segfs volume, and 0 if it has yet to be made. */
static int probe(const char *volume)
{
	struct segfs_device *list;
	bool ours = false;
	int rc;

	/* Looking for other filesystems is slow, and opening ours does it anyway. */
	if (!present_size(volume, &ours) || ours)
		return ours;
	rc = volume_open_device(volume, false, &list);
	if (rc)
		return rc;
	rc = segfs_probe(segfs_devices_get(list, 0));
	list->close(list);
	return rc < 0 ? cli_fail(rc, volume, NULL) : rc != SEGFS_PROBE_NONE;
}

/* What is wrong with a cluster is better said before the source is asked. */
static int check_cluster(const char *volume)
{
	struct segfs_error err = {0};
	struct segfs_device *dev;
	struct paths paths;
	int rc;

	if (paths_split(volume, &paths) || !storage_is_shared(paths.at[0]))
		return 0;
	rc = storage_open(paths.at[0], 0, &dev, &err);
	if (!rc)
		dev->close(dev);
	return rc && rc != -ENOENT ? cli_fail(rc, paths.at[0], err.message) : 0;
}

static int check_paths(const struct replica_volume *replica)
{
	struct stat st;

	if (!stat(replica->path, &st) && !S_ISREG(st.st_mode) && !S_ISBLK(st.st_mode))
		return cli_fail(-ENOTBLK, replica->path,
		                "neither an image file nor a block device");
	if (!replica->dir)
		return 0;
	/* A follower that was killed leaves a dead mount, which mounting clears away. */
	if (stat(replica->dir, &st))
		return errno == ENOTCONN ? 0 : cli_fail(last_error(), replica->dir, NULL);
	return S_ISDIR(st.st_mode) ? 0 : cli_fail(-ENOTDIR, replica->dir, NULL);
}

int replica_prepare(struct replica_volume *replica)
{
	const struct segfs_options options = {.read_only = true, .wait_ms = VOLUME_WAIT_MS};
	struct segfs_info info;
	struct volume reader;
	bool busy;
	int rc = check_paths(replica);

	replica->started = steady_now();
	replica->slave = (struct replicate_slave){.context = replica,
	                                          .open = open_for_stream,
	                                          .touched = touched,
	                                          .shown = shown,
	                                          .progress = show_progress,
	                                          .report = report,
	                                          .discard = replica->slave.discard};
	if (!rc)
		rc = check_cluster(replica->path);
	if (!rc)
		rc = probe(replica->path);
	if (rc <= 0)
		return rc;
	rc = volume_open(&reader, replica->path, &options);
	if (rc)
		return rc;
	segfs_info(reader.fs, &info);
	busy = reader.beside_writer;
	volume_close(&reader);
	if (busy)
		return cli_fail(-EBUSY, replica->path,
		                "in use; unmount it, or stop its follower, first");
	replica->exists = true;
	memcpy(replica->uuid, info.uuid, sizeof(replica->uuid));
	return info.slave ? open_for_writing(replica) : 0;
}

int replica_fail(const struct replica_volume *replica, int rc, const char *source,
                 const struct segfs_error *err)
{
	const char *advice = "";

	progress_clear();
	if (rc == -ECANCELED)
		return cli_fail(rc, replica->path, "stopped; what it has so far is kept");
	if (!*err->message)
		return rc;
	if (rc == -EEXIST)
		advice = "; pass --discard-diverged to destroy what differs here";
	else if (rc == -EPERM)
		advice = "; promote the source first, or pass --discard-diverged";
	else if (rc == -ERANGE)
		advice = "; send again, with an earlier --since";
	else if (rc == -ENOSPC)
		advice = "; the slave is full: prune it, or use 'segfs volume grow'";
	if (rc == -ENOLINK || rc == -EKEYREJECTED || rc == -EBADMSG || rc == -EAGAIN)
		cli_error("%s: %s", source, err->message);
	else
		cli_error("%s: %s%s", replica->path, err->message, advice);
	return rc;
}

int replica_close(struct replica_volume *replica)
{
	int rc, unmounted;

	progress_clear();
	unmounted = follow_mount_stop(replica->mount);
	host_stop(replica->host);
	rc = volume_close(&replica->volume);
	return rc ? rc : unmounted;
}

int replica_print(const struct replica_volume *replica, const struct replicate_received *received)
{
	if (replica->json)
		return cli_print_json(json_pack("{s:o, s:I}", "tid", cli_json_tid(received->tid),
		                                "bytes", (json_int_t)received->bytes));
	printf(TID_FORMAT "\n", received->tid);
	return 0;
}
