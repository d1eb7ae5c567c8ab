/* What the retention setting keeps, and what pruning gives up. */
#include "tests/unit/unit.h"

#define HOUR (3600 * SECOND)
#define DAY (24 * HOUR)

static struct segfs_prune_result apply(struct fixture *f)
{
	struct segfs_prune_result result;

	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.by_retention = true}, &result));
	return result;
}

static bool is_kept(struct fixture *f, uint64_t tid)
{
	return segfs_check_tid(f->fs, tid, NULL) == 0;
}

FS_TEST(a_day_of_everything_then_hours_then_days)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), start = f->world.now / DAY * DAY + DAY, end;
	uint64_t hours = 0, days = 0;

	/* The size tells the time, in half hours. */
	for (uint64_t half = 0; half < 70 * UINT64_C(48); half++) {
		f->world.now = start + half * HOUR / 2 + SECOND;
		set_size(f->fs, file, half + 1);
		if (half % 37 == 0)
			apply(f);
	}
	apply(f);
	fixture_remount(f);
	end = f->world.now - DAY;
	for (uint64_t tid = start + HOUR / 2; tid < f->world.now; tid += HOUR / 2) {
		if (is_kept(f, tid))
			CHECK_EQ(stat_of(f->fs, tid, file).size, (tid - start) / (HOUR / 2));
		CHECK_EQ(is_kept(f, tid + 5), tid + 5 >= end);
		CHECK(tid < end || is_kept(f, tid));
		CHECK(tid >= end || tid % HOUR == 0 || !is_kept(f, tid));
		hours += tid < end && tid > end - 48 * HOUR && is_kept(f, tid);
		days += tid < end && tid % DAY == 0 && is_kept(f, tid);
		CHECK(tid > end - 48 * HOUR || tid % DAY == 0 || !is_kept(f, tid));
	}
	CHECK_EQ(hours, 48);
	CHECK_EQ(days, 60);
	check_is_clean(f->store, f->options);
}

FS_TEST(a_clock_that_jumps_destroys_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid = tid_of(f->fs), right = f->world.now;

	set_size(f->fs, file, 1);
	f->world.now += 3650 * DAY;
	set_size(f->fs, file, 2);
	CHECK_LE(3649 * DAY / SECOND, apply(f).distrusted_seconds);
	fixture_remount(f);
	f->world.now += HOUR;
	CHECK_EQ(apply(f).records, 0);
	CHECK(is_kept(f, tid));
	f->world.now = right + 5 * HOUR;
	CHECK_EQ(apply(f).records, 0);
	f->world.now += 2 * DAY;
	CHECK_LE(1, apply(f).records);
	CHECK(!is_kept(f, tid));
}

FS_TEST_WITH(a_dry_run_and_the_snapshots_say_what_would_come_back, .codec = SEGFS_CODEC_NONE)
{
	struct segfs_prune_options options = {.last = NOW, .dry_run = true};
	uint64_t file = make_file(f->fs, ROOT, "file"), tids[2], bytes[2], free_bytes;
	struct segfs_prune_result planned, done;
	struct segfs_repack_result repacked;

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	CHECK_OK(segfs_snapshot_create(f->fs, "a", NOW, &tids[0]));
	write_pattern(f->fs, file, 2, 0, 2 * MIB);
	CHECK_OK(segfs_snapshot_create(f->fs, "b", NOW, &tids[1]));
	write_pattern(f->fs, file, 3, 0, 8 * MIB);
	write_pattern(f->fs, file, 4, 0, 5 * MIB);
	CHECK_OK(segfs_snapshot_usage(f->fs, tids, 2, bytes));
	CHECK_EQ(bytes[0] / MIB, 2);
	CHECK_EQ(bytes[1] / MIB, 2);
	CHECK_EQ(info_of(f->fs).pinned_bytes / MIB, 10);
	CHECK_OK(segfs_prune(f->fs, &options, &planned));
	CHECK_EQ(planned.bytes / MIB, 5);
	CHECK_EQ(info_of(f->fs).history_bytes / MIB, 15);
	options.dry_run = false;
	CHECK_OK(segfs_prune(f->fs, &options, &done));
	CHECK_EQ(done.bytes, planned.bytes);
	CHECK_EQ(info_of(f->fs).history_bytes / MIB, 10);
	free_bytes = info_of(f->fs).free_bytes;
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0}, &repacked));
	CHECK_LE(free_bytes + 3 * MIB, info_of(f->fs).free_bytes);
	CHECK_OK(segfs_snapshot_delete(f->fs, "b"));
	fixture_remount(f);
	CHECK_EQ(info_of(f->fs).pinned_bytes / MIB, 8);
	check_pattern(f->fs, tids[0], file, 1, 0, 8 * MIB);
}

FS_TEST(a_pruned_tid_is_refused_and_its_neighbours_named)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), first = tid_of(f->fs), before, after, tid;
	struct segfs_prune_result result;
	struct segfs_error err;

	for (uint64_t size = 1; size <= 10; size++)
		set_size(f->fs, file, size);
	CHECK_OK(segfs_prune(f->fs,
	                     &(struct segfs_prune_options){.first = first + 3, .last = first + 6},
	                     &result));
	CHECK_EQ(result.records, 4);
	fixture_crash(f);
	CHECK_EQ(segfs_check_tid(f->fs, first + 4, &err), -ERANGE);
	CHECK(strstr(err.message, "pruned"));
	segfs_nearest(f->fs, first + 4, &before, &after);
	CHECK_EQ(stat_of(f->fs, before, file).size, 2);
	CHECK_EQ(stat_of(f->fs, after, file).size, 7);
	CHECK_EQ(segfs_pin(f->fs, first + 4), -ERANGE);
	CHECK_EQ(segfs_rollback(f->fs, first + 4, &tid), -ERANGE);
	CHECK_EQ(segfs_snapshot_create(f->fs, "late", first + 4, &tid), -ERANGE);
}
