/* Keeping no history, and purging it. */
#include "tests/unit/unit.h"

static bool store_has(const struct store *store, const char *text)
{
	return memmem(store->bytes, store->size, text, strlen(text)) != NULL;
}

static void write_text(struct segfs *fs, uint64_t file, const char *text, uint64_t offset)
{
	CHECK_EQ(segfs_write(fs, file, text, strlen(text), offset, 0), strlen(text));
}

static int purge_name(struct segfs *fs, uint64_t dir, const char *name)
{
	struct segfs_purge_result result;
	struct segfs_link links[8];
	size_t count = 0;

	for (uint64_t at = NOW; !segfs_last_link(fs, at, dir, name, &links[count]); count++)
		at = links[count].span.from - 1;
	return segfs_purge(fs, links, count, NULL, &result);
}

static void repack_all(struct segfs *fs)
{
	struct segfs_repack_result result;

	CHECK_OK(segfs_repack(fs, &(struct segfs_repack_options){.all = true}, &result));
}

FS_TEST_WITH(purged_bytes_are_nowhere_on_the_device, .codec = SEGFS_CODEC_NONE)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir"), other = make_file(f->fs, ROOT, "other"), tid;
	uint64_t file = make_file(f->fs, dir, "SECRET-name");

	write_pattern(f->fs, other, 1, 0, 3 * MIB);
	write_text(f->fs, file, "SECRET-first", 0);
	CHECK_OK(segfs_setxattr(f->fs, file, "user.a", "SECRET-value", 12, 0));
	CHECK_OK(segfs_create(f->fs, dir, "link",
	                      &(struct segfs_new){.mode = S_IFLNK, .target = "SECRET-target"}, 0,
	                      NULL));
	CHECK_OK(segfs_snapshot_create(f->fs, "kept", NOW, &tid));
	/* This device does not discard, so freed segments keep their copies. */
	repack_all(f->fs);
	write_text(f->fs, file, "SECRET-second", 0);
	fixture_remount(f);
	CHECK_OK(segfs_unlink(f->fs, dir, "SECRET-name"));
	CHECK_OK(segfs_unlink(f->fs, dir, "link"));
	CHECK_OK(segfs_rmdir(f->fs, ROOT, "dir"));
	CHECK(store_has(f->store, "SECRET-first"));
	CHECK_OK(purge_name(f->fs, ROOT, "dir"));
	CHECK(!store_has(f->store, "SECRET"));
	fixture_crash(f);
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "dir"), 0);
	CHECK_EQ(segfs_getattr(f->fs, tid, file, 0, NULL), -ENOENT);
	check_pattern(f->fs, tid, other, 1, 0, 3 * MIB);
	fixture_close(f);
	check_is_clean(f->store, f->options);
	CHECK_EQ(check_store(f->store, (struct segfs_check_options){.rebuild_index = true})
	                 .findings[SEGFS_FINDING_LOST],
	         0);
	fixture_open(f);
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "dir"), 0);
}

FS_TEST_WITH(a_file_that_lives_on_loses_its_overwritten_bytes, .codec = SEGFS_CODEC_NONE)
{
	static char page[10000];
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	struct segfs_span span;

	memset(page, '.', sizeof(page) - 1);
	for (size_t i = 0; i < strlen("SECRET"); i++)
		page[5000 + i] = "SECRET"[i];
	write_text(f->fs, file, page, 0);
	CHECK_OK(segfs_save(f->fs, file));
	tid = tid_of(f->fs);
	write_text(f->fs, file, "......", 5000);
	CHECK_OK(segfs_save(f->fs, file));
	CHECK_OK(purge_name(f->fs, ROOT, "file"));
	CHECK(!store_has(f->store, "SECRET"));
	memset(page + 5000, '.', 6);
	check_bytes(f->fs, NOW, file, page, 0, sizeof(page) - 1);
	check_bytes(f->fs, tid_of(f->fs), file, page, 0, sizeof(page) - 1);
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "file"), 0);
	CHECK_EQ(segfs_last_version(f->fs, tid, file, SEGFS_VERSION_SAVE, &span), -ENOENT);
	CHECK_OK(segfs_last_version(f->fs, NOW, file, SEGFS_VERSION_SAVE, &span));
	CHECK_EQ(ino_of(f->fs, span.from, ROOT, "file"), file);
}

