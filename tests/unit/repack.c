/* What repacking keeps, and where it puts things. */
#include "tests/support/atlas.h"
#include "tests/unit/unit.h"

#define BLOCK (4 * KIB)

static struct segfs_repack_result repack(struct segfs *fs, struct segfs_repack_options options)
{
	struct segfs_repack_result result;

	CHECK_OK(segfs_repack(fs, &options, &result));
	CHECK_EQ(result.segments_skipped, 0);
	return result;
}

static struct segfs_repack_result repack_all(struct segfs *fs)
{
	return repack(fs, (struct segfs_repack_options){.all = true});
}

static void prune_all(struct segfs *fs)
{
	struct segfs_prune_result result;

	CHECK_OK(segfs_prune(fs, &(struct segfs_prune_options){.last = NOW}, &result));
}

static void check_versions(struct segfs *fs, const uint64_t *tids, const uint64_t *inos,
                           size_t count)
{
	for (uint64_t i = 0; i < count; i++) {
		CHECK_EQ(ino_of(fs, tids[i], ROOT, numbered(i % 7)), inos[i]);
		check_pattern(fs, tids[i], inos[i], i + 1, i * 100, 50 * KIB);
	}
}

FS_TEST(inode_numbers_and_every_kept_tid_stay)
{
	uint64_t tids[100], inos[100], newest;

	for (uint64_t i = 0; i < COUNT(tids); i++) {
		if (i >= 7 && i % 3 == 0)
			CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i % 7)));
		inos[i] = i >= 7 && i % 3 ? inos[i - 7] : make_file(f->fs, ROOT, numbered(i % 7));
		write_pattern(f->fs, inos[i], i + 1, i * 100, 50 * KIB);
		tids[i] = tid_of(f->fs);
	}
	newest = tid_of(f->fs);
	for (int twice = 0; twice < 2; twice++) {
		CHECK_LE(4, repack_all(f->fs).segments_emptied);
		CHECK_EQ(tid_of(f->fs), newest);
		check_versions(f->fs, tids, inos, COUNT(tids));
	}
	fixture_close(f);
	destroy_indexes(f->store);
	check_store(f->store, (struct segfs_check_options){.repair = true, .env = f->options.env});
	fixture_open(f);
	check_versions(f->fs, tids, inos, COUNT(tids));
}

FS_TEST_WITH(extents_are_put_in_order, .codec = SEGFS_CODEC_NONE)
{
	const uint64_t files[] = {make_file(f->fs, ROOT, "a"), make_file(f->fs, ROOT, "b")};
	const uint64_t blocks = 512, size = 16 * KIB;
	uint64_t seen = 0, breaks = 0;
	struct record last = {0};
	struct atlas atlas;

	for (uint64_t i = 0; i < 2 * blocks; i++)
		write_pattern(f->fs, files[i % 2], 1, i / 2 * 211 % blocks * size, size);
	repack(f->fs, (struct segfs_repack_options){0});
	atlas = atlas_of(f->store);
	for (size_t i = 0; i < atlas.sites[SITE_CONTENTS].count; i++, seen++) {
		const struct record *record = &atlas.sites[SITE_CONTENTS].at[i].record;

		breaks += record->object != last.object || record->key != last.key + last.span;
		last = *record;
	}
	atlas_free(&atlas);
	CHECK_EQ(seen, 2 * blocks);
	/* The start of each file lies with the small files. */
	CHECK_LE(breaks, 4);
	check_pattern(f->fs, NOW, files[1], 1, 0, blocks * size);
}

FS_TEST(masters_are_packed_together)
{
	uint64_t masters = 0, runs = 0;
	struct atlas atlas;
	bool within = false;

	for (uint64_t i = 0; i < 500; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), 1, 0, 2 * BLOCK);
	repack_all(f->fs);
	atlas = atlas_of(f->store);
	for (size_t i = 0; i < atlas.sites[SITE_RECORD].count; i++) {
		const struct record *record = &atlas.sites[SITE_RECORD].at[i].record;

		if (!record_is_indexed(record))
			continue;
		masters += record_is_master(record);
		runs += record_is_master(record) && !within;
		within = record_is_master(record);
	}
	atlas_free(&atlas);
	CHECK_LE(500, masters);
	CHECK_EQ(runs, 1);
}

