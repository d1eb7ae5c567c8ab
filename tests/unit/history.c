/* The engine's history queries and snapshots. */
#include "tests/unit/unit.h"

static uint64_t save_pattern(struct segfs *fs, uint64_t ino, uint64_t seed)
{
	write_pattern(fs, ino, seed, 0, 100);
	CHECK_OK(segfs_save(fs, ino));
	return tid_of(fs);
}

FS_TEST(each_save_is_a_version_until_the_next_change)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tids[1000], at = NOW;
	struct segfs_span span;

	for (size_t i = 0; i < COUNT(tids); i++)
		tids[i] = save_pattern(f->fs, file, i + 1);
	write_pattern(f->fs, file, 5000, 0, 10);
	fixture_remount(f);
	for (size_t i = COUNT(tids); i--; at = span.from - 1) {
		CHECK_OK(segfs_last_version(f->fs, at, file, SEGFS_VERSION_SAVE, &span));
		CHECK_EQ(span.from, tids[i]);
		check_pattern(f->fs, span.until - 1, file, i + 1, 0, 100);
	}
	CHECK_EQ(segfs_last_version(f->fs, at, file, SEGFS_VERSION_SAVE, &span), -ENOENT);
}

FS_TEST(names_are_found_from_either_end)
{
	uint64_t file = make_file(f->fs, ROOT, "a"), made = tid_of(f->fs);
	struct segfs_cursor names = {0}, removed = {0};
	struct segfs_link link;

	CHECK_OK(segfs_rename(f->fs, ROOT, "a", ROOT, "b", 0));
	CHECK_OK(segfs_last_link(f->fs, NOW, ROOT, "a", &link));
	CHECK(link.ino == file && link.span.from == made && link.span.until == tid_of(f->fs));
	CHECK_EQ(segfs_last_link(f->fs, made, ROOT, "b", &link), -ENOENT);
	for (const char *name = "ba"; *name; name++) {
		CHECK_OK(segfs_next_link(f->fs, NOW, file, &names, &link));
		CHECK_EQ(link.name[0], *name);
	}
	CHECK_EQ(segfs_next_link(f->fs, NOW, file, &names, &link), -ENOENT);
	CHECK_OK(segfs_next_removed(f->fs, ROOT, &removed, &link));
	CHECK_OK(strcmp(link.name, "a"));
	CHECK_EQ(segfs_next_removed(f->fs, ROOT, &removed, &link), -ENOENT);
}

FS_TEST(only_kept_tids_are_pinned_or_named)
{
	uint64_t first = info_of(f->fs).first_tid, last = tid_of(f->fs), before, after;

	segfs_nearest(f->fs, first - 1, &before, &after);
	CHECK(!before && after == first);
	segfs_nearest(f->fs, last + 1, &before, &after);
	CHECK(before == last && !after);
	CHECK_EQ(segfs_pin(f->fs, last + 1), -ERANGE);
	CHECK_EQ(segfs_snapshot_create(f->fs, "early", first - 1, &after), -ERANGE);
	CHECK_OK(segfs_snapshot_create(f->fs, "first", first, &after));
	CHECK_EQ(segfs_snapshot_create(f->fs, "first", NOW, &after), -EEXIST);
	CHECK_OK(segfs_snapshot_delete(f->fs, "first"));
	CHECK_EQ(segfs_snapshot_delete(f->fs, "first"), -ENOENT);
}

FS_TEST_WITH(changes_are_found_without_reading_the_rest, .size = 256 * MIB)
{
	struct segfs_cursor cursor = {0};
	struct segfs_change change;
	uint64_t from, file, found = 0;

	for (uint64_t i = 0; i < 30000; i++)
		make_file(f->fs, ROOT, numbered(i));
	from = tid_of(f->fs);
	file = ino_of(f->fs, NOW, ROOT, numbered(12345));
	write_pattern(f->fs, file, 1, 0, 100);
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	while (!segfs_next_change(f->fs, from, tid_of(f->fs), &cursor, &change)) {
		CHECK_EQ(change.ino, file);
		found += change.kind == SEGFS_CHANGE_CONTENTS;
	}
	CHECK_EQ(found, 1);
	CHECK_LE(f->dev->counts.reads, 20);
}

FS_TEST(the_ten_thousandth_snapshot_is_as_small_as_the_first)
{
	struct segfs_snapshot snapshot = {0};
	uint64_t tid, count = 0, least = UINT64_MAX;

	for (uint64_t i = 0; i < 9999; i++)
		CHECK_OK(segfs_snapshot_create(f->fs, numbered(i), NOW, &tid));
	fixture_remount(f);
	make_file(f->fs, ROOT, "file");
	sync_tid(f->fs);
	/* Of three commits, one enters no new block in either table, and so is not padded. */
	for (uint64_t i = 9999; i < 10002; i++) {
		memdev_reset_counts(f->dev);
		CHECK_OK(segfs_snapshot_create(f->fs, numbered(i), NOW, &tid));
		sync_tid(f->fs);
		CHECK_LE(f->dev->counts.reads, 8);
		if (f->dev->counts.written_bytes < least)
			least = f->dev->counts.written_bytes;
	}
	CHECK_LE(least, KIB);
	fixture_crash(f);
	CHECK_OK(segfs_snapshot_find(f->fs, numbered(10001), &snapshot));
	CHECK_EQ(snapshot.tid, tid);
	for (snapshot.next = 0; !segfs_snapshot_next(f->fs, snapshot.next, &snapshot);)
		count++;
	CHECK_EQ(count, 10002);
}
