/* Downloads as BitTorrent writes them: pieces in random order, to ten sparse files at once. */
#include "segfs/segment/format.h"
#include "tests/sim/power.h"
#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#define FILES 10
#define FILE_SIZE (8 * MIB)
#define PIECE_MIN (16 * KIB)
/* The most that is written before another file has its turn. */
#define STEP_MAX (256 * KIB)
#define SEGMENT (16 * MIB)
#define ROOMY .size = 512 * MIB, .segment_size = SEGMENT, .codec = SEGFS_CODEC_LZ4
#define PIB (UINT64_C(1) << 50)

struct step {
	uint64_t ino, offset, length;
};

struct download {
	uint64_t inos[FILES];
	size_t count;
	struct step steps[FILES * FILE_SIZE / PIECE_MIN];
};

static void shuffle(struct rng *rng, uint64_t *order, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		size_t other = rng_below(rng, i + 1);

		order[i] = order[other];
		order[other] = i;
	}
}

/* Makes the files, with pieces of 16 KiB to 4 MiB, and plans the writes. Release it with free(). */
static struct download *download_new(struct segfs *fs)
{
	struct download *download = check_alloc(sizeof(*download));
	uint64_t order[FILES][FILE_SIZE / PIECE_MIN] = {0}, done[FILES] = {0};
	struct rng rng = {1};

	for (size_t i = 0; i < FILES; i++) {
		download->inos[i] = make_file(fs, ROOT, numbered(i));
		set_size(fs, download->inos[i], FILE_SIZE);
		shuffle(&rng, order[i], FILE_SIZE / (PIECE_MIN << i % 9));
	}
	for (uint64_t left = FILES * FILE_SIZE; left;) {
		size_t i = rng_below(&rng, FILES);
		uint64_t piece = PIECE_MIN << i % 9, length = piece < STEP_MAX ? piece : STEP_MAX;

		if (done[i] == FILE_SIZE)
			continue;
		download->steps[download->count++] =
			(struct step){download->inos[i],
		                      order[i][done[i] / piece] * piece + done[i] % piece, length};
		done[i] += length;
		left -= length;
	}
	return download;
}

/* Takes the steps from..to-1, and gives their bytes. A file's pattern is its inode number. */
static uint64_t take_steps(struct segfs *fs, const struct download *download, size_t from,
                           size_t to)
{
	uint64_t bytes = 0;

	for (const struct step *step = &download->steps[from]; from < to; from++, step++) {
		write_pattern(fs, step->ino, step->ino, step->offset, step->length);
		bytes += step->length;
	}
	return bytes;
}

static uint64_t data_bytes(struct segfs *fs, const struct download *download)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < FILES; i++)
		bytes += stat_of(fs, NOW, download->inos[i]).data_bytes;
	return bytes;
}

/* The first `taken` steps must read as written, and the rest as zeros. */
static void check_steps(struct segfs *fs, const struct download *download, size_t taken)
{
	for (size_t i = 0; i < download->count; i++) {
		const struct step *step = &download->steps[i];

		check_pattern(fs, NOW, step->ino, i < taken ? step->ino : 0, step->offset,
		              step->length);
	}
}

/* Watches one device. File data jumps unless it follows the last, on a block, or starts a segment.
 */
static struct spy {
	int (*write)(struct segfs_device *dev, const struct iovec *iov, size_t count,
	             uint64_t offset);
	uint64_t end, seeks;
	uint64_t data_end, segments, jumps;
} spy;

static int spy_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                     uint64_t offset)
{
	uint64_t length = iov_length(iov, count);

	spy.seeks += offset != spy.end;
	spy.end = offset + length;
	if (length >= STEP_MAX) {
		bool is_first =
			!spy.data_end || (offset > spy.data_end && offset % SEGMENT == DATA_START);

		spy.segments += is_first;
		spy.jumps += !is_first && (offset != spy.data_end || offset % BLOCK_SIZE_MAX);
		spy.data_end = spy.end;
	}
	return spy.write(dev, iov, count, offset);
}