FS_TEST(masters_go_once_their_files_are_pruned)
{
	const uint64_t files = 20000;
	struct atlas atlas;
	uint64_t masters = 0;

	for (uint64_t i = 0; i < files; i++)
		make_file(f->fs, ROOT, numbered(i));
	repack_all(f->fs);
	for (uint64_t i = 0; i < files; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	prune_all(f->fs);
	repack(f->fs, (struct segfs_repack_options){0});
	atlas = atlas_of(f->store);
	for (size_t i = 0; i < atlas.sites[SITE_RECORD].count; i++)
		masters += record_is_master(&atlas.sites[SITE_RECORD].at[i].record);
	atlas_free(&atlas);
	CHECK_LE(masters, files / 100);
	check_is_clean(f->store, f->options);
}

FS_TEST(history_is_put_apart)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), live = 0, history = 0;
	struct segfs_segment_info segments[64];
	size_t count;

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	for (uint64_t at = 0; at < 8 * MIB; at += 256 * KIB)
		write_pattern(f->fs, file, 2, at, 128 * KIB);
	repack(f->fs, (struct segfs_repack_options){0});
	count = segfs_segments(f->fs, 0, segments, COUNT(segments));
	for (size_t i = 0; i < count; i++) {
		CHECK_LE(min64(segments[i].live_bytes, segments[i].history_bytes), 8 * KIB);
		live += segments[i].live_bytes;
		history += segments[i].history_bytes;
	}
	CHECK_EQ(live / MIB, 8);
	CHECK_EQ(history / MIB, 4);
}

FS_TEST(packed_history_is_not_repacked_again)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	for (uint64_t size = 1; size < 20000; size++)
		set_size(f->fs, file, size);
	CHECK_LE(3, repack_all(f->fs).segments_emptied);
	CHECK_EQ(repack(f->fs, (struct segfs_repack_options){0}).segments_emptied, 0);
}

FS_TEST_WITH(shadowed_bytes_go_once_no_kept_tid_sees_them, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	CHECK_OK(segfs_snapshot_create(f->fs, "whole", NOW, &tid));
	for (uint64_t at = 0; at < 8 * MIB; at += 128 * KIB)
		write_pattern(f->fs, file, 2, at + 16 * KIB, 96 * KIB);
	prune_all(f->fs);
	repack_all(f->fs);
	CHECK_EQ(info_of(f->fs).live_bytes / MIB, 14);
	check_pattern(f->fs, tid, file, 1, 0, 8 * MIB);
	CHECK_OK(segfs_snapshot_delete(f->fs, "whole"));
	prune_all(f->fs);
	repack(f->fs, (struct segfs_repack_options){0});
	CHECK_EQ(info_of(f->fs).live_bytes / MIB, 8);
	for (uint64_t at = 0; at < 8 * MIB; at += 128 * KIB) {
		check_pattern(f->fs, NOW, file, 1, at, 16 * KIB);
		check_pattern(f->fs, NOW, file, 2, at + 16 * KIB, 96 * KIB);
		check_pattern(f->fs, NOW, file, 1, at + 112 * KIB, 16 * KIB);
	}
}

FS_TEST_WITH(it_recompresses_and_expands, .codec = SEGFS_CODEC_NONE)
{
	const uint64_t seed = PATTERN_COMPRESSIBLE | 1;
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, seed, 0, 8 * MIB);
	repack(f->fs, (struct segfs_repack_options){.recompress = true, .codec = SEGFS_CODEC_ZSTD});
	CHECK_LE(info_of(f->fs).live_bytes, 4 * MIB);
	check_pattern(f->fs, NOW, file, seed, 0, 8 * MIB);
	repack(f->fs, (struct segfs_repack_options){.recompress = true, .codec = SEGFS_CODEC_NONE});
	CHECK_LE(8 * MIB, info_of(f->fs).live_bytes);
	fixture_crash(f);
	check_pattern(f->fs, NOW, file, seed, 0, 8 * MIB);
}

static uint64_t discarded;

static int discard(struct segfs_device *dev, uint64_t offset, uint64_t len)
{
	memset(((struct memdev *)dev)->store->bytes + offset, 0, len);
	discarded += len;
	return 0;
}

FS_TEST(freed_segments_are_discarded)
{
	uint64_t kept = make_file(f->fs, ROOT, "kept"), gone = make_file(f->fs, ROOT, "gone");

	for (uint64_t at = 0; at < 4 * MIB; at += 128 * KIB) {
		write_pattern(f->fs, kept, 1, at, 128 * KIB);
		write_pattern(f->fs, gone, 2, at, 128 * KIB);
	}
	CHECK_OK(segfs_unlink(f->fs, ROOT, "gone"));
	prune_all(f->fs);
	f->dev->device.discard = discard;
	discarded = 0;
	repack(f->fs, (struct segfs_repack_options){0});
	CHECK_LE(8 * MIB, discarded);
	fixture_crash(f);
	check_pattern(f->fs, NOW, kept, 1, 0, 4 * MIB);
	check_is_clean(f->store, f->options);
}

