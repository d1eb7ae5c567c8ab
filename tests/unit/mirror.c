/* A slave catches up, at a cost that follows the change, and keeps what its own rules say. */
#include "segfs/segment/format.h"
#include "tests/support/feed.h"
#include "tests/unit/unit.h"

static const struct setup plain;

static uint64_t make_files(struct segfs *fs, const char *name, uint64_t count, uint64_t size)
{
	uint64_t dir = make_dir(fs, ROOT, name);

	for (uint64_t i = 0; i < count; i++)
		write_pattern(fs, make_file(fs, dir, numbered(i)), i + 1, 0, size);
	return dir;
}

static uint64_t snapshot(struct segfs *fs, const char *name)
{
	uint64_t tid;

	CHECK_OK(segfs_snapshot_create(fs, name, NOW, &tid));
	return tid;
}

static void retain(struct segfs *fs, struct segfs_retention retention)
{
	struct segfs_config config;

	segfs_config_get(fs, &config);
	config.retention = retention;
	CHECK_OK(segfs_config_set(fs, &config));
}

static uint64_t tid_count(struct segfs *fs)
{
	return tid_of(fs) - info_of(fs).first_tid + 1;
}

static bool a_deletion_log_has_overflowed(const struct store *store)
{
	for (uint64_t at = 0; at < store->size; at += store->segment_size) {
		const struct disk_header *copies = (const struct disk_header *)(store->bytes + at);

		if (get64(copies[0].deletion_floor) || get64(copies[1].deletion_floor))
			return true;
	}
	return false;
}

FS_TEST(catches_up_with_recent_deletions)
{
	uint64_t dir = make_variety(f->fs, "one"), sub = ino_of(f->fs, NOW, dir, "sub");
	struct fixture *slave = slave_new(f->fs, plain);

	snapshot(f->fs, "first");
	catch_up(f->fs, slave->fs);
	make_variety(f->fs, "two");
	CHECK_OK(segfs_unlink(f->fs, dir, "file"));
	CHECK_OK(segfs_rename(f->fs, dir, "sub", ROOT, "parent", 0));
	CHECK_OK(segfs_rename(f->fs, ROOT, "one", sub, "child", 0));
	make_file(f->fs, ROOT, "one");
	snapshot(f->fs, "second");
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK(!a_deletion_log_has_overflowed(f->store));
	catch_up(f->fs, slave->fs);
	fixture_remount(slave);
	CHECK_EQ(check_same(f->fs, slave->fs, 1), tid_count(f->fs));
	CHECK_EQ(segfs_unlink(slave->fs, ROOT, "one"), -EROFS);
	slave_free(slave);
}

FS_TEST(catches_up_after_a_deletion_log_overflows)
{
	uint64_t dir = make_files(f->fs, "dir", 80, 10);
	struct fixture *slave = slave_new(f->fs, plain);

	catch_up(f->fs, slave->fs);
	for (uint64_t i = 0; i < 70; i++)
		CHECK_OK(segfs_unlink(f->fs, dir, numbered(i)));
	snapshot(f->fs, "fewer");
	fixture_remount(f);
	CHECK(a_deletion_log_has_overflowed(f->store));
	catch_up(f->fs, slave->fs);
	CHECK_EQ(check_same(f->fs, slave->fs, 1), tid_count(f->fs));
	slave_free(slave);
}

FS_TEST(catches_up_after_what_it_missed_is_pruned_and_repacked)
{
	uint64_t dir = make_files(f->fs, "dir", 60, 20 * KIB), cursor, digest, missed;
	struct fixture *slave = slave_new(f->fs, plain);

	catch_up(f->fs, slave->fs);
	cursor = tid_of(slave->fs);
	digest = digest_of(slave->fs, cursor);
	for (uint64_t i = 0; i < 60; i += 3)
		CHECK_OK(segfs_unlink(f->fs, dir, numbered(i)));
	missed = tid_of(f->fs);
	write_pattern(f->fs, ino_of(f->fs, NOW, dir, "1"), 99, 0, 20 * KIB);
	snapshot(f->fs, "between");
	CHECK_OK(segfs_unlink(f->fs, dir, "2"));
	make_variety(f->fs, "new");
	prune_and_repack(f->fs);
	fixture_remount(f);
	CHECK_EQ(segfs_check_tid(f->fs, cursor, NULL), -ERANGE);
	/* The 800 KiB that survive are only mentioned. */
	CHECK_LE(catch_up(f->fs, slave->fs), 48 * KIB);
	CHECK_LE(2, check_same(f->fs, slave->fs, 1));
	CHECK_EQ(digest_of(slave->fs, cursor), digest);
	CHECK_EQ(segfs_check_tid(slave->fs, missed, NULL), -ERANGE);
	slave_free(slave);
}