FS_TEST_WITH(a_purge_says_when_a_reader_keeps_old_bytes, .codec = SEGFS_CODEC_NONE)
{
	struct segfs_purge_result result;
	struct reader reader;

	write_text(f->fs, make_file(f->fs, ROOT, "file"), "SECRET", 0);
	CHECK_OK(segfs_checkpoint(f->fs));
	reader = reader_open(f->store, f->options);
	repack_all(f->fs);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK_EQ(purge_name(f->fs, ROOT, "file"), -EBUSY);
	reader_close(reader);
	CHECK_OK(segfs_purge(f->fs, NULL, 0, NULL, &result));
	CHECK(!store_has(f->store, "SECRET"));
}

FS_TEST(churn_without_history_leaves_none)
{
	uint64_t dir = make_dir(f->fs, ROOT, "cache"), history, tid, inner, big;

	CHECK_OK(segfs_set_no_history(f->fs, dir, true));
	history = info_of(f->fs).history_bytes;
	inner = make_dir(f->fs, dir, "inner");
	big = make_file(f->fs, inner, "big");
	for (uint64_t i = 0; i < 1000; i++) {
		uint64_t file = make_file(f->fs, inner, "new");

		write_pattern(f->fs, file, i + 1, 0, 3000);
		CHECK_OK(segfs_save(f->fs, file));
		CHECK_OK(segfs_rename(f->fs, inner, "new", dir, "file", 0));
		write_pattern(f->fs, big, i + 1, i * 128 * KIB, 10);
	}
	tid = tid_of(f->fs);
	CHECK_OK(segfs_unlink(f->fs, inner, "big"));
	fixture_crash(f);
	CHECK_EQ(info_of(f->fs).history_bytes, history);
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "cache"), 0);
	CHECK_EQ(ino_of(f->fs, tid_of(f->fs), ROOT, "cache"), 0);
	check_pattern(f->fs, NOW, ino_of(f->fs, NOW, dir, "file"), 1000, 0, 3000);
	CHECK_OK(segfs_set_no_history(f->fs, dir, false));
	CHECK_EQ(ino_of(f->fs, tid_of(f->fs), ROOT, "cache"), dir);
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "cache"), 0);
	check_is_clean(f->store, f->options);
}

FS_TEST(a_rollback_leaves_alone_what_keeps_no_history)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), cache = make_dir(f->fs, ROOT, "cache"),
		 then, tid, late, inner;

	write_pattern(f->fs, file, 1, 0, 5000);
	then = tid_of(f->fs);
	CHECK_OK(segfs_set_no_history(f->fs, cache, true));
	write_pattern(f->fs, make_file(f->fs, cache, "entry"), 2, 0, 5000);
	write_pattern(f->fs, file, 3, 0, 5000);
	late = make_dir(f->fs, ROOT, "late");
	inner = make_dir(f->fs, late, "inner");
	CHECK_OK(segfs_set_no_history(f->fs, inner, true));
	CHECK_EQ(segfs_rollback(f->fs, then, &tid), -EBUSY);
	CHECK_EQ(tid, inner);
	CHECK_OK(segfs_rename(f->fs, late, "inner", ROOT, "inner", 0));
	CHECK_OK(segfs_rollback(f->fs, then, &tid));
	check_pattern(f->fs, NOW, file, 1, 0, 5000);
	check_pattern(f->fs, NOW, ino_of(f->fs, NOW, cache, "entry"), 2, 0, 5000);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "inner"), inner);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "late"), 0);
	sync_tid(f->fs);
	check_is_clean(f->store, f->options);
}

/* A directory that is found by a random walk, and one of three names in it. */
static uint64_t wander(struct segfs *fs, struct rng *rng, const char **name)
{
	static const char *const names[] = {"a", "b", "c"};
	uint64_t dir = ROOT;

	for (;;) {
		uint64_t child = ino_of(fs, NOW, dir, *name = names[rng_below(rng, COUNT(names))]);

		if (!child || !S_ISDIR(stat_of(fs, NOW, child).mode) || rng_one_in(rng, 3))
			return dir;
		dir = child;
	}
}