static bool count_down(void *context, const char *stage, uint64_t done, uint64_t total)
{
	unsigned *left = context;

	CHECK(*stage && done <= total);
	return *left && (*left)--;
}

FS_TEST(it_can_be_stopped_and_goes_on_from_there)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), emptied = 0, stops = 0;
	unsigned left;
	const struct segfs_repack_options options = {.round_bytes = 1,
	                                             .progress = {&left, count_down}};
	struct segfs_repack_result result;
	int rc;

	for (uint64_t at = 0; at < 8 * MIB; at += BLOCK)
		write_pattern(f->fs, file, 1, at, BLOCK);
	do {
		left = 3 * (unsigned)stops++;
		rc = segfs_repack(f->fs, &options, &result);
		emptied += result.segments_emptied;
		if (stops % 2)
			fixture_crash(f);
		check_pattern(f->fs, NOW, file, 1, 0, 8 * MIB);
	} while (rc == -ECANCELED);
	CHECK_OK(rc);
	CHECK_LE(5, stops);
	CHECK_LE(8, emptied);
	CHECK_LE(result.bytes_copied, 4 * MIB);
	check_is_clean(f->store, f->options);
}

static bool until_a_round_is_done(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)stage, (void)done, (void)total;
	return !((const struct segfs_repack_result *)context)->segments_emptied;
}

static int one_round(struct segfs *fs, struct segfs_repack_options options,
                     struct segfs_repack_result *result)
{
	options.round_bytes = 1;
	options.progress = (struct segfs_progress){result, until_a_round_is_done};
	return segfs_repack(fs, &options, result);
}

/* Stops after each round, and crashes or writes in between. Returns the bytes copied. */
static uint64_t repack_in_steps(struct fixture *f, struct segfs_repack_options options)
{
	uint64_t other = make_file(f->fs, ROOT, "other"), copied = 0, runs = 0;
	struct segfs_repack_result result;
	int rc;

	do {
		CHECK_LE(runs, 12);
		rc = one_round(f->fs, options, &result);
		CHECK_EQ(result.resumed, runs > 0);
		copied += result.bytes_copied;
		if (runs++ % 2)
			write_pattern(f->fs, other, runs, 0, BLOCK);
		else
			fixture_crash(f);
	} while (rc == -ECANCELED);
	CHECK_OK(rc);
	CHECK_LE(8, runs);
	return copied;
}

FS_TEST(a_stopped_rewrite_copies_each_byte_once)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), copied;
	struct segfs_repack_result again;

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	copied = repack_in_steps(f, (struct segfs_repack_options){.all = true});
	CHECK_LE(8 * MIB, copied);
	CHECK_LE(copied, 8 * MIB + 64 * KIB);
	fixture_crash(f);
	again = repack_all(f->fs);
	CHECK(!again.resumed);
	CHECK_LE(8 * MIB, again.bytes_copied);
	check_pattern(f->fs, NOW, file, 1, 0, 8 * MIB);
	check_is_clean(f->store, f->options);
}

static const struct segfs_repack_options to_zstd = {.recompress = true, .codec = SEGFS_CODEC_ZSTD};

FS_TEST_WITH(a_stopped_recompression_reaches_everything, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), copied, live;

	write_pattern(f->fs, file, PATTERN_COMPRESSIBLE | 1, 0, 8 * MIB);
	copied = repack_in_steps(f, to_zstd);
	live = info_of(f->fs).live_bytes;
	CHECK_LE(copied, live + 16 * KIB);
	repack(f->fs, to_zstd);
	CHECK_LE(live, info_of(f->fs).live_bytes + BLOCK);
	check_pattern(f->fs, NOW, file, PATTERN_COMPRESSIBLE | 1, 0, 8 * MIB);
}

FS_TEST_WITH(another_kind_of_repack_makes_a_recompression_start_over, .codec = SEGFS_CODEC_NONE)
{
	const struct segfs_repack_options others[] = {
		{0}, {.all = true}, {.recompress = true, .codec = SEGFS_CODEC_LZ4}};
	struct segfs_repack_result result;

	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 4 * MIB);
	for (size_t i = 0; i < COUNT(others); i++) {
		CHECK_EQ(one_round(f->fs, to_zstd, &result), -ECANCELED);
		CHECK(!result.resumed);
		CHECK(!repack(f->fs, others[i]).resumed);
	}
	CHECK_LE(4 * MIB, repack(f->fs, to_zstd).bytes_copied);
}
