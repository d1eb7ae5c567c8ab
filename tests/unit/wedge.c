/* However a volume was filled, it can be emptied, and then holds as much as before. */
#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"
#include "segfs/repack/reclaim.h"
#include "tests/unit/unit.h"

/* If this is seeded, the work of the threads in the background is done at moments that it picks. */
static struct rng meddler;

static void meddle(struct segfs *fs)
{
	struct engine *engine = &fs->engine;
	struct tidy tidy;
	int rc = 0;

	if (!meddler.state || !rng_one_in(&meddler, 256))
		return;
	pthread_mutex_lock(&engine->lock);
	if (!rng_one_in(&meddler, 4)) {
		rc = index_maintain(&engine->index);
	} else if (reclaim_is_due(engine, true)) {
		tidy_begin(&tidy, &fs->cleaner, NULL);
		rc = tidy_end(&tidy, reclaim(&tidy, false));
	}
	pthread_mutex_unlock(&engine->lock);
	CHECK(rc == 0 || rc == -ENOSPC);
}

/* Creates numbered files of `size` bytes until no more fit. Returns how many have a name. */
static uint64_t fill_with_files(struct segfs *fs, size_t size)
{
	uint8_t bytes[4 * KIB];
	uint64_t count = 0;
	ssize_t rc = 0;

	pattern_fill(1, 0, bytes, size);
	while (rc >= 0) {
		struct segfs_stat st;

		rc = segfs_create(fs, ROOT, numbered(count), &(struct segfs_new){.mode = S_IFREG},
		                  0, &st);
		count += !rc;
		meddle(fs);
		if (!rc && size)
			rc = segfs_write(fs, st.ino, bytes, size, 0, 0);
	}
	CHECK_EQ(rc, -ENOSPC);
	return count;
}

/* Removes files from `from` on, in an order that is not theirs, until that is refused. */
static uint64_t remove_files(struct segfs *fs, uint64_t from, uint64_t count)
{
	int rc = 0;

	while (from < count && !(rc = segfs_unlink(fs, ROOT, numbered(from * 1000003 % count)))) {
		from++;
		meddle(fs);
	}
	CHECK(rc == 0 || rc == -ENOSPC);
	return from;
}

static uint64_t fill_with_data(struct segfs *fs, const char *name)
{
	return write_until_full(fs, make_file(fs, ROOT, name));
}

static void check_tidying_works(struct segfs *fs)
{
	struct segfs_repack_result repacked;
	struct segfs_prune_result pruned;

	CHECK_OK(segfs_prune(fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
	CHECK_OK(segfs_repack(fs, &(struct segfs_repack_options){0}, &repacked));
}

static void check_is_as_good_as_new(struct fixture *f)
{
	struct fixture *fresh = fixture_new((struct setup){.size = f->store->size});
	uint64_t room = fill_with_data(fresh->fs, "large");

	fixture_free(fresh);
	CHECK_LE(room - room / 8, fill_with_data(f->fs, "large"));
	fixture_remount(f);
	check_is_clean(f->store, f->options);
}

static void be_strict(struct segfs *fs)
{
	struct segfs_config config;

	segfs_config_get(fs, &config);
	config.retention.strict = true;
	CHECK_OK(segfs_config_set(fs, &config));
}

static void check_empties_after_a_snapshot(struct fixture *f, size_t size)
{
	uint64_t count = fill_with_files(f->fs, size);
	uint64_t removed, tid;

	CHECK_OK(segfs_snapshot_create(f->fs, "all", NOW, &tid));
	removed = remove_files(f->fs, 0, count);
	CHECK_LE(1000, removed);
	check_tidying_works(f->fs);
	fixture_remount(f);
	CHECK_OK(segfs_snapshot_delete(f->fs, "all"));
	CHECK_EQ(remove_files(f->fs, removed, count), count);
	check_is_as_good_as_new(f);
}

FS_TEST_WITH(tiny_files_in_a_snapshot, .size = 16 * MIB, .background = true)
{
	check_empties_after_a_snapshot(f, 300);
}

TEST(whenever_the_background_does_its_work)
{
	for (uint64_t seed = 1; seed <= 2; seed++) {
		struct fixture *f = fixture_new((struct setup){.size = (15 + seed) * MIB});

		meddler = (struct rng){seed};
		check_empties_after_a_snapshot(f, 2000 * seed);
		meddler = (struct rng){0};
		fixture_free(f);
	}
}

/* Each segment's records lie all over an index that is several segments large. */
FS_TEST_WITH(a_small_cache_does_not_keep_rounds_from_running, .size = 24 * MIB)
{
	uint64_t count = fill_with_files(f->fs, 300);

	f->options.cache_size = SEGFS_CACHE_MIN;
	fixture_remount(f);
	for (uint64_t i = 0; i < 3000; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i * 1000003 % count)));
}

