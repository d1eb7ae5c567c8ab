/* What operations cost in device requests and memory. */
#include "tests/unit/unit.h"

/* A file whose index is in memory and whose data is not. */
static uint64_t make_cold_file(struct fixture *f)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	fixture_remount(f);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 0, true), 8 * MIB);
	write_pattern(f->fs, file, 1, 8 * MIB, 1);
	sync_tid(f->fs);
	memdev_reset_counts(f->dev);
	return file;
}

FS_TEST_WITH(a_commit_is_one_flush_and_two_writes, .size = 256 * MIB, .segment_size = 16 * MIB)
{
	uint64_t file = make_cold_file(f);

	for (uint64_t i = 0; i < 100; i++) {
		write_pattern(f->fs, file, 2, i * 4 * KIB, 4 * KIB);
		make_file(f->fs, ROOT, numbered(i));
		CHECK_EQ(f->dev->counts.flushes, i);
		sync_tid(f->fs);
		CHECK_EQ(f->dev->counts.flushes, i + 1);
	}
	CHECK_LE(f->dev->counts.writes, 200);
}

FS_TEST(idling_costs_nothing)
{
	make_file(f->fs, ROOT, "file");
	CHECK_OK(segfs_settle(f->fs));
	memdev_reset_counts(f->dev);
	sync_tid(f->fs);
	CHECK_OK(segfs_settle(f->fs));
	CHECK_EQ(f->dev->counts.writes + f->dev->counts.flushes, 0);
}

FS_TEST(a_small_overwrite_reads_nothing_and_writes_about_its_size)
{
	uint64_t file = make_cold_file(f);

	for (uint64_t i = 0; i < 50; i++)
		write_pattern(f->fs, file, 2, i * 150 * KIB + 5000, 4 * KIB);
	sync_tid(f->fs);
	CHECK_EQ(f->dev->counts.reads, 0);
	CHECK_LE(4 * KIB, f->dev->counts.written_bytes / 50);
	CHECK_LE(f->dev->counts.written_bytes / 50, 5 * KIB);
}

FS_TEST(a_small_read_of_an_uncompressed_extent_reads_little)
{
	uint64_t file = make_cold_file(f);

	for (uint64_t offset = 0; offset < 7 * MIB; offset += 500 * KIB) {
		/* The first read from a segment checks its header. */
		check_pattern(f->fs, NOW, file, 1, offset, 1);
		memdev_reset_counts(f->dev);
		check_pattern(f->fs, NOW, file, 1, offset, 4 * KIB);
		CHECK_LE(4 * KIB, f->dev->counts.read_bytes);
		CHECK_LE(f->dev->counts.read_bytes, 5 * KIB);
	}
}

FS_TEST(a_tiny_file_costs_less_than_a_sector)
{
	for (uint64_t i = 0; i < 1000; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), i + 1, 0, 20);
	sync_tid(f->fs);
	CHECK_LE(info_of(f->fs).live_bytes / 1000, 512);
}

static void make_many_files(struct segfs *fs, uint64_t count)
{
	for (uint64_t i = 0; i < count; i++)
		write_pattern(fs, make_file(fs, ROOT, numbered(i)), i + 1, 0, 1000);
}

FS_TEST_WITH(mounting_reads_only_what_follows_the_checkpoint, .size = 256 * MIB,
             .segment_size = 4 * MIB)
{
	uint64_t when_empty = f->dev->counts.read_bytes;

	make_many_files(f->fs, 20000);
	fixture_remount(f);
	CHECK_LE(f->dev->counts.read_bytes, when_empty + 128 * KIB);
	write_pattern(f->fs, make_file(f->fs, ROOT, "late"), 1, 0, 100 * KIB);
	sync_tid(f->fs);
	fixture_crash(f);
	CHECK_LE(f->dev->counts.read_bytes, 2 * MIB);
	CHECK_EQ(info_of(f->fs).inodes, 20002);
}

FS_TEST_WITH(the_cache_stays_near_its_size, .cache_size = 256 * KIB)
{
	for (uint64_t i = 0; i < 10000; i++) {
		make_file(f->fs, ROOT, numbered(i));
		CHECK_LE(info_of(f->fs).cache_bytes, 2 * f->options.cache_size);
	}
	fixture_remount(f);
	CHECK_LE(4 * f->options.cache_size, info_of(f->fs).index_bytes);
	for (uint64_t i = 0; i < 10000; i++) {
		CHECK(ino_of(f->fs, NOW, ROOT, numbered(i)));
		CHECK_LE(info_of(f->fs).cache_bytes, 2 * f->options.cache_size);
	}
}

FS_TEST(history_does_not_slow_the_present)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_dirent entries[2];

	for (uint64_t i = 1; i <= 10000; i++) {
		write_pattern(f->fs, file, i, 0, 100);
		make_file(f->fs, ROOT, numbered(i));
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	}
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	CHECK_EQ(segfs_readdir(f->fs, NOW, ROOT, 0, entries, COUNT(entries)), 1);
	check_pattern(f->fs, NOW, file, 10000, 0, 100);
	CHECK_LE(f->dev->counts.reads, 10);
}

FS_TEST_WITH(index_space_is_reused, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	make_many_files(f->fs, 1000);
	for (uint64_t i = 0; f->dev->counts.written_bytes < 3 * f->store->size; i++) {
		set_size(f->fs, file, i);
		CHECK_OK(segfs_checkpoint(f->fs));
	}
}

FS_TEST_WITH(a_file_written_at_random_is_read_in_few_requests_once_repacked,
             .segment_size = 4 * MIB)
{
	enum {
		BLOCKS = 1024
	};
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_repack_result result;

	for (uint64_t i = 0; i < BLOCKS; i++)
		write_pattern(f->fs, file, 1, i * 389 % BLOCKS * 4 * KIB, 4 * KIB);
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0}, &result));
	memdev_reset_counts(f->dev);
	check_pattern(f->fs, NOW, file, 1, 0, 4 * KIB * BLOCKS);
	CHECK_LE(f->dev->counts.reads, BLOCKS / 32);
}

FS_TEST(a_directory_that_was_large_is_listed_like_a_small_one)
{
	struct segfs_dirent entries[64];

	for (uint64_t i = 0; i < 20000; i++)
		make_file(f->fs, ROOT, numbered(i));
	for (uint64_t i = 50; i < 20000; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	CHECK_EQ(segfs_readdir(f->fs, NOW, ROOT, 0, entries, COUNT(entries)), 50);
	CHECK_LE(f->dev->counts.reads, 12);
}
