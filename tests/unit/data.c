/* File contents. */
#include "tests/unit/unit.h"

static void check_codec(struct fixture *f, bool compresses)
{
	uint64_t text = make_file(f->fs, ROOT, "text"), noise = make_file(f->fs, ROOT, "noise");
	uint64_t before;

	write_pattern(f->fs, noise, 1, 0, 3 * MIB + 17);
	sync_tid(f->fs);
	before = info_of(f->fs).live_bytes;
	CHECK(before > 3 * MIB && before < 3 * MIB + 100 * KIB);
	write_pattern(f->fs, text, PATTERN_COMPRESSIBLE, 0, 3 * MIB + 17);
	fixture_remount(f);
	CHECK_EQ(info_of(f->fs).live_bytes - before < MIB, compresses);
	check_pattern(f->fs, NOW, noise, 1, 0, 3 * MIB + 17);
	check_pattern(f->fs, NOW, text, PATTERN_COMPRESSIBLE, 0, 3 * MIB + 17);
	for (uint64_t offset = 1; offset < 2 * MIB; offset = offset * 3 + 1) {
		check_pattern(f->fs, NOW, noise, 1, offset, 4097);
		check_pattern(f->fs, NOW, text, PATTERN_COMPRESSIBLE, offset, 4097);
	}
}

FS_TEST_WITH(without_a_codec, .codec = SEGFS_CODEC_NONE)
{
	check_codec(f, false);
}

FS_TEST_WITH(with_lz4, .codec = SEGFS_CODEC_LZ4)
{
	check_codec(f, true);
}

FS_TEST_WITH(with_zstd, .codec = SEGFS_CODEC_ZSTD)
{
	check_codec(f, true);
}

FS_TEST(reads_stop_at_the_end)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	char buf[100];

	CHECK_EQ(segfs_read(f->fs, NOW, file, buf, sizeof(buf), 0), 0);
	CHECK_EQ(segfs_write(f->fs, file, "hello", 5, 0, 0), 5);
	CHECK_EQ(segfs_write(f->fs, file, "", 0, 50, 0), 0);
	CHECK_EQ(segfs_read(f->fs, NOW, file, buf, sizeof(buf), 3), 2);
	CHECK_OK(memcmp(buf, "lo", 2));
	CHECK_EQ(segfs_read(f->fs, NOW, file, buf, sizeof(buf), 5), 0);
	CHECK_EQ(segfs_read(f->fs, NOW, file, buf, sizeof(buf), UINT64_MAX), 0);
}

FS_TEST(a_long_write_is_cut_to_write_max)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), max = info_of(f->fs).write_max;
	uint8_t *bytes = check_alloc(max + 1);

	pattern_fill(1, 1, bytes, max + 1);
	CHECK_EQ(segfs_write(f->fs, file, bytes, max + 1, 1, 0), max);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, max + 1);
	check_pattern(f->fs, NOW, file, 1, 1, max);
	free(bytes);
}

FS_TEST(the_newest_of_many_overlapping_writes_wins)
{
	enum {
		SIZE = 400000
	};
	uint64_t file = make_file(f->fs, ROOT, "file");
	uint8_t *expected = check_alloc(SIZE);
	struct rng rng = {1};

	set_size(f->fs, file, SIZE);
	for (uint64_t seed = 1; seed <= 1500; seed++) {
		uint64_t len = rng_size(&rng, 17), offset = rng_below(&rng, SIZE - len);

		write_pattern(f->fs, file, seed, offset, len);
		pattern_fill(seed, offset, expected + offset, len);
		if (seed % 100 == 0)
			check_bytes(f->fs, NOW, file, expected, 0, SIZE);
	}
	fixture_remount(f);
	check_bytes(f->fs, NOW, file, expected, 0, SIZE);
	free(expected);
}

FS_TEST(a_wholly_shadowed_extent_becomes_history)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, MIB);
	for (uint64_t offset = 0; offset < MIB; offset += 16 * KIB)
		write_pattern(f->fs, file, 2, offset, 16 * KIB);
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_LE(MIB, info_of(f->fs).history_bytes);
	CHECK_LE(info_of(f->fs).live_bytes, MIB + 100 * KIB);
}