FS_TEST_WITH(random_pieces_reach_the_device_in_order, ROOMY)
{
	struct download *download = download_new(f->fs);

	spy = (struct spy){.write = f->dev->device.write};
	f->dev->device.write = spy_write;
	memdev_reset_counts(f->dev);
	CHECK_EQ(take_steps(f->fs, download, 0, download->count), FILES * FILE_SIZE);
	sync_tid(f->fs);
	CHECK_LE(FILES * FILE_SIZE / SEGMENT, spy.segments);
	CHECK_LE(spy.segments, FILES * FILE_SIZE / SEGMENT + 1);
	CHECK_EQ(spy.jumps, 0);
	/* To each copy of the next header, back for the last batch, to the records, and on. */
	CHECK_LE(spy.seeks, 5 * (FILES * FILE_SIZE / SEGMENT + 1));
	CHECK_EQ(f->dev->counts.reads, 0);
	fixture_crash(f);
	check_steps(f->fs, download, download->count);
	free(download);
}

/* Without compression, which would hide zeros. */
FS_TEST_WITH(nothing_is_filled_with_zeros, .size = 512 * MIB, .segment_size = SEGMENT)
{
	struct download *download;
	uint64_t bytes;

	/* Old contents must not show through either. */
	fixture_close(f);
	memset(f->store->bytes + 2 * SEGMENT, 0xa5, 4 * SEGMENT);
	fixture_open(f);
	memdev_reset_counts(f->dev);
	download = download_new(f->fs);
	for (size_t i = 0; i < FILES; i++)
		CHECK_OK(segfs_allocate(f->fs, download->inos[i], 0, FILE_SIZE, 0));
	sync_tid(f->fs);
	CHECK_LE(f->dev->counts.written_bytes, 16 * KIB);
	bytes = take_steps(f->fs, download, 0, download->count / 8);
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_LE(SEGMENT, bytes);
	CHECK_LE(bytes, f->dev->counts.written_bytes);
	CHECK_LE(f->dev->counts.written_bytes, bytes + bytes / 50);
	fixture_remount(f);
	CHECK_EQ(data_bytes(f->fs, download), bytes);
	check_steps(f->fs, download, download->count / 8);
	free(download);
}

FS_TEST_WITH(seeding_writes_nothing_and_keeps_access_times, ROOMY)
{
	struct download *download = download_new(f->fs);
	struct segfs_time born = stat_of(f->fs, NOW, download->inos[0]).atime;
	uint64_t tid;

	take_steps(f->fs, download, 0, download->count / 16);
	CHECK_OK(segfs_settle(f->fs));
	CHECK_OK(segfs_checkpoint(f->fs));
	tid = tid_of(f->fs);
	/* Even relatime would update after a day. */
	f->world.now += SECOND * 2 * 86400;
	memdev_reset_counts(f->dev);
	check_steps(f->fs, download, download->count / 16);
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_LE(1, f->dev->counts.reads);
	CHECK_EQ(f->dev->counts.writes + f->dev->counts.flushes, 0);
	CHECK_EQ(tid_of(f->fs), tid);
	fixture_remount(f);
	CHECK(time_equal(stat_of(f->fs, NOW, download->inos[0]).atime, born));
	free(download);
}

