/* A device that fails, and bytes that rot. */
#include "tests/unit/unit.h"

static void check_failure_sticks(struct fixture *f, _Atomic int *fault, int error)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 5000);
	sync_tid(f->fs);
	write_pattern(f->fs, file, 2, 5000, 5000);
	/* A background thread may have written that already, so leave it something more. */
	*fault = error;
	(void)segfs_write(f->fs, file, "x", 1, 10000, 0);
	CHECK(segfs_sync(f->fs, NULL) < 0);
	*fault = 0;

	CHECK_EQ(info_of(f->fs).failed, error);
	CHECK_LE(1, f->world.reports);
	memdev_reset_counts(f->dev);
	CHECK_EQ(segfs_write(f->fs, file, "x", 1, 0, 0), -EROFS);
	CHECK_EQ(segfs_unlink(f->fs, ROOT, "file"), -EROFS);
	CHECK_EQ(segfs_sync(f->fs, NULL), -EIO);
	CHECK_EQ(segfs_checkpoint(f->fs), -EIO);
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
	CHECK(segfs_close(f->fs, NULL) < 0);
	CHECK_EQ(f->dev->counts.writes, 0);
	memdev_close(f->dev);

	fixture_open(f);
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
	write_pattern(f->fs, file, 3, 0, 5000);
}

FS_TEST(a_failed_write_turns_the_filesystem_read_only)
{
	check_failure_sticks(f, &f->dev->write_error, EIO);
}

FS_TEST(so_does_a_failed_flush)
{
	check_failure_sticks(f, &f->dev->flush_error, EIO);
}

FS_TEST(so_does_a_host_that_fills_up)
{
	check_failure_sticks(f, &f->dev->write_error, ENOSPC);
}

FS_TEST_WITH(so_does_a_failure_in_the_background, .background = true)
{
	check_failure_sticks(f, &f->dev->write_error, EIO);
}

FS_TEST_WITH(a_failed_read_passes, .cache_size = SEGFS_CACHE_MIN)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	char byte;

	write_pattern(f->fs, file, 1, 0, 3 * MIB);
	fixture_remount(f);
	f->dev->read_error = EIO;
	CHECK_EQ(segfs_read(f->fs, NOW, file, &byte, 1, 0), -EIO);
	f->dev->read_error = 0;
	check_pattern(f->fs, NOW, file, 1, 0, 3 * MIB);
	make_file(f->fs, ROOT, "other");
}

/* Flips a bit where the store holds that byte of a pattern. */
static void rot(struct store *store, uint64_t seed, uint64_t offset)
{
	uint8_t bytes[32];

	pattern_fill(seed, offset, bytes, sizeof(bytes));
	store->bytes[store_find(store, bytes, sizeof(bytes))] ^= 1;
}

FS_TEST(rot_gives_eio_and_not_the_older_bytes)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), before;
	char byte;

	write_pattern(f->fs, file, 1, 0, 200 * KIB);
	before = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 0, 100 * KIB);
	fixture_close(f);
	rot(f->store, 2, 1000);
	fixture_open(f);
	CHECK_EQ(segfs_read(f->fs, NOW, file, &byte, 1, 1000), -EIO);
	CHECK_LE(1, f->world.reports);
	check_pattern(f->fs, NOW, file, 2, 32 * KIB, 68 * KIB);
	check_pattern(f->fs, before, file, 1, 0, 200 * KIB);
	write_pattern(f->fs, file, 3, 0, 32 * KIB);
	check_pattern(f->fs, NOW, file, 3, 0, 32 * KIB);
}

FS_TEST(rot_in_a_confirmed_commit_is_damage_and_not_a_rollback)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	char byte;

	write_pattern(f->fs, file, 1, 0, 5000);
	CHECK_OK(segfs_settle(f->fs));
	tid = tid_of(f->fs);
	fixture_kill(f);
	rot(f->store, 1, 1000);
	fixture_open(f);
	CHECK_LE(tid, tid_of(f->fs));
	CHECK_EQ(segfs_read(f->fs, NOW, file, &byte, 1, 1000), -EIO);
}

