/* Creating, finding, linking and removing names; inode attributes. */
#include "tests/unit/unit.h"

static const struct segfs_new plain = {.mode = S_IFREG | 0644};

FS_TEST(root_starts_empty)
{
	struct segfs_stat root = stat_of(f->fs, NOW, ROOT);
	struct segfs_dirent entry;

	CHECK(S_ISDIR(root.mode));
	CHECK_EQ(root.nlink, 2);
	CHECK_EQ(root.parent, ROOT);
	CHECK_EQ(segfs_readdir(f->fs, NOW, ROOT, 0, &entry, 1), 0);
	CHECK_EQ(info_of(f->fs).inodes, 1);
}

FS_TEST(every_type_survives_a_remount)
{
	static const uint32_t types[] = {S_IFREG, S_IFDIR, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK};
	struct segfs_stat st;

	for (size_t i = 0; i < COUNT(types); i++) {
		struct segfs_new what = {types[i] | 0777,     027, 1000, 2000,
		                         i < 4 ? 0 : i << 40, NULL};

		CHECK_OK(segfs_create(f->fs, ROOT, numbered(i), &what, 0, NULL));
	}
	fixture_remount(f);
	for (size_t i = 0; i < COUNT(types); i++) {
		CHECK_OK(segfs_lookup(f->fs, NOW, ROOT, numbered(i), 0, &st));
		CHECK_EQ(st.mode, types[i] | 0750);
		CHECK_EQ(st.uid, 1000);
		CHECK_EQ(st.gid, 2000);
		CHECK_EQ(st.rdev, i < 4 ? 0 : i << 40);
		CHECK(time_equal(st.mtime, world_time(&f->world)));
	}
}

FS_TEST(bad_names_change_nothing)
{
	static const char *const bad[] = {"", ".", "..", "a/b", "/"};
	uint64_t file = make_file(f->fs, ROOT, "file"), tid = tid_of(f->fs);

	for (size_t i = 0; i < COUNT(bad); i++) {
		CHECK_EQ(segfs_create(f->fs, ROOT, bad[i], &plain, 0, NULL), -EINVAL);
		CHECK_EQ(segfs_link(f->fs, file, ROOT, bad[i], 0, NULL), -EINVAL);
		CHECK_EQ(segfs_rename(f->fs, ROOT, "file", ROOT, bad[i], 0), -EINVAL);
		CHECK_EQ(segfs_unlink(f->fs, ROOT, bad[i]), -EINVAL);
		CHECK_EQ(segfs_rmdir(f->fs, ROOT, bad[i]), -EINVAL);
	}
	CHECK_EQ(
		segfs_create(f->fs, ROOT, "typeless", &(struct segfs_new){.mode = S_IFMT}, 0, NULL),
		-EINVAL);
	CHECK_EQ(tid_of(f->fs), tid);
}

FS_TEST(names_hold_any_bytes_at_any_length)
{
	char name[SEGFS_NAME_MAX + 2] = "";
	uint64_t ino[SEGFS_NAME_MAX];
	struct segfs_stat st;

	for (size_t i = 0; i < SEGFS_NAME_MAX; i++) {
		name[i] = (char)(255 - i == '/' ? 'x' : 255 - i);
		ino[i] = make_file(f->fs, ROOT, name);
	}
	name[SEGFS_NAME_MAX] = 'x';
	CHECK_EQ(segfs_create(f->fs, ROOT, name, &plain, 0, NULL), -ENAMETOOLONG);
	CHECK_EQ(segfs_lookup(f->fs, NOW, ROOT, name, 0, &st), -ENAMETOOLONG);
	fixture_remount(f);
	for (size_t i = SEGFS_NAME_MAX; i > 0; i--) {
		name[i] = '\0';
		CHECK_EQ(ino_of(f->fs, NOW, ROOT, name), ino[i - 1]);
	}
}

FS_TEST(the_wrong_kind_is_refused)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), dir = make_dir(f->fs, ROOT, "dir");
	char target[SEGFS_SYMLINK_MAX + 1];
	struct segfs_stat st;

	make_file(f->fs, dir, "inside");
	CHECK_EQ(segfs_create(f->fs, ROOT, "dir", &plain, 0, NULL), -EEXIST);
	CHECK_EQ(segfs_create(f->fs, file, "x", &plain, 0, NULL), -ENOTDIR);
	CHECK_EQ(segfs_lookup(f->fs, NOW, file, "x", 0, &st), -ENOTDIR);
	CHECK_EQ(segfs_unlink(f->fs, ROOT, "dir"), -EISDIR);
	CHECK_EQ(segfs_unlink(f->fs, ROOT, "none"), -ENOENT);
	CHECK_EQ(segfs_rmdir(f->fs, ROOT, "file"), -ENOTDIR);
	CHECK_EQ(segfs_rmdir(f->fs, ROOT, "dir"), -ENOTEMPTY);
	CHECK_EQ(segfs_link(f->fs, dir, ROOT, "again", 0, NULL), -EPERM);
	CHECK_EQ(segfs_readlink(f->fs, NOW, file, target), -EINVAL);
	CHECK_EQ(segfs_write(f->fs, dir, "x", 1, 0, 0), -EISDIR);
	CHECK_EQ(segfs_read(f->fs, NOW, dir, target, 1, 0), -EISDIR);
}