FS_TEST(a_sparse_file_of_a_pebibyte_costs_what_is_written)
{
	const uint64_t piece = 4 * MIB;
	const uint64_t places[] = {0, (UINT64_C(1) << 32) - 5000, PIB / 3, PIB - piece};
	uint64_t file = make_file(f->fs, ROOT, "file"), full;

	set_size(f->fs, file, PIB);
	for (size_t i = COUNT(places); i--;)
		write_pattern(f->fs, file, 1, places[i], piece);
	full = sync_tid(f->fs);
	fixture_crash(f);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, PIB);
	CHECK_EQ(stat_of(f->fs, NOW, file).data_bytes, COUNT(places) * piece);
	CHECK_LE(info_of(f->fs).live_bytes, COUNT(places) * piece * 101 / 100);
	for (size_t i = 0; i < COUNT(places); i++) {
		check_pattern(f->fs, NOW, file, 1, places[i], piece);
		CHECK_EQ(segfs_seek(f->fs, NOW, file, places[i], true), places[i] + piece);
		if (!i)
			continue;
		check_pattern(f->fs, NOW, file, 0, places[i] - MIB, MIB);
		CHECK_EQ(segfs_seek(f->fs, NOW, file, places[i - 1] + piece, false), places[i]);
	}
	CHECK_OK(segfs_allocate(f->fs, file, piece, PIB - 2 * piece, SEGFS_ALLOCATE_PUNCH));
	CHECK_EQ(segfs_seek(f->fs, NOW, file, piece, false), PIB - piece);
	CHECK_EQ(stat_of(f->fs, NOW, file).data_bytes, 2 * piece);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	check_pattern(f->fs, full, file, 1, PIB / 3, piece);
	CHECK_LE(info_of(f->fs).live_bytes, 4 * KIB);
	fixture_close(f);
	check_is_clean(f->store, f->options);
}

/* How many steps the filesystem has the bytes of. */
static size_t count_steps(struct segfs *fs, const struct download *download)
{
	uint64_t bytes = data_bytes(fs, download), sum = 0;
	size_t count = 0;

	while (sum < bytes)
		sum += download->steps[count++].length;
	CHECK_EQ(sum, bytes);
	return count;
}

/* Goes on from step `next` until the device fails, or to the end. Gives how many are synced. */
static size_t work_until_failure(struct segfs *fs, const struct download *download, size_t next,
                                 struct rng *rng)
{
	uint8_t *buf = check_alloc(STEP_MAX);
	size_t synced = next;

	while (next < download->count) {
		const struct step *step = &download->steps[next++];

		pattern_fill(step->ino, step->offset, buf, step->length);
		if (segfs_write(fs, step->ino, buf, step->length, step->offset, 0) !=
		    (ssize_t)step->length)
			break;
		if (rng_one_in(rng, 100) && !segfs_sync(fs, NULL))
			synced = next;
	}
	free(buf);
	return synced;
}

/* The simulator's segments are too small for several full batches, whose records wait. */
FS_TEST_WITH(a_download_survives_power_cuts_and_killed_processes, .size = 256 * MIB,
             .segment_size = 8 * MIB)
{
	struct download *download = download_new(f->fs);
	size_t taken = 0, lives = 0;
	struct rng rng = {1};
	struct power power;

	fixture_close(f);
	power_init(&power, f->store, &rng);
	while (taken < download->count) {
		size_t before = taken, synced;
		struct reader reader;
		struct segfs *fs;

		power_arm(&power, FAULT_STOP, 0);
		CHECK_OK(segfs_open(&power.device, &f->options, &fs, NULL));
		power_arm(&power, FAULT_STOP, rng_between(&rng, 1, 12));
		synced = work_until_failure(fs, download, taken, &rng);
		if (!segfs_close(fs, NULL))
			synced = download->count;
		if (lives++ % 3)
			power_cut(&power);
		reader = reader_open(f->store, (struct segfs_options){.no_index = lives % 4 == 0});
		taken = count_steps(reader.fs, download);
		CHECK_LE(synced, taken);
		for (const struct step *step = &download->steps[before]; before < taken;
		     before++, step++)
			check_pattern(reader.fs, NOW, step->ino, step->ino, step->offset,
			              step->length);
		reader_close(reader);
		if (lives % 8 == 0)
			check_is_clean(f->store, f->options);
	}
	power_free(&power);
	CHECK_LE(20, lives);
	check_is_clean(f->store, f->options);
	fixture_open(f);
	check_steps(f->fs, download, download->count);
	free(download);
}

