/* A filesystem on a memory device, and shorthands that fail the test on any error. */
#ifndef TESTS_SUPPORT_FIXTURE_H
#define TESTS_SUPPORT_FIXTURE_H

#include "segfs/segfs.h"
#include "tests/support/check.h"
#include "tests/support/memdev.h"
#include "tests/support/rng.h"
#include "tests/support/world.h"

struct setup {
	uint64_t size;         /* 0 is 64 MiB */
	uint64_t segment_size; /* 0 is 1 MiB */
	uint64_t cache_size;
	enum segfs_codec codec;
	bool background;
};

struct fixture {
	struct world world;
	struct store *store;
	struct segfs_options options; /* for the next fixture_open() */
	struct memdev *dev;           /* NULL while closed */
	struct segfs *fs;             /* likewise */
	struct segfs_device *list;    /* if the store has others chained to it, instead of `dev` */
};

/* Formats a new store and opens it. */
struct fixture *fixture_new(struct setup setup);
/* Formats the stores of a fixture afresh, as one volume. It must be closed, and stays so. */
void fixture_format_rack(struct fixture *f, enum segfs_codec codec);
/* Closes the filesystem if it is open. */
void fixture_free(struct fixture *f);

/* Opens on a new handle, whose counts are then those of opening. */
void fixture_open(struct fixture *f);
void fixture_close(struct fixture *f);
void fixture_remount(struct fixture *f);
/* As if the process had died: nothing more reaches the store. Leaves it closed. */
void fixture_kill(struct fixture *f);
/* fixture_kill(), then fixture_open(). */
void fixture_crash(struct fixture *f);

/* A read-only filesystem on a handle of its own. */
struct reader {
	struct memdev *dev;
	struct segfs *fs;
	struct segfs_device *list; /* as in a fixture */
};

struct reader reader_open(struct store *store, struct segfs_options options);
/* Also checks that it never wrote. */
void reader_close(struct reader reader);

/* Runs segfs_check() on a handle of its own. It must get to the end. */
struct segfs_check_result check_store(struct store *store, struct segfs_check_options options);
/* Fails the test if a check finds a fault, or anything lost. */
void check_is_clean(struct store *store, struct segfs_options options);

struct segfs_info info_of(struct segfs *fs);
/* The newest TID, and the same once it is durable. */
uint64_t tid_of(struct segfs *fs);
uint64_t sync_tid(struct segfs *fs);
struct segfs_stat stat_of(struct segfs *fs, uint64_t at, uint64_t ino);
/* The inode number that a name has, or 0 if there is no such name. */
uint64_t ino_of(struct segfs *fs, uint64_t at, uint64_t dir, const char *name);
bool time_equal(struct segfs_time a, struct segfs_time b);

/* A name made of a number. It lasts until this thread's next call. */
const char *numbered(uint64_t number);

uint64_t make_node(struct segfs *fs, uint64_t dir, const char *name, uint32_t mode);
uint64_t make_file(struct segfs *fs, uint64_t dir, const char *name);
uint64_t make_dir(struct segfs *fs, uint64_t dir, const char *name);
void set_size(struct segfs *fs, uint64_t ino, uint64_t size);

/* These write, and compare with, pattern_fill(seed) at the same offset. Seed 0 means zeros. */
void write_pattern(struct segfs *fs, uint64_t ino, uint64_t seed, uint64_t offset, uint64_t len);
void check_pattern(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t seed, uint64_t offset,
                   uint64_t len);
void check_bytes(struct segfs *fs, uint64_t at, uint64_t ino, const void *expected, uint64_t offset,
                 size_t len);

/* Writes pattern 1 until that gives -ENOSPC, and returns the size reached. */
uint64_t write_until_full(struct segfs *fs, uint64_t file);

#endif