FS_TEST(unknown_inode_numbers_do_not_exist)
{
	static const uint64_t unknown[] = {0, 1, 2, ROOT + 1000, INT64_MAX, UINT64_MAX};
	struct segfs_stat st;

	for (size_t i = 0; i < COUNT(unknown); i++) {
		CHECK_EQ(segfs_getattr(f->fs, NOW, unknown[i], 0, &st), -ENOENT);
		CHECK_EQ(segfs_create(f->fs, unknown[i], "x", &plain, 0, NULL), -ENOENT);
		CHECK_EQ(segfs_write(f->fs, unknown[i], "x", 1, 0, 0), -ENOENT);
	}
}

FS_TEST(hard_links_share_one_file)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir"), file = make_file(f->fs, ROOT, "first");
	struct segfs_stat st;

	write_pattern(f->fs, file, 1, 0, 5000);
	CHECK_OK(segfs_link(f->fs, file, dir, "second", 0, &st));
	CHECK_EQ(st.nlink, 2);
	CHECK_EQ(segfs_link(f->fs, file, dir, "second", 0, NULL), -EEXIST);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "first"));
	fixture_remount(f);
	CHECK_EQ(ino_of(f->fs, NOW, dir, "second"), file);
	CHECK_EQ(stat_of(f->fs, NOW, file).nlink, 1);
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
	CHECK_OK(segfs_unlink(f->fs, dir, "second"));
	CHECK_EQ(segfs_getattr(f->fs, NOW, file, 0, &st), -ENOENT);
}

FS_TEST(symbolic_links_keep_their_target)
{
	char target[SEGFS_SYMLINK_MAX + 2] = "", got[SEGFS_SYMLINK_MAX + 1];
	struct segfs_new what = {.mode = S_IFLNK | 0777, .target = target};
	struct segfs_stat st;

	CHECK(segfs_create(f->fs, ROOT, "empty", &what, 0, NULL) < 0);
	memset(target, 't', SEGFS_SYMLINK_MAX + 1);
	CHECK_EQ(segfs_create(f->fs, ROOT, "link", &what, 0, NULL), -ENAMETOOLONG);
	target[SEGFS_SYMLINK_MAX] = '\0';
	CHECK_OK(segfs_create(f->fs, ROOT, "link", &what, 0, &st));
	CHECK_EQ(st.size, SEGFS_SYMLINK_MAX);
	fixture_remount(f);
	CHECK_EQ(segfs_readlink(f->fs, NOW, st.ino, got), SEGFS_SYMLINK_MAX);
	CHECK_OK(strcmp(got, target));
}

FS_TEST(a_setgid_directory_passes_on_its_group)
{
	struct segfs_new shared = {.mode = S_IFDIR | S_ISGID | 0775, .gid = 77};
	struct segfs_stat dir, file, sub;

	CHECK_OK(segfs_create(f->fs, ROOT, "shared", &shared, 0, &dir));
	file = stat_of(f->fs, NOW, make_file(f->fs, dir.ino, "file"));
	sub = stat_of(f->fs, NOW, make_dir(f->fs, dir.ino, "sub"));
	CHECK_EQ(file.gid, 77);
	CHECK_EQ(file.mode & S_ISGID, 0);
	CHECK_EQ(sub.gid, 77);
	CHECK_EQ(sub.mode & S_ISGID, S_ISGID);
}

FS_TEST(times_reach_before_1970_and_after_2038)
{
	struct segfs_stat values = {.atime = {-5000000000, 1}, .mtime = {50000000000, 999999999}},
			  st;
	uint64_t file = make_file(f->fs, ROOT, "file");

	f->world.now += 1234567891;
	CHECK_OK(segfs_setattr(f->fs, file, SEGFS_SET_ATIME | SEGFS_SET_MTIME, &values, NULL));
	fixture_remount(f);
	st = stat_of(f->fs, NOW, file);
	CHECK(time_equal(st.atime, values.atime));
	CHECK(time_equal(st.mtime, values.mtime));
	CHECK(time_equal(st.ctime, world_time(&f->world)));
}

FS_TEST(inode_numbers_are_never_reused)
{
	uint64_t used[30];

	for (size_t i = 0; i < COUNT(used); i++) {
		used[i] = make_file(f->fs, ROOT, "file");
		for (size_t j = 0; j < i; j++)
			CHECK(used[j] != used[i]);
		CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
		sync_tid(f->fs);
		if (i % 3 == 0)
			fixture_remount(f);
		else if (i % 3 == 1)
			fixture_crash(f);
	}
}
