/* Repairs where records are gone for good, or the circumstances are awkward. */
#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#include "segfs/fs/fs.h"

static struct site newest(struct fixture *f, enum site_kind kind, uint64_t object,
                          enum record_type type)
{
	struct atlas atlas = atlas_of(f->store);
	struct site site = atlas_find(&atlas, kind, object, type);

	atlas_free(&atlas);
	return site;
}

static void wipe(struct fixture *f, struct site site)
{
	memset(f->store->bytes + site.offset, 0, site.length);
}

/* Its commit is then damaged too. */
static void wipe_both_copies(struct fixture *f, struct site record)
{
	wipe(f, record);
	memset(f->store->bytes + record.copy, 0, sizeof(struct disk_body));
}

static void check_refused(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset)
{
	char byte;

	CHECK_EQ(segfs_read(fs, at, ino, &byte, 1, offset), -EIO);
}

/* A saved file of 9000 bytes, then a saved overwrite of 3000 to 4000. Gives the TID between. */
static uint64_t overwrite(struct fixture *f, uint64_t file)
{
	uint64_t before;

	write_pattern(f->fs, file, 1, 0, 9000);
	CHECK_OK(segfs_save(f->fs, file));
	before = sync_tid(f->fs);
	make_dir(f->fs, ROOT, "between");
	CHECK_OK(segfs_checkpoint(f->fs));
	f->world.now += SECOND;
	write_pattern(f->fs, file, 2, 3000, 1000);
	return before;
}

FS_TEST_WITH(damaged_bytes_do_not_uncover_older_ones, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), before = overwrite(f, file);

	fixture_close(f);
	wipe(f, newest(f, SITE_CONTENTS, file, RECORD_EXTENT));
	check_said(findings_of_check(f), "fault /file: damaged contents");
	check_said(findings_of_rebuild(f), "lost /file: some of its contents are lost");
	fixture_open(f);
	check_refused(f->fs, NOW, file, 3500);
	check_pattern(f->fs, NOW, file, 1, 0, 3000);
	check_pattern(f->fs, NOW, file, 1, 4000, 5000);
	check_pattern(f->fs, before, file, 1, 0, 9000);
}

static void check_overwrite_is_missed(struct fixture *f, uint64_t file, uint64_t before)
{
	wipe_both_copies(f, newest(f, SITE_RECORD, file, RECORD_EXTENT));
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "lost /file: records of it may be missing");
	/* A second repair must not forget. */
	findings_of_rebuild(f);
	fixture_open(f);
	check_refused(f->fs, NOW, file, 3500);
	check_pattern(f->fs, before, file, 1, 0, 9000);
	write_pattern(f->fs, file, 3, 3000, 1000);
	check_pattern(f->fs, NOW, file, 3, 3000, 1000);
}

FS_TEST_WITH(nor_does_a_lost_record, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), before = overwrite(f, file);

	CHECK_OK(segfs_save(f->fs, file));
	fixture_close(f);
	check_overwrite_is_missed(f, file, before);
}

/* The file then still looks saved. */
FS_TEST_WITH(nor_one_whose_deletions_are_lost_with_it, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), before = overwrite(f, file);

	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	check_overwrite_is_missed(f, file, before);
}

/* Syncs and confirms what was done since the last sync, then destroys its commit. */
static uint64_t lose_the_commit(struct fixture *f)
{
	uint64_t tid = sync_tid(f->fs);
	struct site commit = newest(f, SITE_COMMIT, 0, RECORD_COMMIT);

	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	wipe(f, commit);
	check_said(findings_of_repair(f), "lost -: deletions from TID");
	fixture_open(f);
	return tid;
}

