/* What keeps memory and recovery bounded when there are many files. */
#include "segfs/base/counts.h"
#include "tests/unit/unit.h"

static size_t memory_of(const struct counts *counts)
{
	return (counts->small.capacity + counts->large.capacity) * sizeof(struct map_cell);
}

TEST(counts_agree_with_an_array)
{
	enum {
		KEYS = 200
	};
	uint64_t model[KEYS + 1] = {0}, key;
	struct counts counts = {0};
	struct rng rng = {1};

	for (int i = 0; i < 50000; i++) {
		uint64_t amount = rng_size(&rng, 9) - 1;

		key = rng_between(&rng, 1, KEYS);
		if (rng_one_in(&rng, 3)) {
			CHECK_OK(counts_add(&counts, key, amount));
			model[key] += amount;
		} else {
			model[key] -= amount < model[key] ? amount : model[key];
			CHECK_EQ(counts_take(&counts, key, amount), model[key]);
		}
	}
	CHECK(counts.small.count && counts.large.count);
	for (size_t position = 0; (key = counts_next(&counts, &position));) {
		CHECK(key <= KEYS && model[key]);
		CHECK_EQ(counts_get(&counts, key), model[key]);
		model[key] = 0;
	}
	for (key = 1; key <= KEYS; key++)
		CHECK_EQ(model[key], 0);
	counts_free(&counts);
}

TEST(neighbouring_counts_take_a_few_bytes_and_give_them_back)
{
	const uint64_t first = UINT64_C(1) << 50, keys = 50000;
	struct counts counts = {0};

	for (uint64_t i = 0; i < keys; i++) {
		CHECK_OK(counts_add(&counts, first + i, 1 + i % 255));
		CHECK_LE(memory_of(&counts), KIB + 6 * i);
	}
	for (uint64_t i = 0; i < keys; i++)
		CHECK_EQ(counts_take(&counts, first + i, 1 + i % 255), 0);
	CHECK_LE(memory_of(&counts), KIB);
	counts_free(&counts);
}

/* The records of each take about 610 bytes. */
FS_TEST(new_files_leave_full_nodes_behind_them)
{
	uint64_t dir = 0, files = 5000;

	for (uint64_t i = 0; i < files; i++) {
		if (i % 1000 == 0)
			dir = make_dir(f->fs, ROOT, numbered(i));
		CHECK_OK(segfs_save(f->fs, make_file(f->fs, dir, numbered(i))));
	}
	CHECK_LE(info_of(f->fs).cache_bytes / files, 850);
}

/* Versions sort newest first. For one of these files, the first comes at the end of a full node. */
FS_TEST(so_do_old_versions)
{
	uint64_t files = 60, versions = 100;

	for (uint64_t i = 0; i < files; i++) {
		uint64_t file = make_file(f->fs, ROOT, numbered(i));

		for (uint32_t uid = 1; uid <= versions + i; uid++)
			CHECK_OK(segfs_setattr(f->fs, file, SEGFS_SET_UID,
			                       &(struct segfs_stat){.uid = uid}, NULL));
	}
	CHECK_LE(info_of(f->fs).cache_bytes / (files * (versions + files / 2)), 280);
}

/*
 * They are too few for a checkpoint by their number alone, but nearly each is to another node. The
 * segments are large, so that cleaning the index brings no checkpoint either.
 */
FS_TEST_WITH(scattered_changes_leave_recovery_a_bounded_number_of_reads, .size = 1024 * MIB,
             .segment_size = 64 * MIB, .cache_size = 256 * KIB)
{
	static uint64_t files[4000];

	for (uint64_t i = 0; i < COUNT(files); i++)
		files[i] = make_file(f->fs, ROOT, numbered(i));
	fixture_remount(f);
	for (uint64_t i = 0; i < 12000; i++)
		CHECK_OK(segfs_setattr(f->fs, files[i * 389 % COUNT(files)], SEGFS_SET_UID,
		                       &(struct segfs_stat){.uid = (uint32_t)i + 1}, NULL));
	sync_tid(f->fs);
	fixture_crash(f);
	CHECK_LE(f->dev->counts.reads, 5000);
	CHECK_EQ(stat_of(f->fs, NOW, files[COUNT(files) - 389]).uid, 12000);
}
