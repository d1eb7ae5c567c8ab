#include "tests/unit/unit.h"

FS_TEST(replaces_a_file_in_one_transaction)
{
	uint64_t old = make_file(f->fs, ROOT, "file"), new = make_file(f->fs, ROOT, "temp");
	uint64_t before = tid_of(f->fs);
	struct segfs_stat st;

	CHECK_OK(segfs_rename(f->fs, ROOT, "temp", ROOT, "file", 0));
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "file"), new);
	CHECK_EQ(segfs_getattr(f->fs, NOW, old, 0, &st), -ENOENT);
	for (uint64_t tid = before; tid <= tid_of(f->fs); tid++) {
		bool done = ino_of(f->fs, tid, ROOT, "temp") == 0;

		CHECK_EQ(done, tid > before);
		CHECK_EQ(ino_of(f->fs, tid, ROOT, "file"), done ? new : old);
	}
}

FS_TEST(moves_a_directory_and_its_link_count)
{
	uint64_t from = make_dir(f->fs, ROOT, "from"), to = make_dir(f->fs, ROOT, "to");
	uint64_t dir = make_dir(f->fs, from, "dir");

	make_dir(f->fs, to, "empty");
	CHECK_OK(segfs_rename(f->fs, from, "dir", to, "empty", 0));
	fixture_remount(f);
	CHECK_EQ(ino_of(f->fs, NOW, to, "empty"), dir);
	CHECK_EQ(stat_of(f->fs, NOW, dir).parent, to);
	CHECK_EQ(stat_of(f->fs, NOW, from).nlink, 2);
	CHECK_EQ(stat_of(f->fs, NOW, to).nlink, 3);
}

FS_TEST(noreplace_takes_only_a_free_name)
{
	uint64_t a = make_file(f->fs, ROOT, "a"), b = make_file(f->fs, ROOT, "b");

	CHECK_EQ(segfs_rename(f->fs, ROOT, "a", ROOT, "b", SEGFS_RENAME_NOREPLACE), -EEXIST);
	CHECK_OK(segfs_rename(f->fs, ROOT, "a", ROOT, "c", SEGFS_RENAME_NOREPLACE));
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "a"), 0);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "b"), b);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "c"), a);
}

FS_TEST(exchange_swaps_a_file_and_a_directory)
{
	uint64_t sub = make_dir(f->fs, ROOT, "sub"), dir = make_dir(f->fs, ROOT, "a");
	uint64_t file = make_file(f->fs, sub, "b");
	struct segfs_dirent entry;

	make_file(f->fs, dir, "inside");
	CHECK_EQ(segfs_rename(f->fs, ROOT, "a", sub, "none", SEGFS_RENAME_EXCHANGE), -ENOENT);
	CHECK_OK(segfs_rename(f->fs, ROOT, "a", sub, "b", SEGFS_RENAME_EXCHANGE));
	fixture_remount(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "a"), file);
	CHECK_EQ(segfs_readdir(f->fs, NOW, sub, 0, &entry, 1), 1);
	CHECK_EQ(entry.ino, dir);
	CHECK_EQ(entry.type, S_IFDIR);
	CHECK_EQ(stat_of(f->fs, NOW, dir).parent, sub);
	CHECK_EQ(stat_of(f->fs, NOW, ROOT).nlink, 3);
	CHECK_EQ(stat_of(f->fs, NOW, sub).nlink, 3);
}

FS_TEST(between_links_to_one_file_does_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "a");

	CHECK_OK(segfs_link(f->fs, file, ROOT, "b", 0, NULL));
	CHECK_OK(segfs_rename(f->fs, ROOT, "a", ROOT, "b", 0));
	CHECK_OK(segfs_rename(f->fs, ROOT, "a", ROOT, "a", 0));
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "a"), file);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "b"), file);
	CHECK_EQ(stat_of(f->fs, NOW, file).nlink, 2);
}

FS_TEST(never_makes_a_loop)
{
	uint64_t top = make_dir(f->fs, ROOT, "top"), middle = make_dir(f->fs, top, "middle");
	uint64_t bottom = make_dir(f->fs, middle, "bottom");

	CHECK_EQ(segfs_rename(f->fs, ROOT, "top", top, "x", 0), -EINVAL);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "top", bottom, "x", 0), -EINVAL);
	CHECK_EQ(segfs_rename(f->fs, middle, "bottom", ROOT, "top", SEGFS_RENAME_EXCHANGE),
	         -EINVAL);
	CHECK_EQ(stat_of(f->fs, NOW, top).parent, ROOT);
}

FS_TEST(refusals_change_nothing)
{
	unsigned both = SEGFS_RENAME_NOREPLACE | SEGFS_RENAME_EXCHANGE;
	uint64_t tid;

	make_file(f->fs, ROOT, "file");
	make_dir(f->fs, ROOT, "empty");
	make_file(f->fs, make_dir(f->fs, ROOT, "full"), "inside");
	tid = tid_of(f->fs);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "none", ROOT, "x", 0), -ENOENT);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "file", ROOT, "empty", 0), -EISDIR);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "empty", ROOT, "file", 0), -ENOTDIR);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "empty", ROOT, "full", 0), -ENOTEMPTY);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "file", ROOT, "empty", both), -EINVAL);
	CHECK_EQ(segfs_rename(f->fs, ROOT, "file", ROOT, "x", 1U << 2), -EINVAL);
	CHECK_EQ(tid_of(f->fs), tid);
}
