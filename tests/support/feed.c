#include "tests/support/feed.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "segfs/segment/checksum.h"

struct fixture *slave_new(struct segfs *source, struct setup setup)
{
	static uint64_t seed = 100;
	struct fixture *f = check_alloc(sizeof(*f));
	const struct segfs_mkfs_options mkfs = {
		.segment_size = setup.segment_size ? setup.segment_size : MIB,
		.env = world_env(&f->world),
	};
	struct segfs_sender *sender;
	const void *greeting;
	struct memdev *dev;
	ssize_t length;

	world_init(&f->world, seed++);
	f->store = store_new(setup.size ? setup.size : 64 * MIB);
	f->store->segment_size = mkfs.segment_size;
	f->options = (struct segfs_options){
		.background = setup.background, .cache_size = setup.cache_size, .env = mkfs.env};
	CHECK_OK(segfs_sender_new(source, &sender, NULL));
	length = segfs_sender_next(sender, &greeting, NULL);
	CHECK_LE(1, length);
	dev = memdev_open(f->store);
	CHECK_OK(segfs_mkfs_slave(&dev->device, &mkfs, greeting, (size_t)length, NULL));
	memdev_close(dev);
	segfs_sender_free(sender);
	fixture_open(f);
	return f;
}

void slave_free(struct fixture *f)
{
	if (f->fs)
		fixture_close(f);
	check_is_clean(f->store, f->options);
	fixture_free(f);
}

void slave_follow_deletions(struct segfs *fs)
{
	struct segfs_config config;

	segfs_config_get(fs, &config);
	config.follow_deletions = true;
	CHECK_OK(segfs_config_set(fs, &config));
}

int feed_open(struct feed *feed, struct segfs *source, struct segfs *slave, bool discard)
{
	uint8_t request[SEGFS_REQUEST_SIZE];
	int rc;

	*feed = (struct feed){0};
	sync_tid(source);
	CHECK_OK(segfs_sender_new(source, &feed->sender, NULL));
	CHECK_OK(segfs_receiver_new(slave, &(struct segfs_receiver_options){.discard = discard},
	                            &feed->receiver, NULL));
	rc = feed_step(feed);
	if (rc < 0)
		return rc;
	segfs_receiver_request(feed->receiver, request);
	return segfs_sender_ask(feed->sender, request, &feed->err);
}

int feed_step(struct feed *feed)
{
	int rc;

	if (!feed->length) {
		ssize_t length = segfs_sender_next(feed->sender, &feed->frame, &feed->err);

		if (length <= 0)
			return (int)length;
		feed->length = (size_t)length;
	}
	rc = segfs_receiver_take(feed->receiver, feed->frame, feed->length, &feed->err);
	if (rc)
		return rc;
	feed->bytes += feed->length;
	feed->length = 0;
	return 1;
}

int feed_drain(struct feed *feed)
{
	int rc;

	do
		rc = feed_step(feed);
	while (rc > 0);
	return rc;
}

void feed_until(struct feed *feed, uint64_t bytes)
{
	while (feed->bytes < bytes)
		CHECK_EQ(feed_step(feed), 1);
}

void feed_close(struct feed *feed)
{
	segfs_receiver_free(feed->receiver);
	segfs_sender_free(feed->sender);
}

uint64_t catch_up(struct segfs *source, struct segfs *slave)
{
	uint64_t tid = tid_of(source);
	struct feed feed;

	if (feed_open(&feed, source, slave, false) || feed_drain(&feed))
		FAIL("the stream failed: %s", feed.err.message);
	CHECK(segfs_receiver_is_level(feed.receiver));
	CHECK_LE(tid, tid_of(slave));
	feed_close(&feed);
	return feed.bytes;
}

static uint64_t digest_contents(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t sum)
{
	int64_t run[2] = {0, 0};

	while ((run[0] = segfs_seek(fs, at, ino, (uint64_t)run[1], false)) >= 0) {
		size_t length;
		void *bytes;

		run[1] = segfs_seek(fs, at, ino, (uint64_t)run[0], true);
		CHECK(run[0] < run[1]);
		length = (size_t)(run[1] - run[0]);
		bytes = check_alloc(length);
		CHECK_EQ(segfs_read(fs, at, ino, bytes, length, (uint64_t)run[0]), length);
		sum = checksum(bytes, length, checksum(run, sizeof(run), sum));
		free(bytes);
	}
	CHECK_EQ(run[0], -ENXIO);
	return sum;
}

static uint64_t digest_xattrs(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t sum)
{
	char names[1024], value[8192];
	ssize_t total = segfs_listxattr(fs, at, ino, names, sizeof(names));

	CHECK_LE(0, total);
	for (const char *name = names; name < names + total; name += strlen(name) + 1) {
		ssize_t length = segfs_getxattr(fs, at, ino, name, value, sizeof(value));

		CHECK_LE(0, length);
		sum = checksum(value, (size_t)length, checksum(name, strlen(name), sum));
	}
	return sum;
}