FS_TEST(the_cost_follows_the_change)
{
	uint64_t dir = make_files(f->fs, "dir", 4000, 1000), whole, few, many;
	struct fixture *slave = slave_new(f->fs, plain);

	fixture_remount(f);
	whole = catch_up(f->fs, slave->fs);
	CHECK(whole > 4000 * KIB && whole < 7000 * KIB);
	CHECK_LE(whole / 2, f->dev->counts.read_bytes);
	CHECK_LE(catch_up(f->fs, slave->fs), 512);
	write_pattern(f->fs, ino_of(f->fs, NOW, dir, "2000"), 1, 0, 1000);
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	few = catch_up(f->fs, slave->fs);
	CHECK_LE(few, 2 * KIB);
	CHECK_LE(f->dev->counts.reads, 16);
	CHECK_LE(f->dev->counts.read_bytes, 64 * KIB);
	for (uint64_t i = 0; i < 4000; i += 100)
		write_pattern(f->fs, ino_of(f->fs, NOW, dir, numbered(i)), 2, 0, 1000);
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	many = catch_up(f->fs, slave->fs);
	CHECK(many > 40000 && many < 40 * few);
	CHECK_LE(f->dev->counts.reads, 16 + 40 * 4);
	check_same(f->fs, slave->fs, 5000);
	slave_free(slave);
}

FS_TEST(a_first_sync_resumes)
{
	struct fixture *slave = slave_new(f->fs, plain);
	struct feed feed;

	make_files(f->fs, "dir", 16, MIB);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	feed_until(&feed, 6 * MIB);
	feed_close(&feed);
	fixture_remount(slave);
	CHECK(info_of(slave->fs).receiving && !tid_of(slave->fs));
	/* The master moves on, also in the part that has been sent. */
	make_variety(f->fs, "more");
	CHECK_OK(segfs_unlink(f->fs, ino_of(f->fs, NOW, ROOT, "dir"), "0"));
	fixture_remount(f);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	feed_until(&feed, 6 * MIB);
	/* A crash loses what came since the last mark, which is every 4 MiB. */
	sync_tid(slave->fs);
	slave->dev->write_error = EIO;
	feed_close(&feed);
	fixture_crash(slave);
	CHECK(info_of(slave->fs).receiving && !tid_of(slave->fs));
	CHECK_LE(catch_up(f->fs, slave->fs), 7 * MIB);
	check_same(f->fs, slave->fs, 40);
	slave_free(slave);
}

FS_TEST(a_small_slave_takes_a_history_that_it_cannot_hold)
{
	struct fixture *slave =
		slave_new(f->fs, (struct setup){.size = 32 * MIB, .segment_size = 2 * MIB});
	uint64_t file = make_file(f->fs, ROOT, "file"), early = 0;

	retain(f->fs, (struct segfs_retention){SEGFS_KEEP_FOREVER, 0, 0, true});
	retain(slave->fs, (struct segfs_retention){60, 1, 2, false});
	for (uint64_t i = 1; i <= 72; i++) {
		write_pattern(f->fs, file, i, 0, MIB / 2);
		early = i == 2 ? tid_of(f->fs) : early;
	}
	CHECK_LE(36 * MIB, catch_up(f->fs, slave->fs));
	CHECK_LE(2, check_same(f->fs, slave->fs, 7));
	CHECK_EQ(segfs_check_tid(slave->fs, early, NULL), -ERANGE);
	check_pattern(f->fs, early, file, 2, 0, MIB / 2);
	CHECK_EQ(info_of(slave->fs).segment_size, 2 * MIB);
	slave_free(slave);
}