FS_TEST_WITH(a_lost_deletion_does_not_falsify_the_past, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), other = make_file(f->fs, ROOT, "old"), tid;
	struct segfs_stat st;

	CHECK_OK(segfs_setxattr(f->fs, other, "user.a", "1", 1, 0));
	CHECK_OK(segfs_checkpoint(f->fs));
	f->world.now += SECOND;
	write_pattern(f->fs, file, 1, 0, 100);
	set_size(f->fs, file, 0);
	set_size(f->fs, file, 100);
	CHECK_OK(segfs_removexattr(f->fs, other, "user.a"));
	CHECK_OK(segfs_rename(f->fs, ROOT, "old", ROOT, "new", 0));
	tid = lose_the_commit(f);
	check_refused(f->fs, tid, file, 0);
	check_refused(f->fs, NOW, file, 0);
	CHECK_EQ(segfs_lookup(f->fs, tid, ROOT, "old", 0, &st), -EIO);
	CHECK_EQ(segfs_getxattr(f->fs, tid, other, "user.a", NULL, 0), -EIO);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "new"), other);
}

FS_TEST_WITH(a_finished_rollback_is_not_done_again, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), empty = sync_tid(f->fs), tid, later;

	write_pattern(f->fs, file, 1, 0, 100);
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_OK(segfs_rollback(f->fs, empty, &tid));
	later = make_dir(f->fs, ROOT, "later");
	lose_the_commit(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "later"), later);
}

FS_TEST_WITH(what_a_rollback_took_away_does_not_come_back, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), before = overwrite(f, file), tid;

	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_OK(segfs_rollback(f->fs, before, &tid));
	lose_the_commit(f);
	check_refused(f->fs, NOW, file, 3500);
}

FS_TEST_WITH(durable_records_outlive_the_last_commits, .size = 16 * MIB)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir");
	struct site first[2], last[2];

	sync_tid(f->fs);
	first[0] = newest(f, SITE_RECORD, 0, RECORD_COMMIT);
	first[1] = newest(f, SITE_COMMIT, 0, RECORD_COMMIT);
	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	last[0] = newest(f, SITE_RECORD, 0, RECORD_COMMIT);
	last[1] = newest(f, SITE_COMMIT, 0, RECORD_COMMIT);
	for (int i = 0; i < 2; i++) {
		wipe(f, first[i]);
		wipe(f, last[i]);
	}
	findings_of_repair(f);
	fixture_open(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "dir"), dir);
}

/* Damage in the batch that links to it must not pass for a torn tail. */
FS_TEST_WITH(a_last_segment_that_no_probe_finds_still_counts, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), dir, base;
	struct atlas atlas;

	write_pattern(f->fs, file, 1, 0, MIB);
	dir = make_dir(f->fs, ROOT, "dir");
	sync_tid(f->fs);
	fixture_kill(f);
	atlas = atlas_of(f->store);
	base = round_down(atlas_find(&atlas, SITE_RECORD, dir, RECORD_INODE).offset, MIB);
	CHECK(base);
	wipe(f, atlas.sites[SITE_CONTENTS].at[0]);
	atlas_free(&atlas);
	wipe(f, (struct site){.offset = base, .length = DATA_START});
	wipe(f, (struct site){.offset = base + record_offset(MIB, 0), .length = RECORD_SIZE});
	findings_of_rebuild(f);
	fixture_open(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "dir"), dir);
	check_refused(f->fs, NOW, file, 0);
}

FS_TEST_WITH(a_volume_of_only_free_segments_is_refused, .size = 16 * MIB)
{
	struct header header = {.identity = f->fs->engine.vol.identity, .kind = SEGMENT_FREE};
	struct segfs_options no_index = {.read_only = true, .no_index = true};
	struct segfs_check_result result;
	struct memdev *dev;
	struct segfs *fs;

	fixture_close(f);
	memset(f->store->bytes, 0, f->store->size);
	header_encode(&header, (struct disk_header *)f->store->bytes);
	dev = memdev_open(f->store);
	CHECK_EQ(segfs_open(&dev->device, &no_index, &fs, NULL), -EUCLEAN);
	CHECK_EQ(segfs_check(&dev->device, &(struct segfs_check_options){.repair = true}, &result,
	                     NULL),
	         -EUCLEAN);
	memdev_close(dev);
}

