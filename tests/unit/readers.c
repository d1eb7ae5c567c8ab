/* Read-only opens, alone and beside a writer. */
#include "tests/unit/unit.h"

FS_TEST(a_reader_changes_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct reader reader;

	fixture_close(f);
	reader = reader_open(f->store, f->options);
	CHECK_EQ(segfs_create(reader.fs, ROOT, "x", &(struct segfs_new){.mode = S_IFREG}, 0, NULL),
	         -EROFS);
	CHECK_EQ(segfs_write(reader.fs, file, "x", 1, 0, 0), -EROFS);
	CHECK_EQ(segfs_link(reader.fs, file, ROOT, "x", 0, NULL), -EROFS);
	CHECK_EQ(segfs_unlink(reader.fs, ROOT, "file"), -EROFS);
	CHECK_EQ(segfs_rename(reader.fs, ROOT, "file", ROOT, "x", 0), -EROFS);
	CHECK_EQ(segfs_setattr(reader.fs, file, SEGFS_SET_UID, &(struct segfs_stat){0}, NULL),
	         -EROFS);
	CHECK_EQ(segfs_allocate(reader.fs, file, 0, 1, 0), -EROFS);
	CHECK_EQ(segfs_setxattr(reader.fs, file, "user.a", "x", 1, 0), -EROFS);
	CHECK_EQ(sync_tid(reader.fs), tid_of(reader.fs));
	reader_close(reader);
}

FS_TEST(a_reader_sees_what_was_committed_when_it_opened)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tid;
	struct reader reader;

	write_pattern(f->fs, file, 1, 0, 2 * MIB);
	tid = sync_tid(f->fs);
	reader = reader_open(f->store, f->options);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK_OK(segfs_checkpoint(f->fs));
	CHECK_EQ(tid_of(reader.fs), tid);
	CHECK_EQ(segfs_check_tid(reader.fs, tid_of(f->fs), NULL), -ERANGE);
	CHECK_EQ(ino_of(reader.fs, NOW, ROOT, "file"), file);
	check_pattern(reader.fs, NOW, file, 1, 0, 2 * MIB);
	reader_close(reader);
}

FS_TEST_WITH(a_reader_recovers_a_long_log_in_memory, .cache_size = SEGFS_CACHE_MIN)
{
	struct reader reader;

	for (uint64_t i = 0; i < 3000; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), i + 1, 0, 1000);
	sync_tid(f->fs);
	fixture_kill(f);
	reader = reader_open(f->store, f->options);
	for (uint64_t i = 0; i < 3000; i++)
		check_pattern(reader.fs, NOW, ino_of(reader.fs, NOW, ROOT, numbered(i)), i + 1, 0,
		              1000);
	reader_close(reader);
}

/* The writer goes round the device, so it would reuse the reader's index if it could. */
FS_TEST_WITH(a_reader_keeps_its_index_while_the_writer_replaces_its_own, .size = 32 * MIB,
             .cache_size = SEGFS_CACHE_MIN)
{
	static uint64_t files[2000];
	uint64_t size = 0;
	struct rng rng = {1};
	struct reader reader;

	for (size_t i = 0; i < COUNT(files); i++)
		files[i] = make_file(f->fs, ROOT, numbered(i));
	CHECK_OK(segfs_checkpoint(f->fs));
	reader = reader_open(f->store, f->options);
	for (int life = 0; life < 2; life++) {
		while (f->dev->counts.written_bytes < f->store->size) {
			for (int i = 0; i < 20; i++)
				set_size(f->fs, files[rng_below(&rng, COUNT(files))], ++size);
			CHECK_OK(segfs_checkpoint(f->fs));
		}
		fixture_remount(f);
	}
	for (size_t i = 0; i < COUNT(files); i++) {
		CHECK_EQ(ino_of(reader.fs, NOW, ROOT, numbered(i)), files[i]);
		CHECK_EQ(stat_of(reader.fs, NOW, files[i]).size, 0);
	}
	reader_close(reader);
}