static uint64_t digest_stat(const struct segfs_stat *st, uint64_t sum)
{
	const struct segfs_time times[] = {st->atime, st->mtime, st->ctime};
	const uint64_t fields[] = {st->ino,  st->parent,    st->size,      st->data_bytes,
	                           st->rdev, st->mode,      st->nlink,     st->uid,
	                           st->gid,  st->birth_tid, st->no_history};

	for (size_t i = 0; i < COUNT(times); i++)
		sum = checksum(&times[i].sec, sizeof(times[i].sec), sum + times[i].nsec);
	return checksum(fields, sizeof(fields), sum);
}

static uint64_t digest_inode(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t sum)
{
	const struct segfs_stat st = stat_of(fs, at, ino);
	struct segfs_dirent entry = {0};
	ssize_t rc;

	sum = digest_xattrs(fs, at, ino, digest_stat(&st, sum));
	if (S_ISREG(st.mode))
		return digest_contents(fs, at, ino, sum);
	if (S_ISLNK(st.mode)) {
		char target[SEGFS_SYMLINK_MAX + 1];

		CHECK_LE(1, segfs_readlink(fs, at, ino, target));
		return checksum(target, strlen(target), sum);
	}
	if (!S_ISDIR(st.mode))
		return sum;
	while ((rc = segfs_readdir(fs, at, ino, entry.next, &entry, 1)) > 0)
		sum = digest_inode(fs, at, entry.ino,
		                   checksum(entry.name, strlen(entry.name), sum + entry.next));
	CHECK_OK(rc);
	return sum;
}

uint64_t digest_of(struct segfs *fs, uint64_t at)
{
	return digest_inode(fs, at, SEGFS_ROOT, 0);
}

static void check_has_snapshots_of(struct segfs *fs, struct segfs *other)
{
	struct segfs_snapshot theirs = {0}, mine;

	while (!segfs_snapshot_next(other, theirs.next, &theirs)) {
		CHECK_OK(segfs_snapshot_find(fs, theirs.name, &mine));
		CHECK_EQ(mine.tid, theirs.tid);
		CHECK_EQ(digest_of(fs, mine.tid), digest_of(other, mine.tid));
	}
}

uint64_t check_same(struct segfs *source, struct segfs *slave, uint64_t stride)
{
	uint64_t compared = 0, before;

	CHECK(!memcmp(info_of(source).uuid, info_of(slave).uuid, sizeof(info_of(slave).uuid)));
	CHECK_EQ(info_of(source).inodes, info_of(slave).inodes);
	CHECK_EQ(digest_of(source, SEGFS_NOW), digest_of(slave, SEGFS_NOW));
	check_has_snapshots_of(slave, source);
	check_has_snapshots_of(source, slave);
	for (uint64_t tid = 1;; tid += stride) {
		segfs_nearest(source, tid, &before, &tid);
		if (!tid)
			return compared;
		if (segfs_check_tid(slave, tid, NULL))
			continue;
		if (digest_of(source, tid) != digest_of(slave, tid))
			FAIL("they differ at TID %" PRIu64, tid);
		compared++;
	}
}

uint64_t make_variety(struct segfs *fs, const char *name)
{
	static const char value[600] = "a value that is too long for the index";
	uint64_t dir = make_dir(fs, SEGFS_ROOT, name), file = make_file(fs, dir, "file");
	uint64_t sub = make_dir(fs, dir, "sub");

	write_pattern(fs, file, 1, 0, 4200);
	write_pattern(fs, file, 2 | PATTERN_COMPRESSIBLE, MIB, 3000);
	CHECK_OK(segfs_allocate(fs, file, 50, 200, SEGFS_ALLOCATE_PUNCH));
	CHECK_OK(segfs_save(fs, file));
	CHECK_OK(segfs_setxattr(fs, file, "user.long", value, sizeof(value), 0));
	CHECK_OK(segfs_link(fs, file, dir, "link", 0, NULL));
	CHECK_OK(segfs_rename(fs, dir, "link", sub, "moved", 0));
	CHECK_OK(segfs_create(fs, sub, "symlink",
	                      &(struct segfs_new){.mode = S_IFLNK | 0777, .target = "../file"}, 0,
	                      NULL));
	CHECK_OK(segfs_create(fs, sub, "device",
	                      &(struct segfs_new){.mode = S_IFCHR | 0600, .uid = 7, .rdev = 259}, 0,
	                      NULL));
	write_pattern(fs, make_file(fs, dir, "brief"), 3, 0, 20);
	CHECK_OK(segfs_unlink(fs, dir, "brief"));
	return dir;
}

void prune_and_repack(struct segfs *fs)
{
	struct segfs_repack_result repacked;
	struct segfs_prune_result pruned;

	CHECK_OK(segfs_prune(fs, &(struct segfs_prune_options){.first = 1, .last = SEGFS_NOW},
	                     &pruned));
	CHECK_OK(segfs_repack(fs, &(struct segfs_repack_options){.all = true}, &repacked));
}

void purge_entry(struct segfs *fs, uint64_t dir, const char *name)
{
	struct segfs_purge_result result;
	struct segfs_link link;

	CHECK_OK(segfs_last_link(fs, SEGFS_NOW, dir, name, &link));
	CHECK_OK(segfs_purge(fs, &link, 1, NULL, &result));
}