/* Fills even the reserves for small changes. Gives how many files hold 20000 bytes. */
static uint64_t fill_up(struct fixture *f)
{
	static char bytes[20000];
	struct segfs_new what = {.mode = S_IFREG};
	struct segfs_stat st;
	uint64_t count = 0;

	pattern_fill(1, 0, bytes, sizeof(bytes));
	while (!segfs_create(f->fs, ROOT, numbered(count), &what, 0, &st) &&
	       segfs_write(f->fs, st.ino, bytes, sizeof(bytes), 0, 0) > 0 &&
	       !segfs_save(f->fs, st.ino))
		count++;
	while (!segfs_setattr(f->fs, ROOT, SEGFS_SET_UID, &st, NULL))
		st.uid++;
	return count;
}

FS_TEST_WITH(a_full_volume_is_repaired, .size = 16 * MIB, .cache_size = SEGFS_CACHE_MIN)
{
	uint64_t count = fill_up(f), victim = ino_of(f->fs, NOW, ROOT, numbered(count - 3));
	struct site extent, last[2];

	CHECK_LE(100, count);
	fixture_close(f);
	extent = newest(f, SITE_RECORD, victim, RECORD_EXTENT);
	last[0] = newest(f, SITE_COMMIT, 0, RECORD_COMMIT);
	last[1] = newest(f, SITE_METADATA, ROOT, RECORD_ENTRY);
	wipe_both_copies(f, extent);
	/* With its last commit unreadable, the log needs a new segment as well. */
	wipe(f, last[0]);
	wipe(f, last[1]);
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "it had lost its name");
	fixture_open(f);
	check_refused(f->fs, NOW, victim, 0);
	for (uint64_t i = 0; i + 4 < count; i++)
		check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, numbered(i)), 1, 0, 20000);
}

static bool count_down(void *context, const char *stage, uint64_t done, uint64_t total)
{
	uint64_t *left = context;

	CHECK(stage[0] && (!total || done <= total));
	return --*left > 0;
}

/* False if it got to the end before that many steps. */
static bool cancel_after(struct fixture *f, uint64_t steps, bool repair)
{
	struct segfs_check_options options = {
		.repair = repair, .env = f->options.env, .context = &steps, .progress = count_down};
	struct memdev *dev = memdev_open(f->store);
	struct segfs_check_result result;
	int rc = segfs_check(&dev->device, &options, &result, NULL);

	CHECK_EQ(rc, steps ? 0 : -ECANCELED);
	memdev_close(dev);
	return rc != 0;
}

static void cancel_everywhere(bool crashed)
{
	bool cancelled = true;
	uint64_t steps = 0;

	while (cancelled) {
		struct fixture *f = fixture_new((struct setup){.size = 16 * MIB});
		uint64_t kept = make_file(f->fs, ROOT, "kept"),
			 file = make_file(f->fs, ROOT, "file");
		uint64_t before;

		write_pattern(f->fs, kept, 4, 0, 100);
		CHECK_OK(segfs_save(f->fs, kept));
		before = overwrite(f, file);
		CHECK_OK(segfs_settle(f->fs));
		(crashed ? fixture_kill : fixture_close)(f);
		CHECK(cancel_after(f, 1, false));
		wipe_both_copies(f, newest(f, SITE_RECORD, file, RECORD_EXTENT));
		if (!crashed)
			destroy_indexes(f->store);
		cancelled = cancel_after(f, ++steps, true);
		findings_of_repair(f);
		fixture_open(f);
		check_pattern(f->fs, NOW, kept, 4, 0, 100);
		check_pattern(f->fs, before, file, 1, 0, 9000);
		check_refused(f->fs, NOW, file, 3500);
		fixture_free(f);
	}
	CHECK_LE(50, steps);
}

TEST(a_cancelled_repair_can_be_run_again)
{
	cancel_everywhere(false);
}

TEST(so_can_one_after_a_crash)
{
	cancel_everywhere(true);
}

static void refuse_all(void *context, const struct segfs_finding *finding)
{
	(void)context;
	FAIL("the check found: %s", finding->message);
}

/* Another handle is another process, as far as the library knows. */
static bool write_meanwhile(void *context, const char *stage, uint64_t done, uint64_t total)
{
	static uint64_t step;
	struct fixture *f = context;

	(void)stage;
	(void)total;
	write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, numbered(step++ % 40)), done + 1, 0, 6000);
	if (step % 16 == 0)
		CHECK_OK(segfs_checkpoint(f->fs));
	return true;
}

