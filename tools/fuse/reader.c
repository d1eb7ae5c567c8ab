#include "tools/fuse/reader.h"

#include "tools/cli.h"
#include "tools/fuse/adapter.h"

#define BATCH 64

static int open_same(const struct reader *reader, const struct segfs_options *options,
                     struct volume *volume)
{
	struct segfs_info info;
	int rc = volume_open(volume, reader->path, options);

	if (rc)
		return rc;
	segfs_info(volume->fs, &info);
	if (!memcmp(info.uuid, reader->first.uuid, sizeof(info.uuid)))
		return 0;
	volume_close(volume);
	return cli_fail(-ESTALE, reader->path, "no longer the volume that was mounted");
}

static uint64_t newest_tid(struct segfs *fs)
{
	uint64_t newest, after;

	segfs_nearest(fs, SEGFS_NOW, &newest, &after);
	return newest;
}

int reader_start(struct reader *reader, struct volume *volume, const char *path,
                 const struct segfs_options *options, uint64_t *at)
{
	struct volume pinned;
	int rc;

	*reader = (struct reader){.path = path,
	                          .options = *options,
	                          .of_present = *at == SEGFS_NOW,
	                          .lock = PTHREAD_MUTEX_INITIALIZER};
	segfs_info(volume->fs, &reader->first);
	if (reader->of_present)
		*at = reader->first.tid;
	reader->options.pinned_tid = *at;
	reader->options.wait_ms = 0;
	rc = open_same(reader, &reader->options, &pinned);
	if (rc)
		return rc;
	volume_close(volume);
	*volume = pinned;
	reader->volume = volume;
	reader->overtaken = newest_tid(volume->fs) != *at;
	return 0;
}

/* Serials are never reused, so this changes whenever a segment has been freed or filled. */
static uint64_t layout_of(struct segfs *fs)
{
	struct segfs_segment_info batch[BATCH];
	uint64_t sum = newest_tid(fs), slot = 0;
	size_t count;

	while ((count = segfs_segments(fs, slot, batch, BATCH))) {
		for (size_t i = 0; i < count; i++)
			sum = sum * UINT64_C(0x9e3779b97f4a7c15) + batch[i].serial * 2 +
			      batch[i].retired;
		slot = batch[count - 1].slot + 1;
	}
	return sum;
}

static int replace(struct adapter *adapter)
{
	struct reader *reader = &adapter->reader;
	struct volume fresh, old = *reader->volume;
	int moved, rc = open_same(reader, &reader->options, &fresh);

	if (rc)
		return rc;
	moved = layout_of(fresh.fs) != layout_of(old.fs);
	pthread_rwlock_wrlock(&adapter->gate);
	*reader->volume = fresh;
	reader->overtaken = newest_tid(fresh.fs) != adapter->at;
	reader->renewals++;
	adapter->fs = fresh.fs;
	nodes_move(&adapter->nodes, fresh.fs);
	pthread_rwlock_unlock(&adapter->gate);
	volume_close(&old);
	return moved;
}

int reader_renew(struct adapter *adapter, uint64_t renewals)
{
	int rc;

	pthread_mutex_lock(&adapter->reader.lock);
	rc = adapter->reader.renewals == renewals ? replace(adapter) : 1;
	pthread_mutex_unlock(&adapter->reader.lock);
	return rc;
}

int reader_open_steady(const struct reader *reader, struct volume *volume)
{
	struct segfs_options options = reader->options;

	options.pinned_tid = 0;
	return open_same(reader, &options, volume);
}
