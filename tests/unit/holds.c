/* Inodes that outlive their last name. */
#include "tests/unit/unit.h"

static uint64_t hold(struct segfs *fs, const char *name)
{
	struct segfs_stat st;

	CHECK_OK(segfs_lookup(fs, NOW, ROOT, name, SEGFS_HOLD, &st));
	return st.ino;
}

static bool exists(struct segfs *fs, uint64_t ino)
{
	struct segfs_stat st;
	int result = segfs_getattr(fs, NOW, ino, 0, &st);

	CHECK(result == 0 || result == -ENOENT);
	return result == 0;
}

static uint64_t make_orphan(struct segfs *fs, uint64_t size)
{
	uint64_t file = make_file(fs, ROOT, "orphan");

	write_pattern(fs, file, 1, 0, size);
	hold(fs, "orphan");
	CHECK_OK(segfs_unlink(fs, ROOT, "orphan"));
	return file;
}

FS_TEST(an_orphan_works_until_its_last_hold_goes)
{
	uint64_t file = make_orphan(f->fs, 5000);
	struct segfs_stat st;

	CHECK_OK(segfs_getattr(f->fs, NOW, file, SEGFS_HOLD, &st));
	CHECK_EQ(st.nlink, 0);
	CHECK_OK(segfs_release(f->fs, file, 1));
	write_pattern(f->fs, file, 1, 5000, 5000);
	CHECK_OK(segfs_checkpoint(f->fs));
	check_pattern(f->fs, NOW, file, 1, 0, 10000);
	CHECK_OK(segfs_release(f->fs, file, 1));
	CHECK(!exists(f->fs, file));
	CHECK_EQ(info_of(f->fs).inodes, 1);
}

FS_TEST(a_file_replaced_by_rename_is_kept)
{
	uint64_t file = make_file(f->fs, ROOT, "old");

	write_pattern(f->fs, file, 1, 0, 100);
	hold(f->fs, "old");
	make_file(f->fs, ROOT, "new");
	CHECK_OK(segfs_rename(f->fs, ROOT, "new", ROOT, "old", 0));
	check_pattern(f->fs, NOW, file, 1, 0, 100);
}

FS_TEST(a_removed_directory_takes_no_names)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir"), file = make_file(f->fs, ROOT, "file");

	hold(f->fs, "dir");
	CHECK_OK(segfs_rmdir(f->fs, ROOT, "dir"));
	CHECK_EQ(stat_of(f->fs, NOW, dir).nlink, 0);
	CHECK_EQ(segfs_create(f->fs, dir, "x", &(struct segfs_new){.mode = S_IFREG}, 0, NULL),
	         -ENOENT);
	CHECK_EQ(segfs_link(f->fs, file, dir, "x", 0, NULL), -ENOENT);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "file", dir, "x", 0), -ENOENT);
}

FS_TEST(closing_frees_orphans)
{
	uint64_t file = make_orphan(f->fs, MIB);

	fixture_remount(f);
	CHECK(!exists(f->fs, file));
	CHECK_LE(info_of(f->fs).live_bytes, 64 * KIB);
}

FS_TEST(recovery_frees_orphans_from_before_and_after_a_checkpoint)
{
	uint64_t before = make_orphan(f->fs, MIB), after;

	CHECK_OK(segfs_checkpoint(f->fs));
	after = make_orphan(f->fs, MIB);
	sync_tid(f->fs);
	fixture_crash(f);
	CHECK(!exists(f->fs, before) && !exists(f->fs, after));
	CHECK_EQ(info_of(f->fs).inodes, 1);
	CHECK_LE(info_of(f->fs).live_bytes, 64 * KIB);
}

FS_TEST(reading_the_past_takes_no_hold)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_stat st;

	CHECK_OK(segfs_getattr(f->fs, tid_of(f->fs), file, SEGFS_HOLD, &st));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK(!exists(f->fs, file));
}

FS_TEST(thousands_are_counted_apart)
{
	static uint64_t files[5000];

	for (size_t i = 0; i < COUNT(files); i++)
		files[i] = make_orphan(f->fs, 0);
	for (size_t i = 0; i < COUNT(files); i += 2)
		CHECK_OK(segfs_release(f->fs, files[i], 1));
	for (size_t i = 0; i < COUNT(files); i++)
		CHECK_EQ(exists(f->fs, files[i]), i % 2);
	for (size_t i = 1; i < COUNT(files); i += 2)
		CHECK_OK(segfs_release(f->fs, files[i], 1));
	CHECK_EQ(info_of(f->fs).inodes, 1);
}