/* Spills the whole index over and over, as many writers with a small cache might. */
static bool use_up_the_room(void *context, const char *stage, uint64_t done, uint64_t total)
{
	struct engine *engine = context;
	struct index *index = &engine->index;
	struct pins pins = {0};
	int rc = 0;

	(void)stage, (void)done, (void)total;
	pthread_mutex_lock(&engine->lock);
	while (index->frozen && !rc) {
		struct key resume = {0};

		PERSIST(rc, tree_evacuate(&index->trees[TREE_LIVE], &pins, UINT64_MAX, &resume));
		cache_trim(&index->cache, &pins);
		if (!rc)
			rc = index_maintain(index);
	}
	pthread_mutex_unlock(&engine->lock);
	CHECK(rc == 0 || rc == -ENOSPC);
	return !rc;
}

FS_TEST_WITH(a_round_whose_room_has_gone_to_spills_still_ends, .size = 16 * MIB)
{
	const struct segfs_repack_options options = {
		.all = true,
		.round_bytes = 1,
		.progress = {.report = use_up_the_room, .context = &f->fs->engine}};
	const uint64_t files = 3000;
	struct segfs_repack_result result;
	int rc;

	for (uint64_t i = 0; i < files; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), i + 1, 0, 300);
	rc = segfs_repack(f->fs, &options, &result);
	CHECK(rc == 0 || rc == -ECANCELED);
	CHECK_LE(1, result.segments_emptied);
	CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(0)));
	sync_tid(f->fs);
	fixture_crash(f);
	for (uint64_t i = 1; i < files; i++)
		check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, numbered(i)), i + 1, 0, 300);
	CHECK_OK(segfs_checkpoint(f->fs));
	check_is_clean(f->store, f->options);
}

FS_TEST_WITH(tiny_files_on_a_strict_volume, .size = 16 * MIB)
{
	uint64_t count;

	be_strict(f->fs);
	count = fill_with_files(f->fs, 300);
	for (uint64_t removed = 0, before; removed < count;) {
		before = removed;
		removed = remove_files(f->fs, removed, count);
		CHECK_LE(before + 1, removed);
		check_tidying_works(f->fs);
	}
	check_is_as_good_as_new(f);
}

/* Settings share the last reserve with pruning, and each sync takes some unasked. */
static void use_up_the_last_reserve(struct segfs *fs)
{
	struct segfs_config config;

	segfs_config_get(fs, &config);
	while (space_available(&fs->engine, PURPOSE_REPAIR)) {
		config.retention.all_seconds++;
		CHECK_OK(segfs_config_set(fs, &config));
		CHECK_OK(segfs_settle(fs));
	}
}

FS_TEST_WITH(pruning_makes_room_for_its_own_records, .size = 16 * MIB)
{
	be_strict(f->fs);
	remove_files(f->fs, 0, fill_with_files(f->fs, 300));
	use_up_the_last_reserve(f->fs);
	check_tidying_works(f->fs);
}

static bool is_in_first_round(void *context, const char *stage, uint64_t done, uint64_t total)
{
	const struct segfs_repack_result *result = context;

	(void)stage, (void)done, (void)total;
	return !result->segments_emptied;
}

FS_TEST_WITH(a_stopped_recompression_does_not_keep_a_repack_from_running, .size = 16 * MIB)
{
	struct segfs_repack_result result;
	const struct segfs_repack_options options = {
		.recompress = true,
		.round_bytes = 1,
		.progress = {.report = is_in_first_round, .context = &result}};

	be_strict(f->fs);
	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 3 * MIB);
	CHECK_EQ(segfs_repack(f->fs, &options, &result), -ECANCELED);
	remove_files(f->fs, 0, fill_with_files(f->fs, 300));
	use_up_the_last_reserve(f->fs);
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0}, &result));
	CHECK_LE(1, result.segments_emptied);
}