FS_TEST(each_side_has_its_own_retention)
{
	const struct segfs_prune_options by_retention = {.by_retention = true};
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file"), early;
	struct segfs_prune_result pruned;

	retain(slave->fs, (struct segfs_retention){60, 0, 0, false});
	retain(f->fs, (struct segfs_retention){SEGFS_KEEP_FOREVER, 0, 0, false});
	write_pattern(f->fs, file, 1, 0, 100);
	early = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 0, 100);
	slave->world.now = f->world.now += 600 * SECOND;
	write_pattern(f->fs, file, 3, 0, 100);
	catch_up(f->fs, slave->fs);
	check_pattern(slave->fs, early, file, 1, 0, 100);
	CHECK_OK(segfs_prune(slave->fs, &by_retention, &pruned));
	CHECK_OK(segfs_prune(f->fs, &by_retention, &pruned));
	write_pattern(f->fs, file, 4, 0, 100);
	catch_up(f->fs, slave->fs);
	CHECK_EQ(segfs_check_tid(slave->fs, early, NULL), -ERANGE);
	check_pattern(f->fs, early, file, 1, 0, 100);
	CHECK_LE(2, check_same(f->fs, slave->fs, 20 * SECOND));
	slave_free(slave);
}

FS_TEST(a_full_slave_goes_on_when_it_has_room)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){.size = 20 * MIB});
	struct segfs_device *dev;
	struct feed feed;
	uint64_t tid;

	make_variety(f->fs, "one");
	catch_up(f->fs, slave->fs);
	tid = tid_of(slave->fs);
	make_files(f->fs, "dir", 20, MIB);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	CHECK_EQ(feed_drain(&feed), -ENOSPC);
	CHECK(strstr(feed.err.message, strerror(ENOSPC)));
	CHECK_EQ(feed_drain(&feed), -ENOSPC);
	CHECK_EQ(tid_of(slave->fs), tid);
	CHECK_EQ(digest_of(slave->fs, NOW), digest_of(f->fs, tid));
	slave->store->next = store_new(32 * MIB);
	dev = &memdev_open(slave->store->next)->device;
	CHECK_OK(segfs_add_device(slave->fs, dev, NULL, NULL));
	CHECK_OK(feed_drain(&feed));
	feed_close(&feed);
	check_same(f->fs, slave->fs, 100);
	fixture_close(slave);
	dev->close(dev);
	slave_free(slave);
}

static bool holds_the_secret(const struct fixture *f)
{
	return memmem(f->store->bytes, f->store->size, "SECRET", 6) != NULL;
}

FS_TEST_WITH(only_a_slave_that_follows_loses_snapshots_and_purged_bytes, .size = 24 * MIB)
{
	struct fixture *keeper = slave_new(f->fs, (struct setup){.size = 24 * MIB}),
		       *follower = slave_new(f->fs, (struct setup){.size = 24 * MIB});
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	struct segfs_snapshot found;

	slave_follow_deletions(follower->fs);
	CHECK_EQ(segfs_write(f->fs, file, "SECRET", 6, 0, 0), 6);
	tid = snapshot(f->fs, "dropped");
	snapshot(f->fs, "kept");
	catch_up(f->fs, keeper->fs);
	catch_up(f->fs, follower->fs);
	sync_tid(follower->fs);
	CHECK(holds_the_secret(follower));
	CHECK_OK(segfs_snapshot_delete(f->fs, "dropped"));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	purge_entry(f->fs, ROOT, "file");
	catch_up(f->fs, keeper->fs);
	catch_up(f->fs, follower->fs);
	CHECK(!holds_the_secret(follower));
	CHECK_EQ(check_same(f->fs, follower->fs, 1), tid_count(f->fs));
	prune_and_repack(keeper->fs);
	fixture_remount(keeper);
	CHECK_OK(segfs_snapshot_find(keeper->fs, "dropped", &found));
	CHECK_EQ(found.tid, tid);
	check_bytes(keeper->fs, tid, ino_of(keeper->fs, tid, ROOT, "file"), "SECRET", 0, 6);
	CHECK_EQ(digest_of(keeper->fs, NOW), digest_of(f->fs, NOW));
	slave_free(keeper);
	slave_free(follower);
}

FS_TEST(a_snapshot_whose_name_is_used_again_is_kept_under_another)
{
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t first = snapshot(f->fs, "name"), second;
	struct segfs_snapshot found = {0};
	unsigned count = 0;

	catch_up(f->fs, slave->fs);
	CHECK_OK(segfs_snapshot_delete(f->fs, "name"));
	second = snapshot(f->fs, "name");
	catch_up(f->fs, slave->fs);
	for (; !segfs_snapshot_next(slave->fs, found.next, &found); count++)
		CHECK_EQ(found.tid, strcmp(found.name, "name") != 0 ? first : second);
	CHECK_EQ(count, 2);
	slave_free(slave);
}