/* Zeroes both copies of all that the log has after the commit of `tid`. */
static void destroy_log_after(struct store *store, uint64_t tid)
{
	static const enum site_kind kinds[] = {SITE_RECORD, SITE_COMMIT};
	struct atlas atlas = atlas_of(store);

	for (size_t k = 0; k < COUNT(kinds); k++) {
		bool after = false;

		for (size_t i = 0; i < atlas.sites[kinds[k]].count; i++) {
			const struct site *site = &atlas.sites[kinds[k]].at[i];

			if (after)
				memset(store->bytes + site->offset, 0, site->length);
			after |= site->record.type == RECORD_COMMIT && site->record.create == tid;
		}
		CHECK(after);
	}
	atlas_free(&atlas);
}

/* Their commits stay in the unused middle of the segment, and follow on from the last good one. */
FS_TEST_WITH(a_repair_leaves_out_batches_that_a_kill_lost, .size = 256 * MIB,
             .segment_size = SEGMENT)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), synced;

	write_pattern(f->fs, file, 1, 0, 100 * KIB);
	CHECK_OK(segfs_save(f->fs, file));
	synced = sync_tid(f->fs);
	write_pattern(f->fs, file, 2, 0, 7 * MIB);
	fixture_crash(f);
	check_pattern(f->fs, NOW, file, 1, 0, 100 * KIB);
	f->world.now += SECOND;
	make_dir(f->fs, ROOT, "later");
	fixture_close(f);
	destroy_log_after(f->store, synced);
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "may be missing");
	fixture_open(f);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 100 * KIB);
	CHECK_EQ(stat_of(f->fs, NOW, file).data_bytes, 100 * KIB);
}

#define WRITERS 3
#define PASSES 6

struct writer {
	struct segfs *fs;
	uint64_t ino;
	pthread_t thread;
};

static void *overwrite_and_sync(void *argument)
{
	const struct writer *writer = argument;

	for (uint64_t pass = 1; pass <= PASSES; pass++) {
		write_pattern(writer->fs, writer->ino, writer->ino + pass, 0, 5 * MIB);
		check_pattern(writer->fs, NOW, writer->ino, writer->ino + pass, 0, 5 * MIB);
		if (pass % 2 == 0)
			sync_tid(writer->fs);
	}
	return NULL;
}

FS_TEST_WITH(waiting_records_meet_syncs_checkpoints_repacks_and_readers, .size = 256 * MIB,
             .segment_size = 8 * MIB, .background = true)
{
	struct writer writers[WRITERS];

	for (size_t i = 0; i < WRITERS; i++) {
		writers[i] =
			(struct writer){.fs = f->fs, .ino = make_file(f->fs, ROOT, numbered(i))};
		CHECK_OK(segfs_set_no_history(f->fs, writers[i].ino, true));
		CHECK_OK(pthread_create(&writers[i].thread, NULL, overwrite_and_sync, &writers[i]));
	}
	for (int i = 0; i < PASSES; i++) {
		uint64_t synced = sync_tid(f->fs);
		struct reader reader = reader_open(f->store, (struct segfs_options){0});

		CHECK_LE(synced, tid_of(reader.fs));
		reader_close(reader);
		CHECK_OK(i % 2 ? segfs_checkpoint(f->fs)
		               : segfs_repack(f->fs, &(struct segfs_repack_options){0},
		                              &(struct segfs_repack_result){0}));
	}
	for (size_t i = 0; i < WRITERS; i++)
		CHECK_OK(pthread_join(writers[i].thread, NULL));
	fixture_kill(f);
	check_is_clean(f->store, f->options);
	findings_of_rebuild(f);
	fixture_open(f);
	for (size_t i = 0; i < WRITERS; i++)
		check_pattern(f->fs, NOW, writers[i].ino, writers[i].ino + PASSES, 0, 5 * MIB);
}
