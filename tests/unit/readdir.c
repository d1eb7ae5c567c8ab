#include "tests/unit/unit.h"

enum {
	FILES = 3000,
	BATCH = 7
};

struct listing {
	uint64_t cookie;
	unsigned seen[2 * FILES]; /* how often each numbered name has come */
};

static void make_files(struct segfs *fs)
{
	for (uint64_t i = 0; i < FILES; i++)
		make_file(fs, ROOT, numbered(i));
}

/* Lists one batch, and tells whether there may be more. */
static bool advance(struct segfs *fs, uint64_t at, struct listing *listing)
{
	struct segfs_dirent entries[BATCH];
	ssize_t count = segfs_readdir(fs, at, ROOT, listing->cookie, entries, BATCH);

	CHECK(count >= 0 && count <= BATCH);
	for (ssize_t i = 0; i < count; i++) {
		uint64_t number = strtoull(entries[i].name, NULL, 10);

		CHECK(number < COUNT(listing->seen));
		CHECK(entries[i].next > 2 && entries[i].next <= INT64_MAX);
		CHECK_EQ(entries[i].ino, ino_of(fs, at, ROOT, entries[i].name));
		CHECK_EQ(++listing->seen[number], 1);
		listing->cookie = entries[i].next;
	}
	return count == BATCH;
}

static void finish_and_check(struct segfs *fs, uint64_t at, struct listing *listing)
{
	while (advance(fs, at, listing))
		continue;
	for (size_t i = 0; i < COUNT(listing->seen); i++)
		CHECK_EQ(listing->seen[i], i < FILES);
}

FS_TEST(the_first_three_cookies_all_mean_the_start)
{
	make_files(f->fs);
	for (uint64_t cookie = 0; cookie <= 2; cookie++)
		finish_and_check(f->fs, NOW, &(struct listing){.cookie = cookie});
}

FS_TEST(a_cookie_survives_a_remount)
{
	struct listing listing = {0};

	make_files(f->fs);
	for (int i = 0; i < FILES / BATCH / 2; i++)
		CHECK(advance(f->fs, NOW, &listing));
	fixture_remount(f);
	finish_and_check(f->fs, NOW, &listing);
}

FS_TEST_WITH(untouched_names_come_once_while_others_change, .cache_size = SEGFS_CACHE_MIN)
{
	struct listing listing = {0};

	make_files(f->fs);
	for (uint64_t i = 0; advance(f->fs, NOW, &listing); i += 2) {
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
		make_file(f->fs, ROOT, numbered(FILES + i));
	}
	for (size_t i = 1; i < FILES; i += 2)
		CHECK_EQ(listing.seen[i], 1);
}

FS_TEST(removing_each_entry_as_it_comes_empties_the_directory)
{
	struct segfs_dirent entry = {0};
	uint64_t count = 0;

	make_files(f->fs);
	for (; segfs_readdir(f->fs, NOW, ROOT, entry.next, &entry, 1) == 1; count++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, entry.name));
	CHECK_EQ(count, FILES);
	CHECK_EQ(segfs_readdir(f->fs, NOW, ROOT, 0, &entry, 1), 0);
}

FS_TEST(the_past_lists_dead_and_live_names_together)
{
	uint64_t tid;

	make_files(f->fs);
	tid = tid_of(f->fs);
	for (uint64_t i = 0; i < FILES; i += 2) {
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
		make_file(f->fs, ROOT, numbered(i % 4 ? i : FILES + i));
	}
	finish_and_check(f->fs, tid, &(struct listing){0});
}

FS_TEST(cookies_beyond_the_end_list_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_dirent entry;

	CHECK_OK(segfs_setxattr(f->fs, ROOT, "user.a", "x", 1, 0));
	CHECK_EQ(segfs_readdir(f->fs, NOW, ROOT, INT64_MAX, &entry, 1), 0);
	CHECK_LE(segfs_readdir(f->fs, NOW, ROOT, UINT64_C(1) << 63, &entry, 1), 0);
	CHECK_LE(segfs_readdir(f->fs, NOW, ROOT, UINT64_MAX, &entry, 1), 0);
	CHECK_EQ(segfs_readdir(f->fs, NOW, file, 0, &entry, 1), -ENOTDIR);
}