FS_TEST(truncated_bytes_never_come_back)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 300000);
	set_size(f->fs, file, 1001);
	write_pattern(f->fs, file, 2, 5000, 10);
	set_size(f->fs, file, 300000);
	fixture_remount(f);
	check_pattern(f->fs, NOW, file, 1, 0, 1001);
	check_pattern(f->fs, NOW, file, 0, 1001, 3999);
	check_pattern(f->fs, NOW, file, 2, 5000, 10);
	check_pattern(f->fs, NOW, file, 0, 5010, 300000 - 5010);
	CHECK_EQ(stat_of(f->fs, NOW, file).data_bytes, 1011);
}

/* More extents than one segment has room to log the deletion of. */
FS_TEST(a_file_of_very_many_extents_can_be_emptied)
{
	enum {
		EXTENTS = 40000
	};
	uint64_t file = make_file(f->fs, ROOT, "file"), before;

	for (uint64_t i = 0; i < EXTENTS; i++)
		write_pattern(f->fs, file, 1, i * 100, 10);
	before = tid_of(f->fs);
	set_size(f->fs, file, 0);
	set_size(f->fs, file, EXTENTS * UINT64_C(100));
	sync_tid(f->fs);
	fixture_crash(f);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 0, false), -ENXIO);
	check_pattern(f->fs, NOW, file, 0, 0, EXTENTS * UINT64_C(100));
	for (uint64_t i = 0; i < EXTENTS; i += 997)
		check_pattern(f->fs, before, file, 1, i * 100, 10);
}

FS_TEST(punching_makes_a_hole_that_seek_finds)
{
	unsigned punch = SEGFS_ALLOCATE_PUNCH | SEGFS_ALLOCATE_KEEP_SIZE;
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 200000);
	CHECK_OK(segfs_allocate(f->fs, file, 1000, 150000, punch));
	CHECK_OK(segfs_allocate(f->fs, file, 190000, MIB, punch));
	fixture_remount(f);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 200000);
	check_pattern(f->fs, NOW, file, 1, 0, 1000);
	check_pattern(f->fs, NOW, file, 0, 1000, 150000);
	check_pattern(f->fs, NOW, file, 1, 151000, 39000);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 7, false), 7);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 7, true), 1000);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 2000, true), 2000);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 2000, false), 151000);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 190000, false), -ENXIO);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 200000, true), -ENXIO);
}

FS_TEST(allocating_extends_but_keeps_the_contents)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 100);
	CHECK_OK(segfs_allocate(f->fs, file, 0, 5000, SEGFS_ALLOCATE_KEEP_SIZE));
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 100);
	CHECK_OK(segfs_allocate(f->fs, file, 50, 5000, 0));
	CHECK_EQ(segfs_allocate(f->fs, file, 0, 100 * MIB, 0), -ENOSPC);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 5050);
	check_pattern(f->fs, NOW, file, 1, 0, 100);
	check_pattern(f->fs, NOW, file, 0, 100, 4950);
}

FS_TEST(a_file_reaches_the_largest_size_and_no_further)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), max = SEGFS_FILE_SIZE_MAX;

	write_pattern(f->fs, file, 1, max - 10, 10);
	CHECK_EQ(segfs_write(f->fs, file, "x", 1, max, 0), -EFBIG);
	CHECK_EQ(segfs_write(f->fs, file, "xx", 2, UINT64_MAX, 0), -EFBIG);
	CHECK_EQ(segfs_allocate(f->fs, file, 2, UINT64_MAX, SEGFS_ALLOCATE_PUNCH), -EFBIG);
	CHECK_EQ(segfs_setattr(f->fs, file, SEGFS_SET_SIZE, &(struct segfs_stat){.size = max + 1},
	                       NULL),
	         -EFBIG);
	fixture_remount(f);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, max);
	CHECK_EQ(segfs_seek(f->fs, NOW, file, 0, false), max - 10);
	check_pattern(f->fs, NOW, file, 1, max - 10, 10);
	check_pattern(f->fs, NOW, file, 0, max / 2, 5000);
}

FS_TEST(writing_sets_the_times_unless_told_to_keep_them)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_time born = world_time(&f->world);

	f->world.now += SECOND;
	CHECK_EQ(segfs_write(f->fs, file, "x", 1, 0, SEGFS_WRITE_KEEP_TIMES), 1);
	CHECK(time_equal(stat_of(f->fs, NOW, file).mtime, born));
	CHECK_EQ(segfs_write(f->fs, file, "y", 1, 0, 0), 1);
	check_bytes(f->fs, NOW, file, "y", 0, 1);
	CHECK(time_equal(stat_of(f->fs, NOW, file).mtime, world_time(&f->world)));
	CHECK(time_equal(stat_of(f->fs, NOW, file).atime, born));
}
