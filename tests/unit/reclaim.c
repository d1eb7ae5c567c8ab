/* A volume that is written to far beyond its size looks after itself. */
#include "tests/unit/unit.h"

#define BLOCKS_MAX 65536

struct churn {
	struct fixture *f;
	struct rng rng;
	uint64_t file, block, blocks;
	uint64_t seeds[BLOCKS_MAX];
};

/* Fills four fifths of the volume with one file. */
static struct churn *fill(struct fixture *f, uint64_t block)
{
	struct churn *churn = check_alloc(sizeof(*churn));

	churn->f = f;
	churn->rng = (struct rng){block};
	churn->file = make_file(f->fs, ROOT, "file");
	churn->block = block;
	churn->blocks = f->store->size * 4 / 5 / block;
	CHECK_LE(churn->blocks, BLOCKS_MAX);
	write_pattern(f->fs, churn->file, 1, 0, churn->blocks * block);
	for (uint64_t i = 0; i < churn->blocks; i++)
		churn->seeds[i] = 1;
	return churn;
}

static void overwrite(struct churn *churn, uint64_t bytes)
{
	for (uint64_t done = 0; done < bytes; done += churn->block) {
		uint64_t i =
			rng_below(&churn->rng,
		                  rng_one_in(&churn->rng, 10) ? churn->blocks : churn->blocks / 10);

		churn->seeds[i] += 2;
		write_pattern(churn->f->fs, churn->file, churn->seeds[i], i * churn->block,
		              churn->block);
	}
}

static void finish(struct churn *churn)
{
	struct fixture *f = churn->f;

	CHECK(info_of(f->fs).squeezed_tid);
	fixture_remount(f);
	for (uint64_t i = 0; i < churn->blocks; i++)
		check_pattern(f->fs, NOW, churn->file, churn->seeds[i], i * churn->block,
		              churn->block);
	check_is_clean(f->store, f->options);
	free(churn);
}

FS_TEST_WITH(overwrites_never_fill_it_and_cost_little, .size = 256 * MIB, .codec = SEGFS_CODEC_NONE)
{
	struct churn *churn = fill(f, 32 * KIB);

	overwrite(churn, f->store->size);
	memdev_reset_counts(f->dev);
	overwrite(churn, f->store->size);
	CHECK_LE(f->dev->counts.written_bytes, f->store->size * 5 / 2);
	finish(churn);
}

FS_TEST_WITH(nor_do_they_with_threads_in_the_background, .size = 256 * MIB, .background = true)
{
	struct churn *churn = fill(f, 16 * KIB);

	overwrite(churn, f->store->size);
	finish(churn);
}

FS_TEST_WITH(small_files_never_fill_it, .size = 16 * MIB)
{
	enum {
		FILES = 1000,
		SIZE = 3000
	};
	static uint64_t seeds[FILES];
	struct rng rng = {1};

	for (uint64_t n = 0; n * SIZE < 8 * f->store->size; n++) {
		uint64_t i = n < FILES ? n : rng_below(&rng, FILES);

		if (n >= FILES)
			CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
		seeds[i] = 2 * n + 1;
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), seeds[i], 0, SIZE);
	}
	fixture_remount(f);
	for (uint64_t i = 0; i < FILES; i++)
		check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, numbered(i)), seeds[i], 0, SIZE);
	check_is_clean(f->store, f->options);
}

FS_TEST_WITH(a_volume_full_of_live_data_can_be_emptied, .size = 32 * MIB, .codec = SEGFS_CODEC_NONE)
{
	uint64_t tid, size = write_until_full(f->fs, make_file(f->fs, ROOT, "first"));

	CHECK_OK(segfs_snapshot_create(f->fs, "full", NOW, &tid));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "first"));
	CHECK_LE(info_of(f->fs).available_bytes, MIB);
	CHECK_EQ(segfs_create(f->fs, ROOT, "second", &(struct segfs_new){.mode = S_IFREG}, 0, NULL)
	                 ? 0
	                 : write_until_full(f->fs, ino_of(f->fs, NOW, ROOT, "second")) / MIB,
	         0);
	check_pattern(f->fs, tid, ino_of(f->fs, tid, ROOT, "first"), 1, 0, size);
	CHECK_OK(segfs_snapshot_delete(f->fs, "full"));
	fixture_remount(f);
	CHECK_LE(size - 2 * MIB, info_of(f->fs).available_bytes);
	CHECK_LE(size - 2 * MIB, write_until_full(f->fs, make_file(f->fs, ROOT, "third")));
}

FS_TEST_WITH(a_strict_volume_keeps_its_history_and_fills_up, .size = 32 * MIB,
             .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), size, tid;
	struct segfs_prune_result pruned;
	struct segfs_config config;

	segfs_config_get(f->fs, &config);
	config.retention.strict = true;
	CHECK_OK(segfs_config_set(f->fs, &config));
	fixture_remount(f);
	size = write_until_full(f->fs, file);
	tid = tid_of(f->fs);
	set_size(f->fs, file, 0);
	CHECK_LE(write_until_full(f->fs, file), MIB);
	check_pattern(f->fs, tid, file, 1, 0, size);
	CHECK_EQ(info_of(f->fs).squeezed_tid, 0);
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
	CHECK_LE(size, pruned.bytes);
	CHECK_LE(size - 3 * MIB, write_until_full(f->fs, file));
}

FS_TEST_WITH(the_oldest_history_goes_first, .size = 64 * MIB, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tids[100], kept = 0;

	for (uint64_t i = 0; i < COUNT(tids); i++) {
		f->world.now += SECOND;
		write_pattern(f->fs, file, i + 1, 0, MIB);
		tids[i] = tid_of(f->fs);
		if (i == 3)
			CHECK_OK(segfs_pin(f->fs, tids[i]));
	}
	check_pattern(f->fs, tids[3], file, 4, 0, MIB);
	while (segfs_check_tid(f->fs, tids[COUNT(tids) - 1 - kept], NULL) == 0) {
		check_pattern(f->fs, tids[COUNT(tids) - 1 - kept], file, COUNT(tids) - kept, 0,
		              MIB);
		kept++;
	}
	CHECK_LE(35, kept);
	for (uint64_t i = 4; i < COUNT(tids) - kept; i++)
		CHECK_EQ(segfs_check_tid(f->fs, tids[i], NULL), -ERANGE);
	CHECK_LE(1, f->world.reports);
}