FS_TEST_WITH(a_check_beside_a_writer_is_clean, .size = 128 * MIB)
{
	struct segfs_check_options options = {.cache_size = SEGFS_CACHE_MIN,
	                                      .env = f->options.env,
	                                      .context = f,
	                                      .finding = refuse_all,
	                                      .progress = write_meanwhile};
	struct memdev *dev = memdev_open(f->store);
	struct segfs_check_result result;

	for (uint64_t i = 0; i < 40; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), 1, 0, 6000);
	for (int round = 0; round < 2; round++) {
		sync_tid(f->fs);
		CHECK_EQ(check_store(f->store, options).inodes, 41);
	}
	options.repair = true;
	CHECK_EQ(segfs_check(&dev->device, &options, &result, NULL), -EBUSY);
	memdev_close(dev);
}

FS_TEST_WITH(a_segment_that_has_lost_a_master_is_not_freed, .size = 16 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segment segment;
	struct site master;

	write_pattern(f->fs, make_file(f->fs, ROOT, "filler"), 1, 0, 2 * MIB);
	fixture_close(f);
	master = newest(f, SITE_RECORD, file, RECORD_MASTER);
	wipe_both_copies(f, master);
	fixture_open(f);
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){.all = true},
	                      &(struct segfs_repack_result){0}));
	CHECK(volume_get(&f->fs->engine.vol, master.record.serial, &segment) && !segment.retired);
	fixture_close(f);
	CHECK_EQ(findings_of_repair(f)->result.findings[SEGFS_FINDING_LOST], 0);
	check_is_clean(f->store, f->options);
}

/* The copy that a round wrote first says that only that round's hint makes the segment count. */
TEST(either_header_of_a_packed_segment_is_enough_after_a_later_round)
{
	for (uint64_t lost = 0; lost < DATA_START; lost += HEADER_SIZE) {
		struct fixture *f = fixture_new((struct setup){.size = 24 * MIB});
		uint64_t file = make_file(f->fs, ROOT, "file");
		struct segfs_repack_result repacked;

		write_pattern(f->fs, file, 1, 0, 4 * MIB);
		for (int all = 1; all >= 0; all--) {
			write_pattern(f->fs, make_file(f->fs, ROOT, "garbage"), 2, 0, 2 * MIB);
			CHECK_OK(segfs_unlink(f->fs, ROOT, "garbage"));
			CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
			                     &(struct segfs_prune_result){0}));
			CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){.all = all},
			                      &repacked));
			CHECK_LE(1, repacked.segments_emptied);
		}
		fixture_close(f);
		destroy_indexes(f->store);
		for (uint64_t offset = lost; offset < 24 * MIB; offset += MIB)
			if (f->store->bytes[offset + offsetof(struct disk_header, kind)] ==
			    SEGMENT_PACKED)
				f->store->bytes[offset + 1000] ^= 1;
		CHECK_EQ(findings_of_repair(f)->result.findings[SEGFS_FINDING_LOST], 0);
		fixture_open(f);
		check_pattern(f->fs, NOW, file, 1, 0, 4 * MIB);
		fixture_free(f);
	}
}

static int cannot_test_locks(struct segfs_device *dev, enum segfs_lock how, uint64_t first,
                             uint64_t count)
{
	(void)dev;
	(void)first;
	(void)count;
	return how == SEGFS_LOCK_TEST ? -ESTALE : 0;
}

/* As on a writer that has been fenced. Taking every TID for pinned would never end. */
FS_TEST(pruning_fails_if_the_device_cannot_tell_what_readers_pin)
{
	const struct segfs_device sound = f->dev->device;
	uint64_t file = make_file(f->fs, ROOT, "file"), tid = sync_tid(f->fs);

	f->world.now += SECOND;
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	f->dev->device.lock = cannot_test_locks;
	CHECK_EQ(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}),
	         -EIO);
	f->dev->device.lock = sound.lock;
	CHECK_EQ(ino_of(f->fs, tid, ROOT, "file"), file);
}