/* The slot of the segment that the log is filling. */
static uint64_t head_slot(struct segfs *fs)
{
	struct segfs_segment_info segment;

	for (uint64_t slot = 0;; slot = segment.slot + 1) {
		CHECK_EQ(segfs_segments(fs, slot, &segment, 1), 1);
		if (segment.open && !segment.index)
			return segment.slot;
	}
}

FS_TEST(losing_the_records_that_follow_a_checkpoint_is_not_a_rollback)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), slot;
	struct memdev *dev;
	struct segfs *fs;

	write_pattern(f->fs, file, 1, 0, 1800 * KIB);
	CHECK_OK(segfs_checkpoint(f->fs));
	slot = head_slot(f->fs);
	write_pattern(f->fs, file, 2, 0, 10 * MIB);
	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	memset(f->store->bytes + (slot + 1) * MIB - 4 * KIB, 0, 4 * KIB);
	dev = memdev_open(f->store);
	CHECK_EQ(segfs_open(&dev->device, &f->options, &fs, NULL), -EUCLEAN);
	CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
}

FS_TEST(an_unreadable_sector_of_data_in_the_last_segment_does_not_stop_a_mount)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	uint8_t bytes[32];

	write_pattern(f->fs, file, 1, 0, 100 * KIB);
	fixture_close(f);
	pattern_fill(1, 50000, bytes, sizeof(bytes));
	f->dev = memdev_open(f->store);
	f->dev->watch_start = store_find(f->store, bytes, sizeof(bytes));
	f->dev->watch_end = f->dev->watch_start + 1;
	f->dev->watched_error = EIO;
	CHECK_OK(segfs_open(&f->dev->device, &f->options, &f->fs, NULL));
	CHECK_EQ(segfs_read(f->fs, NOW, file, bytes, 1, 50000), -EIO);
	check_pattern(f->fs, NOW, file, 1, 0, 32 * KIB);
}

FS_TEST_WITH(a_damaged_index_node_does_not_make_the_index_fill_the_volume, .size = 16 * MIB)
{
	const char *name = "q7Zx-Lw0pB_e9Kd3Tm5Yh";
	uint8_t *at = f->store->bytes, *end = at + f->store->size;
	uint64_t dir = make_dir(f->fs, ROOT, "dir"), file = 0;
	struct segfs_stat st;

	/* The entry gets a leaf that nothing below has any need of. */
	make_file(f->fs, dir, name);
	for (uint64_t i = 0; i < 300; i++)
		make_file(f->fs, dir, numbered(i));
	for (uint64_t i = 0; i < 300; i++)
		file = make_file(f->fs, ROOT, numbered(i));
	fixture_close(f);
	while ((at = memmem(at, (size_t)(end - at), name, strlen(name))))
		*at ^= 1;
	fixture_open(f);
	for (uint64_t i = 0; f->dev->counts.written_bytes < 20 * f->store->size; i++) {
		set_size(f->fs, file, i);
		CHECK_OK(segfs_checkpoint(f->fs));
	}
	CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(299)));
	fixture_remount(f);
	CHECK_EQ(segfs_lookup(f->fs, NOW, dir, name, 0, &st), -EIO);
}

FS_TEST(a_lost_block_cannot_hide_both_a_commit_and_its_confirmation)
{
	struct memdev *dev;
	struct segfs *fs;

	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 100);
	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	memset(f->store->bytes + MIB - 4 * KIB, 0, 4 * KIB);
	dev = memdev_open(f->store);
	CHECK_EQ(segfs_open(&dev->device, &f->options, &fs, NULL), -EUCLEAN);
	memdev_close(dev);
	CHECK_EQ(check_store(f->store, (struct segfs_check_options){.repair = true}).remaining, 0);
	fixture_open(f);
	check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "file"), 1, 0, 100);
}
