/* The loss of whole kinds of structure, and what the log alone can still tell. */
#include "tests/sim/compare.h"
#include "tests/sim/workload.h"
#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#define SMALL .size = 32 * MIB, .codec = SEGFS_CODEC_LZ4
#define SLOTS_MAX 64

/* Leaves the volume closed. */
static void fill(struct fixture *f, struct workload *work)
{
	*work = (struct workload){.rng = {7}, .world = &f->world, .slots = 30, .write_bits = 18};
	workload_start(work, f->fs);
	for (int i = 0; i < 2000; i++)
		workload_step(work);
	fixture_remount(f);
	workload_resume(work, f->fs);
	CHECK_LE(4, info_of(f->fs).segments_used);
	fixture_close(f);
}

static void check_same(struct fixture *f, const struct workload *work, bool no_index)
{
	struct segfs_options options = f->options;
	struct rng rng = {1};
	struct reader reader;

	options.no_index = no_index;
	reader = reader_open(f->store, options);
	compare_tid(reader.fs, &work->model, model_newest(&work->model)->tid, NOW);
	for (int i = 0; i < 30; i++)
		compare_past(reader.fs, &work->model, &rng);
	reader_close(reader);
}

static void check_whole_again(struct fixture *f, struct workload *work)
{
	check_is_clean(f->store, f->options);
	check_same(f, work, false);
	check_same(f, work, true);
	fixture_open(f);
	workload_resume(work, f->fs);
	for (int i = 0; i < 300; i++)
		workload_step(work);
	compare_present(f->fs, &work->model);
	fixture_close(f);
	check_is_clean(f->store, f->options);
	model_free(&work->model);
}

FS_TEST_WITH(indexes_are_rebuilt_from_the_log, SMALL)
{
	struct workload work;

	fill(f, &work);
	destroy_indexes(f->store);
	check_said(findings_of_check(f), "cannot be mounted: the index is damaged");
	check_same(f, &work, true);
	CHECK(findings_of_repair(f)->result.rebuilt);
	check_whole_again(f, &work);
}

FS_TEST_WITH(indexes_are_rebuilt_from_records_alone, SMALL, .cache_size = SEGFS_CACHE_MIN)
{
	struct workload work;
	struct atlas atlas;

	fill(f, &work);
	atlas = atlas_of(f->store);
	destroy_indexes(f->store);
	for (size_t i = 0; i < atlas.sites[SITE_COMMIT].count; i++)
		memset(f->store->bytes + atlas.sites[SITE_COMMIT].at[i].offset, 0,
		       atlas.sites[SITE_COMMIT].at[i].length);
	atlas_free(&atlas);
	check_same(f, &work, true);
	findings_of_rebuild(f);
	check_whole_again(f, &work);
}

FS_TEST_WITH(masters_are_rebuilt, SMALL)
{
	struct workload work;
	struct atlas atlas;
	size_t count = 0;

	fill(f, &work);
	atlas = atlas_of(f->store);
	for (int kind = SITE_RECORD; kind <= SITE_METADATA; kind++) {
		for (size_t i = 0; i < atlas.sites[kind].count; i++) {
			const struct site *site = &atlas.sites[kind].at[i];

			count += record_is_master(&site->record);
			if (record_is_master(&site->record))
				memset(f->store->bytes + site->offset, 0, site->length);
		}
	}
	atlas_free(&atlas);
	CHECK_LE(100, count);
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "its master record is lost");
	check_whole_again(f, &work);
}

FS_TEST_WITH(shuffled_segments_are_found, SMALL)
{
	uint8_t *spare = check_alloc(MIB);
	struct workload work;
	struct rng rng = {3};

	fill(f, &work);
	for (uint64_t i = f->store->size / MIB - 1; i; i--) {
		uint8_t *other = f->store->bytes + rng_below(&rng, i) * MIB;

		memcpy(spare, other, MIB);
		memcpy(other, f->store->bytes + i * MIB, MIB);
		memcpy(f->store->bytes + i * MIB, spare, MIB);
	}
	free(spare);
	check_is_clean(f->store, f->options);
	check_same(f, &work, false);
	check_same(f, &work, true);
	fixture_open(f);
	workload_resume(&work, f->fs);
	for (int i = 0; i < 1000; i++)
		workload_step(&work);
	fixture_remount(f);
	workload_resume(&work, f->fs);
	fixture_close(f);
	findings_of_rebuild(f);
	check_whole_again(f, &work);
}

FS_TEST_WITH(the_first_header_is_not_needed, SMALL)
{
	struct workload work;

	fill(f, &work);
	memset(f->store->bytes, 0, DATA_START);
	check_same(f, &work, false);
	check_same(f, &work, true);
	check_said(findings_of_check(f), "fault -: segment 1: 2 of the 3 copies");
	findings_of_repair(f);
	check_whole_again(f, &work);
}

static int (*plain_read)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);
static uint64_t slots_read; /* a bit each; probing for a header or a label does not count */

static int watched_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	if (offset % MIB + len > DATA_START && offset % MIB < MIB - RECORD_SIZE)
		slots_read |= UINT64_C(1) << offset / MIB;
	return plain_read(dev, buf, len, offset);
}

static uint64_t slots_of(const struct atlas *atlas, uint64_t object)
{
	uint64_t slots = 0;

	for (size_t i = 0; i < atlas->sites[SITE_RECORD].count; i++)
		if (atlas->sites[SITE_RECORD].at[i].record.object == object)
			slots |= UINT64_C(1) << atlas->sites[SITE_RECORD].at[i].offset / MIB;
	return slots;
}

FS_TEST_WITH(no_index_reads_only_what_the_master_lists, .size = SLOTS_MAX * MIB)
{
	uint64_t filler = make_file(f->fs, ROOT, "filler"), file, listed, last;
	struct memdev *dev;
	struct atlas atlas;
	struct segfs *fs;

	write_pattern(f->fs, filler, 1, 0, 3 * MIB);
	file = make_file(f->fs, make_dir(f->fs, ROOT, "dir"), "file");
	for (uint64_t i = 0; i < 3; i++) {
		write_pattern(f->fs, file, 2, i * 1000, 1000);
		write_pattern(f->fs, filler, 1, 0, 4 * MIB);
	}
	fixture_close(f);
	atlas = atlas_of(f->store);
	listed = slots_of(&atlas, file);
	last = UINT64_C(1) << atlas_find(&atlas, SITE_RECORD, 0, RECORD_COMMIT).offset / MIB;
	CHECK_EQ(__builtin_popcountll(listed), 3);
	CHECK_LE(15, __builtin_popcountll(slots_of(&atlas, filler)));
	atlas_free(&atlas);
	destroy_indexes(f->store);

	dev = memdev_open(f->store);
	plain_read = dev->device.read;
	dev->device.read = watched_read;
	slots_read = 0;
	f->options.read_only = f->options.no_index = true;
	CHECK_OK(segfs_open(&dev->device, &f->options, &fs, NULL));
	/* The settings are in the first segment. */
	CHECK_EQ(slots_read, 1 | last);
	slots_read = 0;
	check_pattern(fs, NOW, file, 2, 0, 3000);
	CHECK_EQ(slots_read, listed);
	CHECK_OK(segfs_close(fs, NULL));
	memdev_close(dev);
}