static void shake(struct segfs *fs, struct rng *rng)
{
	const char *name, *other;
	uint64_t dir = wander(fs, rng, &name), to = wander(fs, rng, &other),
		 ino = ino_of(fs, NOW, dir, name);
	uint64_t kind = rng_below(rng, 20);
	int rc;

	if (!ino)
		rc = segfs_create(fs, dir, name,
		                  &(struct segfs_new){.mode = kind % 2 ? S_IFDIR : S_IFREG}, 0,
		                  NULL);
	else if (kind < 5)
		rc = segfs_rename(fs, dir, name, to, other, 0);
	else if (kind < 7)
		rc = segfs_link(fs, ino, to, other, 0, NULL);
	else if (kind < 13)
		rc = segfs_unlink(fs, dir, name) ? segfs_rmdir(fs, dir, name) : 0;
	else if (kind < 15)
		rc = segfs_set_no_history(fs, ino, !stat_of(fs, NOW, ino).no_history);
	else if (kind == 15 && rng_one_in(rng, 4))
		rc = segfs_purge(fs, &(struct segfs_link){.ino = ino, .span.until = NOW}, 1, NULL,
		                 &(struct segfs_purge_result){0});
	else
		rc = (int)segfs_write(fs, ino, "bytes", 5, rng_below(rng, 8), 0);
	CHECK(rc != -EIO && rc != -EROFS && rc != -ENOSPC);
}

TEST(rollbacks_among_redactions_leave_a_sound_tree)
{
	unsigned done = 0, refused = 0;

	for (uint64_t seed = 0; seed < 60; seed++) {
		struct fixture *f = fixture_new((struct setup){.size = 32 * MIB});
		struct rng rng = {seed};
		uint64_t tids[200], tid;

		for (size_t i = 0; i < COUNT(tids); i++) {
			int rc;

			shake(f->fs, &rng);
			tids[i] = tid_of(f->fs);
			if (!rng_one_in(&rng, 10))
				continue;
			rc = segfs_rollback(f->fs, tids[i - rng_below(&rng, i < 40 ? i + 1 : 40)],
			                    &tid);
			CHECK(rc == 0 || (rc == -EBUSY && tid_of(f->fs) == tids[i]));
			*(rc ? &refused : &done) += 1;
			sync_tid(f->fs);
			check_is_clean(f->store, f->options);
		}
		fixture_free(f);
	}
	CHECK(refused && done > refused);
}

static uint64_t unerased_by_purging(struct segfs *fs, uint64_t ino)
{
	struct segfs_purge_result result;

	CHECK_OK(segfs_purge(fs, &(struct segfs_link){.ino = ino, .span.until = NOW}, 1, NULL,
	                     &result));
	return result.unerased;
}

FS_TEST_WITH(a_purge_says_when_damage_keeps_old_bytes, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	static uint8_t bytes[32 * KIB];
	uint8_t *stored;

	pattern_fill(1, 0, bytes, sizeof(bytes));
	memcpy(bytes + 100, "SECRET", sizeof("SECRET"));
	CHECK_EQ(segfs_write(f->fs, file, bytes, sizeof(bytes), 0, 0), sizeof(bytes));
	write_text(f->fs, file, "public", 100);
	CHECK_OK(segfs_checkpoint(f->fs));
	stored = memmem(f->store->bytes, f->store->size, "SECRET", 6);
	CHECK(stored);
	stored[20000] ^= 1;
	CHECK_EQ(unerased_by_purging(f->fs, file), 1);
	check_bytes(f->fs, NOW, file, "public", 100, 6);
	fixture_close(f);
	check_store(f->store, (struct segfs_check_options){.repair = true, .env = f->options.env});
	fixture_open(f);
	CHECK_EQ(unerased_by_purging(f->fs, file), 1);
	CHECK(store_has(f->store, "SECRET"));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK_EQ(unerased_by_purging(f->fs, file), 0);
	CHECK(!store_has(f->store, "SECRET"));
}
