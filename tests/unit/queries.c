/* History, undo and diff in snapshot/, with a clock that the test moves and with pruning. */
#include "snapshot/diff.h"
#include "snapshot/history.h"
#include "snapshot/undo.h"
#include "snapshot/when.h"
#include "tests/unit/unit.h"

static struct query query_of(struct fixture *f)
{
	return (struct query){.fs = f->fs, .present = tid_of(f->fs)};
}

static uint64_t save_size(struct fixture *f, uint64_t ino, uint64_t size)
{
	f->world.now += SECOND;
	write_pattern(f->fs, ino, size, 0, size);
	CHECK_OK(segfs_save(f->fs, ino));
	return tid_of(f->fs);
}

static void prune(struct fixture *f, uint64_t first, uint64_t last)
{
	const struct segfs_prune_options options = {.first = first, .last = last};
	struct segfs_prune_result result;

	CHECK_OK(segfs_prune(f->fs, &options, &result));
}

FS_TEST(pruned_versions_are_left_out)
{
	uint64_t file = make_file(f->fs, ROOT, "f"), tids[4], found;
	struct segfs_error err = {0};
	struct undo_source source;
	struct history history;
	struct query query;

	for (size_t i = 0; i < COUNT(tids); i++)
		tids[i] = save_size(f, file, i + 1);
	prune(f, tids[1] + 5, tids[3] - 1);
	prune(f, tids[0], tids[0] + 9);
	query = query_of(f);
	CHECK_OK(history_of_path(&query, "/f", &history));
	CHECK_EQ(history.events.count, 3);
	CHECK_EQ(history.events.at[0].tid, tids[0] + 10);
	CHECK_EQ(history.events.at[2].size, 4);
	history_free(&history);
	CHECK_OK(undo_choose(&query, "/f", NOW, &source, NULL));
	CHECK_EQ(source.tid, tids[1] + 4);
	CHECK_OK(when_find(f->fs, NOW, &(struct when){WHEN_TIME, tids[2], ""}, &found, NULL));
	CHECK_EQ(found, tids[1] + 4);
	CHECK_EQ(when_find(f->fs, NOW, &(struct when){WHEN_TID, tids[2], ""}, &found, &err),
	         -ERANGE);
	CHECK(strstr(err.message, "pruned"));
}

FS_TEST(a_pause_parts_runs_of_deletions)
{
	uint64_t dir = make_dir(f->fs, ROOT, "dir");
	struct undo_source source;
	struct query query;

	for (uint64_t i = 0; i < 10; i++)
		make_file(f->fs, dir, numbered(i));
	for (uint64_t i = 0; i < 10; i++) {
		f->world.now += i == 2 ? 30 * SECOND : SECOND / 2;
		CHECK_OK(segfs_unlink(f->fs, dir, numbered(i)));
	}
	CHECK_OK(segfs_rmdir(f->fs, ROOT, "dir"));
	query = query_of(f);
	CHECK_OK(undo_choose(&query, "/dir", NOW, &source, NULL));
	CHECK(!ino_of(f->fs, source.tid, dir, numbered(1)));
	CHECK(ino_of(f->fs, source.tid, dir, numbered(2)));
	CHECK_EQ(source.left_out, 2);
}

static bool stop(void *context)
{
	(void)context;
	return false;
}

FS_TEST(a_long_chain_of_renames_is_followed_or_stopped)
{
	char name[SEGFS_NAME_MAX + 1] = "first";
	uint64_t file = make_file(f->fs, ROOT, name);
	struct history history;
	struct query query;

	save_size(f, file, 1);
	save_size(f, file, 2);
	for (uint64_t i = 0; i < 5000; i++) {
		CHECK_OK(segfs_rename(f->fs, ROOT, name, ROOT, numbered(i), 0));
		snprintf(name, sizeof(name), "%s", numbered(i));
	}
	CHECK_OK(segfs_rename(f->fs, ROOT, name, ROOT, "last", 0));
	query = query_of(f);
	CHECK_OK(history_of_path(&query, "/last", &history));
	CHECK_EQ(history.events.count, 5003);
	CHECK_OK(strcmp(history.events.at[0].path, "/first"));
	history_free(&history);
	query.proceed = stop;
	CHECK_EQ(history_of_path(&query, "/last", &history), -ECANCELED);
	history_free(&history);
}

static size_t count_differences(struct fixture *f, uint64_t from)
{
	const struct query query = query_of(f);
	struct diff diff;
	size_t count;

	CHECK_OK(diff_between(&query, from, query.present, "/", &diff));
	count = diff.differences.count;
	diff_free(&diff);
	return count;
}

/* The clock stands still, so no time gives a change away. */
FS_TEST(a_diff_goes_by_what_reads_differently)
{
	uint64_t file = make_file(f->fs, ROOT, "f"), from;

	write_pattern(f->fs, file, 1, 0, MIB);
	set_size(f->fs, file, UINT64_C(1) << 50);
	CHECK_OK(segfs_link(f->fs, file, ROOT, "g", 0, NULL));
	from = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 500 * KIB, 10);
	CHECK_EQ(count_differences(f, from), 2);
	write_pattern(f->fs, file, 1, 500 * KIB, 10);
	CHECK_EQ(count_differences(f, from), 0);
	CHECK_OK(segfs_allocate(f->fs, file, 0, MIB, SEGFS_ALLOCATE_PUNCH));
	CHECK_EQ(count_differences(f, from), 2);
}
