#include "tools/fuse/reader.h"

#include "tools/cli.h"
#include "tools/fuse/adapter.h"
#include "tools/storage.h"

#define BATCH 64
/* How often the newest TID may be pruned before it is pinned; then it is shown all the same. */
#define RACES_MAX 4

static _Thread_local bool trying;

bool reader_is_trying(void)
{
	return trying;
}

static bool is_same(const struct reader *reader, struct segfs *fs)
{
	struct segfs_info info;

	segfs_info(fs, &info);
	return !memcmp(info.uuid, reader->first.uuid, sizeof(info.uuid));
}

static int open_same(const struct reader *reader, const struct segfs_options *options,
                     struct volume *volume)
{
	int rc = volume_open(volume, reader->path, options);

	if (rc || is_same(reader, volume->fs))
		return rc;
	volume_close(volume);
	return cli_fail(-ESTALE, reader->path, "no longer the volume that was mounted");
}

static uint64_t newest_tid(struct segfs *fs)
{
	uint64_t newest, after;

	segfs_nearest(fs, SEGFS_NOW, &newest, &after);
	return newest;
}

/* Prints nothing if the engine refuses, or shows less than `least`. */
static int try_open(const struct reader *reader, bool unguarded, uint64_t least,
                    struct volume *volume)
{
	struct segfs_options options = reader->options;
	int rc;

	*volume = (struct volume){.name = reader->path};
	rc = volume_open_device(reader->path, false, &volume->dev);
	if (rc)
		return rc;
	options.unguarded = unguarded;
	trying = unguarded;
	rc = segfs_open(volume->dev, &options, &volume->fs, NULL);
	trying = false;
	if (rc) {
		volume->dev->close(volume->dev);
		return rc;
	}
	if (is_same(reader, volume->fs) && newest_tid(volume->fs) >= least)
		return 0;
	volume_close(volume);
	return -ESTALE;
}

/* A slave that goes back to a fork does have less than before. */
static int open_lightly(const struct reader *reader, struct volume *volume)
{
	return try_open(reader, true, newest_tid(reader->volume->fs), volume)
	               ? try_open(reader, false, 0, volume)
	               : 0;
}

/* Only an opening that follows the pinning of a TID can tell that it was in time. */
static int open_newest(const struct reader *reader, uint64_t shown, struct volume *volume,
                       uint64_t *tid)
{
	int rc = open_lightly(reader, volume);
	bool held = false;

	for (unsigned races = 0; !rc && !held; races++) {
		struct volume first = *volume;

		*tid = newest_tid(first.fs);
		if (*tid == shown || races == RACES_MAX)
			break;
		rc = segfs_pin(first.fs, *tid);
		if (!rc)
			rc = open_lightly(reader, volume);
		held = !rc && !segfs_pin(volume->fs, *tid);
		volume_close(&first);
	}
	return rc;
}

int reader_start(struct reader *reader, struct volume *volume, const char *path,
                 const struct segfs_options *options, uint64_t *at)
{
	struct volume pinned;
	int rc;

	*reader = (struct reader){
		.path = path, .options = *options, .lock = PTHREAD_MUTEX_INITIALIZER};
	reader->follows = *at == SEGFS_NOW && paths_are_shared(path);
	reader->of_present = *at == SEGFS_NOW && !reader->follows;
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

static void put_in_place(struct adapter *adapter, const struct volume *fresh)
{
	struct reader *reader = &adapter->reader;
	struct volume old = *reader->volume;

	pthread_rwlock_wrlock(&adapter->gate);
	*reader->volume = *fresh;
	reader->overtaken = newest_tid(fresh->fs) != adapter->at;
	reader->renewals++;
	if (reader->follows)
		slave_move(adapter, fresh->fs);
	else
		adapter->fs = fresh->fs;
	nodes_move(&adapter->nodes, fresh->fs);
	pthread_rwlock_unlock(&adapter->gate);
	volume_close(&old);
}

static int replace(struct adapter *adapter)
{
	struct reader *reader = &adapter->reader;
	struct volume fresh;
	int moved, rc = open_same(reader, &reader->options, &fresh);

	if (rc)
		return rc;
	moved = layout_of(fresh.fs) != layout_of(adapter->fs);
	put_in_place(adapter, &fresh);
	return moved;
}

int reader_advance(struct adapter *adapter, uint64_t *tid)
{
	struct reader *reader = &adapter->reader;
	struct volume fresh;
	int rc;

	pthread_mutex_lock(&reader->lock);
	rc = open_newest(reader, adapter->slave.tid, &fresh, tid);
	if (!rc) {
		put_in_place(adapter, &fresh);
		trying = true;
		slave_touch_changed(adapter, *tid);
		slave_advance(adapter, *tid);
		trying = false;
	}
	pthread_mutex_unlock(&reader->lock);
	return rc;
}

int reader_stamp(struct reader *reader, uint64_t *stamp)
{
	int rc;

	pthread_mutex_lock(&reader->lock);
	rc = storage_stamp(reader->volume->dev, stamp);
	pthread_mutex_unlock(&reader->lock);
	return rc;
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
