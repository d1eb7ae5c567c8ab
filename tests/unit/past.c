/* TIDs, and reading at them. */
#include <inttypes.h>
#include <stdio.h>

#include "tests/unit/unit.h"

FS_TEST(every_save_is_a_version)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), saves[300];

	for (uint64_t i = 0; i < COUNT(saves); i++) {
		set_size(f->fs, file, 0);
		write_pattern(f->fs, file, i + 1, 0, 1000 + i);
		CHECK_OK(segfs_save(f->fs, file));
		saves[i] = tid_of(f->fs);
	}
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	fixture_remount(f);
	for (uint64_t i = 0; i < COUNT(saves); i++) {
		CHECK_EQ(ino_of(f->fs, saves[i], ROOT, "file"), file);
		CHECK_EQ(stat_of(f->fs, saves[i], file).size, 1000 + i);
		check_pattern(f->fs, saves[i], file, i + 1, 0, 1000 + i);
	}
}

FS_TEST(saving_an_unchanged_file_writes_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;

	CHECK_OK(segfs_save(f->fs, file));
	tid = sync_tid(f->fs);
	memdev_reset_counts(f->dev);
	CHECK_OK(segfs_save(f->fs, file));
	CHECK_EQ(sync_tid(f->fs), tid);
	CHECK_EQ(f->dev->counts.writes, 0);
}

FS_TEST(a_record_is_visible_from_its_creation_until_before_its_deletion)
{
	uint64_t born = f->world.now + SECOND, died = born + SECOND, file;
	struct segfs_stat st;

	f->world.now = born;
	file = make_file(f->fs, ROOT, "file");
	f->world.now = died;
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK_EQ(segfs_getattr(f->fs, born - 1, file, 0, &st), -ENOENT);
	CHECK_EQ(stat_of(f->fs, born, file).birth_tid, born);
	CHECK_EQ(ino_of(f->fs, born - 1, ROOT, "file"), 0);
	CHECK_EQ(ino_of(f->fs, born, ROOT, "file"), file);
	CHECK_EQ(ino_of(f->fs, died - 1, ROOT, "file"), file);
	CHECK_EQ(ino_of(f->fs, died, ROOT, "file"), 0);
}

FS_TEST(tids_rise_when_the_clock_goes_back)
{
	for (uint64_t i = 0; i < 6; i++) {
		uint64_t before = sync_tid(f->fs);

		f->world.now -= 1000 * SECOND;
		if (i % 3 == 1)
			fixture_remount(f);
		else if (i % 3 == 2)
			fixture_crash(f);
		make_file(f->fs, ROOT, numbered(i));
		CHECK(tid_of(f->fs) > before);
		CHECK_EQ(ino_of(f->fs, before, ROOT, numbered(i)), 0);
	}
}

static void check_refused(struct segfs *fs, uint64_t at, uint64_t nearest)
{
	uint64_t file = ino_of(fs, NOW, ROOT, "file");
	char buf[SEGFS_SYMLINK_MAX + 1];
	struct segfs_error err = {""};
	struct segfs_dirent entry;
	struct segfs_stat st;

	CHECK_OK(segfs_check_tid(fs, nearest, NULL));
	CHECK_EQ(segfs_check_tid(fs, at, &err), -ERANGE);
	snprintf(buf, sizeof(buf), "0x%016" PRIx64, nearest);
	CHECK(strstr(err.message, buf));
	CHECK_EQ(segfs_getattr(fs, at, ROOT, 0, &st), -ERANGE);
	CHECK_EQ(segfs_lookup(fs, at, ROOT, "file", 0, &st), -ERANGE);
	CHECK_EQ(segfs_readdir(fs, at, ROOT, 0, &entry, 1), -ERANGE);
	CHECK_EQ(segfs_readlink(fs, at, file, buf), -ERANGE);
	CHECK_EQ(segfs_read(fs, at, file, buf, 1, 0), -ERANGE);
	CHECK_EQ(segfs_seek(fs, at, file, 0, true), -ERANGE);
	CHECK_EQ(segfs_getxattr(fs, at, file, "user.a", buf, 1), -ERANGE);
	CHECK_EQ(segfs_listxattr(fs, at, file, buf, 1), -ERANGE);
}

FS_TEST(a_tid_outside_the_history_is_refused_naming_the_nearest)
{
	struct segfs_info info;

	make_file(f->fs, ROOT, "file");
	info = info_of(f->fs);
	CHECK(S_ISDIR(stat_of(f->fs, info.first_tid, ROOT).mode));
	check_refused(f->fs, 0, info.first_tid);
	check_refused(f->fs, info.first_tid - 1, info.first_tid);
	check_refused(f->fs, info.tid + 1, info.tid);
	check_refused(f->fs, NOW - 1, info.tid);
}

FS_TEST(the_past_is_the_same_before_and_after_its_deletions_are_stamped)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;

	write_pattern(f->fs, file, 1, 0, 3 * MIB);
	CHECK_OK(segfs_checkpoint(f->fs));
	tid = tid_of(f->fs);
	write_pattern(f->fs, file, 2, MIB, MIB);
	set_size(f->fs, file, 2 * MIB);
	sync_tid(f->fs);
	for (int round = 0; round < 3; round++) {
		fixture_crash(f);
		check_pattern(f->fs, tid, file, 1, 0, 3 * MIB);
		check_pattern(f->fs, NOW, file, 2, MIB, MIB);
		CHECK_OK(segfs_checkpoint(f->fs));
	}
}