FS_TEST_WITH(pinned_history_of_small_records_ends_in_a_refusal, .size = 20 * MIB)
{
	const uint64_t files = 6000;
	uint64_t tid;

	for (uint64_t i = 0; i < files; i++)
		make_file(f->fs, ROOT, numbered(i));
	CHECK_OK(segfs_snapshot_create(f->fs, "all", NOW, &tid));
	for (uint64_t i = 0; i < files; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	CHECK_LE(4 * MIB, fill_with_data(f->fs, "large"));
	CHECK(ino_of(f->fs, tid, ROOT, numbered(files - 1)));
}

FS_TEST_WITH(packing_history_leaves_the_reserve_for_deleting, .size = 40 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "pieces"), tid;
	struct segfs_repack_result result;

	be_strict(f->fs);
	for (uint64_t i = 0; i < 20000; i++)
		write_pattern(f->fs, file, 1, i * 128 * KIB, 10);
	CHECK_OK(segfs_snapshot_create(f->fs, "all", NOW, &tid));
	CHECK_OK(segfs_rollback(f->fs, info_of(f->fs).first_tid, &tid));
	fill_with_data(f->fs, "large");
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){.all = true}, &result));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "large"));
}

FS_TEST_WITH(so_does_recompressing, .size = 32 * MIB, .codec = SEGFS_CODEC_LZ4)
{
	const struct segfs_repack_options options = {.recompress = true, .codec = SEGFS_CODEC_NONE};
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct segfs_repack_result result;

	for (uint64_t at = 0; info_of(f->fs).free_bytes > 2 * MIB; at += 64 * KIB)
		write_pattern(f->fs, file, at % (256 * KIB) ? 1 : PATTERN_COMPRESSIBLE | 1, at,
		              64 * KIB);
	CHECK_OK(segfs_repack(f->fs, &options, &result));
	CHECK_LE(1, result.segments_emptied);
	CHECK_LE(1, result.segments_skipped);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	check_is_as_good_as_new(f);
}

FS_TEST_WITH(a_file_with_more_extents_than_the_reserve_can_delete, .size = 48 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "pieces"), tid;

	for (uint64_t i = 0; i < 60000; i++)
		write_pattern(f->fs, file, 1, i * 16 * KIB, 200);
	CHECK_OK(segfs_snapshot_create(f->fs, "all", NOW, &tid));
	fill_with_data(f->fs, "filler");
	CHECK_OK(segfs_unlink(f->fs, ROOT, "pieces"));
	CHECK_OK(segfs_snapshot_delete(f->fs, "all"));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "filler"));
	check_is_as_good_as_new(f);
}

FS_TEST_WITH(a_reader_that_held_every_segment_leaves, .size = 16 * MIB)
{
	uint64_t count, removed;
	struct reader reader;

	count = fill_with_files(f->fs, 1000);
	reader = reader_open(f->store, f->options);
	removed = remove_files(f->fs, 0, count);
	reader_close(reader);
	CHECK_EQ(remove_files(f->fs, removed, count), count);
	check_is_as_good_as_new(f);
}

FS_TEST_WITH(small_overwrites_of_large_extents, .size = 256 * MIB, .background = true)
{
	const uint64_t block = 4 * KIB, blocks = f->store->size * 4 / 5 / block;
	uint64_t file = make_file(f->fs, ROOT, "file"),
		 *seeds = check_alloc(blocks * sizeof(*seeds));
	struct rng rng = {1};

	write_pattern(f->fs, file, 1, 0, blocks * block);
	for (uint64_t n = 1; n < blocks / 2; n++) {
		uint64_t i = rng_below(&rng, blocks);

		seeds[i] = n;
		write_pattern(f->fs, file, n + 1, i * block, block);
	}
	for (uint64_t i = 0; i < blocks; i++)
		check_pattern(f->fs, NOW, file, seeds[i] + 1, i * block, block);
	free(seeds);
}