FS_TEST_WITH(a_damaged_sender_passes_nothing_bad_on, .codec = SEGFS_CODEC_NONE)
{
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	uint8_t bytes[32], *rotten;
	struct feed feed;

	catch_up(f->fs, slave->fs);
	tid = tid_of(slave->fs);
	write_pattern(f->fs, file, 7, 0, MIB);
	fixture_close(f);
	pattern_fill(7, 700 * KIB, bytes, sizeof(bytes));
	rotten = f->store->bytes + store_find(f->store, bytes, sizeof(bytes));
	*rotten ^= 1;
	fixture_open(f);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	CHECK_EQ(feed_drain(&feed), -EIO);
	CHECK(strstr(feed.err.message, numbered(file)));
	feed_close(&feed);
	CHECK_EQ(tid_of(slave->fs), tid);
	/* Once a repair has given the bytes up, the slave is told that they are lost. */
	fixture_close(f);
	check_store(f->store, (struct segfs_check_options){.repair = true});
	fixture_open(f);
	catch_up(f->fs, slave->fs);
	CHECK_LE(1, slave->world.reports);
	fixture_remount(slave);
	CHECK_EQ(segfs_read(slave->fs, NOW, file, bytes, sizeof(bytes), 700 * KIB), -EIO);
	check_pattern(slave->fs, NOW, file, 7, 0, 640 * KIB);
	check_pattern(slave->fs, NOW, file, 7, 768 * KIB, 256 * KIB);
	fixture_close(slave);
	CHECK(!memmem(slave->store->bytes, slave->store->size, rotten, sizeof(bytes)));
	CHECK_EQ(check_store(slave->store, (struct segfs_check_options){0}).remaining, 0);
	fixture_free(slave);
}

FS_TEST(holes_stay_holes)
{
	const uint64_t far = MIB * MIB;
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 300 * KIB);
	write_pattern(f->fs, file, 2, far, 100);
	set_size(f->fs, file, 2 * far);
	CHECK_LE(catch_up(f->fs, slave->fs), 310 * KIB);
	CHECK_OK(segfs_allocate(f->fs, file, 5000, 280 * KIB, SEGFS_ALLOCATE_PUNCH));
	CHECK_LE(catch_up(f->fs, slave->fs), 2 * KIB);
	CHECK_EQ(segfs_seek(slave->fs, NOW, file, 0, true), 5000);
	CHECK_EQ(segfs_seek(slave->fs, NOW, file, 300 * KIB, false), far);
	check_pattern(slave->fs, NOW, file, 0, 5000, 280 * KIB);
	CHECK_EQ(check_same(f->fs, slave->fs, 1), tid_count(f->fs));
	slave_free(slave);
}

static size_t segments_with_records(struct segfs *fs)
{
	struct segfs_segment_info segments[64];
	size_t count = segfs_segments(fs, 0, segments, COUNT(segments)), found = 0;

	for (size_t i = 0; i < count; i++)
		found += !segments[i].index && !segments[i].retired;
	return found;
}

/* The file's home is one segment on the master, and its history outgrows the whole master. */
FS_TEST_WITH(an_archive_grows_a_virtual_segment, .size = 16 * MIB)
{
	struct fixture *archive = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file"), tids[20];
	struct segfs_repack_result repacked;
	struct reader reader;

	retain(archive->fs, (struct segfs_retention){SEGFS_KEEP_FOREVER, 0, 0, true});
	for (size_t i = 0; i < COUNT(tids); i++) {
		write_pattern(f->fs, file, i + 1, 0, 900 * KIB);
		tids[i] = tid_of(f->fs);
		catch_up(f->fs, archive->fs);
		prune_and_repack(f->fs);
	}
	catch_up(f->fs, archive->fs);
	CHECK_LE(segments_with_records(f->fs), 4);
	CHECK_EQ(segfs_check_tid(f->fs, tids[0], NULL), -ERANGE);
	for (int packed = 0; packed < 2; packed++) {
		CHECK_LE(18, segments_with_records(archive->fs));
		fixture_remount(archive);
		reader = reader_open(archive->store, (struct segfs_options){.no_index = true});
		for (size_t i = 0; i < COUNT(tids); i++)
			check_pattern(reader.fs, tids[i], file, i + 1, 0, 900 * KIB);
		reader_close(reader);
		if (!packed)
			CHECK_OK(segfs_repack(archive->fs,
			                      &(struct segfs_repack_options){.all = true},
			                      &repacked));
	}
	check_same(f->fs, archive->fs, 1);
	slave_free(archive);
}

