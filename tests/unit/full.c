/* A full volume. */
#include "tests/unit/unit.h"

/* Appends pattern 1 in ever smaller writes until not a byte fits. Returns the size. */
static uint64_t fill_with_data(struct segfs *fs, uint64_t file)
{
	static uint8_t bytes[128 << 10];
	uint64_t size = 0;

	for (size_t len = sizeof(bytes); len > 0;) {
		ssize_t written;

		pattern_fill(1, size, bytes, len);
		written = segfs_write(fs, file, bytes, len, size, 0);
		if (written == -ENOSPC) {
			len /= 2;
			continue;
		}
		CHECK_LE(1, written);
		size += (uint64_t)written;
	}
	CHECK_EQ(stat_of(fs, NOW, file).size, size);
	return size;
}

/* Creates numbered files until no more fit. Returns how many. */
static uint64_t fill_with_names(struct segfs *fs)
{
	struct segfs_new what = {.mode = S_IFREG};
	uint64_t count = 0;
	int result;

	while ((result = segfs_create(fs, ROOT, numbered(count), &what, 0, NULL)) == 0)
		count++;
	CHECK_EQ(result, -ENOSPC);
	CHECK_EQ(ino_of(fs, NOW, ROOT, numbered(count)), 0);
	return count;
}

static void check_survives_filling(struct fixture *f)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), promised = info_of(f->fs).free_bytes;
	struct segfs_config config;
	uint64_t size, tid;

	segfs_config_get(f->fs, &config);
	config.retention.strict = true;
	CHECK_OK(segfs_config_set(f->fs, &config));
	size = fill_with_data(f->fs, file);
	CHECK_LE(f->store->size / 2, size);
	CHECK_LE(promised - promised / 5, size);
	CHECK_LE(info_of(f->fs).free_bytes, MIB);
	CHECK_OK(segfs_save(f->fs, file));
	tid = sync_tid(f->fs);
	CHECK_EQ(info_of(f->fs).failed, 0);
	fixture_crash(f);
	check_pattern(f->fs, NOW, file, 1, 0, size);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	fixture_remount(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "file"), 0);
	check_pattern(f->fs, tid, file, 1, 0, size);
}

FS_TEST_WITH(the_smallest_volume_fills_and_stays_usable, .size = 16 * MIB)
{
	check_survives_filling(f);
}

FS_TEST_WITH(so_does_one_with_background_threads, .background = true)
{
	check_survives_filling(f);
}

FS_TEST_WITH(truncating_works_when_full, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	fill_with_data(f->fs, file);
	set_size(f->fs, file, 1000);
	fixture_remount(f);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 1000);
}

static void check_survives_names(struct fixture *f)
{
	uint64_t count = fill_with_names(f->fs);

	CHECK_LE(5000, count);
	for (uint64_t i = 0; i < 100; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	sync_tid(f->fs);
	fixture_crash(f);
	fixture_remount(f);
	CHECK_EQ(info_of(f->fs).inodes, 1 + count - 100);
	for (uint64_t i = 0; i < count; i++)
		CHECK_EQ(ino_of(f->fs, NOW, ROOT, numbered(i)) != 0, i >= 100);
}

FS_TEST_WITH(empty_files_leave_room_for_their_index, .size = 16 * MIB)
{
	check_survives_names(f);
}

FS_TEST_WITH(they_do_with_the_smallest_cache_too, .size = 16 * MIB, .cache_size = SEGFS_CACHE_MIN)
{
	check_survives_names(f);
}

FS_TEST_WITH(using_up_the_reserve_for_unlink_does_no_harm, .size = 16 * MIB)
{
	uint64_t count = fill_with_names(f->fs), removed = 0;
	int result = 0;

	while (removed < count && (result = segfs_unlink(f->fs, ROOT, numbered(removed))) == 0)
		removed++;
	CHECK(result == 0 || result == -ENOSPC);
	fixture_remount(f);
	CHECK_EQ(info_of(f->fs).inodes, 1 + count - removed);
}

FS_TEST_WITH(a_full_volume_can_be_mounted_over_and_over, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), size = fill_with_data(f->fs, file);

	for (int i = 0; i < 500; i++) {
		CHECK_OK(segfs_settle(f->fs));
		if (i % 2)
			fixture_crash(f);
		else
			fixture_remount(f);
	}
	check_pattern(f->fs, NOW, file, 1, 0, size);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
}