FS_TEST(a_file_without_history_has_none_on_the_slave)
{
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file"), before;
	struct feed feed;

	write_pattern(f->fs, file, 1, 0, 64 * KIB);
	before = tid_of(f->fs);
	CHECK_OK(segfs_set_no_history(f->fs, file, true));
	for (uint64_t i = 2; i < 12; i++) {
		write_pattern(f->fs, file, i, 0, 64 * KIB);
		if (i % 2)
			CHECK_LE(catch_up(f->fs, slave->fs), (i == 3 ? 132 : 68) * KIB);
	}
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	for (uint64_t i = 12; i < 20; i++) {
		write_pattern(f->fs, file, i, 0, 64 * KIB);
		sync_tid(f->fs);
		CHECK_OK(feed_drain(&feed));
		check_pattern(slave->fs, NOW, file, i, 0, 64 * KIB);
	}
	feed_close(&feed);
	CHECK(!info_of(slave->fs).incomplete);
	CHECK_EQ(ino_of(slave->fs, tid_of(slave->fs), ROOT, "file"), 0);
	check_pattern(slave->fs, before, file, 1, 0, 64 * KIB);
	CHECK_LE(info_of(slave->fs).history_bytes, 80 * KIB);
	CHECK_LE(info_of(f->fs).history_bytes, 80 * KIB);
	CHECK_LE(20, check_same(f->fs, slave->fs, 1));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	catch_up(f->fs, slave->fs);
	CHECK_LE(20, check_same(f->fs, slave->fs, 1));
	slave_free(slave);
}

FS_TEST(a_slave_feeds_a_slave)
{
	struct fixture *middle = slave_new(f->fs, (struct setup){.segment_size = 2 * MIB}), *last;
	struct segfs_sender *sender;
	struct feed feed;

	CHECK_EQ(segfs_sender_new(middle->fs, &sender, NULL), -EAGAIN);
	make_variety(f->fs, "one");
	snapshot(f->fs, "first");
	catch_up(f->fs, middle->fs);
	last = slave_new(middle->fs, plain);
	catch_up(middle->fs, last->fs);
	CHECK_EQ(check_same(f->fs, last->fs, 1), tid_count(f->fs));
	/* What the middle one has only in part goes no further. */
	make_files(f->fs, "dir", 4, 200 * KIB);
	CHECK_OK(feed_open(&feed, f->fs, middle->fs, false));
	feed_until(&feed, 100 * KIB);
	CHECK_LE(catch_up(middle->fs, last->fs), KIB);
	CHECK_OK(feed_drain(&feed));
	feed_close(&feed);
	CHECK_OK(segfs_unlink(f->fs, ino_of(f->fs, NOW, ROOT, "one"), "file"));
	catch_up(f->fs, middle->fs);
	prune_and_repack(middle->fs);
	catch_up(middle->fs, last->fs);
	CHECK_LE(10, check_same(f->fs, last->fs, 1));
	/* It can change its source. */
	make_variety(f->fs, "two");
	CHECK_LE(catch_up(f->fs, last->fs), 16 * KIB);
	CHECK_LE(20, check_same(f->fs, last->fs, 1));
	slave_free(last);
	slave_free(middle);
}

FS_TEST_WITH(a_stalled_sender_holds_nothing_back, .size = 24 * MIB)
{
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	struct feed feed;

	write_pattern(f->fs, file, 1, 0, 2 * MIB);
	tid = tid_of(f->fs);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	feed_until(&feed, MIB / 2);
	for (uint64_t i = 2; i <= 16; i++)
		write_pattern(f->fs, file, i, 0, 2 * MIB);
	prune_and_repack(f->fs);
	CHECK_EQ(segfs_check_tid(f->fs, tid, NULL), -ERANGE);
	CHECK_LE(info_of(f->fs).history_bytes, 16 * KIB);
	CHECK_LE(segments_with_records(f->fs), 5);
	CHECK_OK(feed_drain(&feed));
	feed_close(&feed);
	CHECK_LE(feed.bytes, 3 * MIB);
	CHECK_LE(1, check_same(f->fs, slave->fs, 1));
	slave_free(slave);
}
