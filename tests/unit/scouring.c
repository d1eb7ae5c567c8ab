/* A purge overwrites the device in place, so here it meets readers, writers and a full volume. */
#include <pthread.h>
#include <stdio.h>

#include "tests/unit/unit.h"

#define WRITERS 3
#define BLOCK (4 * KIB)
#define BLOCKS 640
#define PASSES 40
#define PURGES 6
#define NAMES 150

static int purge_inode(struct segfs *fs, uint64_t ino)
{
	return segfs_purge(fs, &(struct segfs_link){.ino = ino, .span.until = NOW}, 1, NULL,
	                   &(struct segfs_purge_result){0});
}

static bool has_secret(struct store *store)
{
	bool found;

	pthread_mutex_lock(&store->mutex);
	found = memmem(store->bytes, store->size, "SECRET", 6) != NULL;
	pthread_mutex_unlock(&store->mutex);
	return found;
}

/* The engine is unlocked while the device is read, so this stands for another thread. */
static struct {
	struct fixture *f;
	uint64_t file, offset;
	int (*read)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);
} stall;

static int overwrite_purge_and_read(struct segfs_device *dev, void *buf, size_t len,
                                    uint64_t offset)
{
	static uint8_t bytes[32 * KIB];

	dev->read = stall.read;
	for (uint64_t at = stall.offset; at < stall.offset + 128 * KIB; at += sizeof(bytes)) {
		pattern_fill(1, at, bytes, sizeof(bytes));
		CHECK_EQ(segfs_write(stall.f->fs, stall.file, bytes, sizeof(bytes), at,
		                     SEGFS_WRITE_KEEP_TIMES),
		         sizeof(bytes));
	}
	CHECK_OK(purge_inode(stall.f->fs, stall.file));
	return dev->read(dev, buf, len, offset);
}

/* The same bytes are written again, so there is only one right answer. */
static void read_across_a_purge(struct fixture *f, uint64_t offset)
{
	uint8_t *found = check_alloc(4 * MIB), *expected = check_alloc(4 * MIB);

	stall.f = f;
	stall.offset = offset;
	stall.file = make_file(f->fs, ROOT, "file");
	write_pattern(f->fs, stall.file, 1, 0, 4 * MIB);
	CHECK_OK(segfs_checkpoint(f->fs));
	stall.read = f->dev->device.read;
	f->dev->device.read = overwrite_purge_and_read;
	CHECK_EQ(segfs_read(f->fs, NOW, stall.file, found, 4 * MIB, 0), 4 * MIB);
	CHECK(f->dev->device.read == stall.read);
	pattern_fill(1, 0, expected, 4 * MIB);
	CHECK(!memcmp(found, expected, 4 * MIB));
	free(found);
	free(expected);
}

FS_TEST(a_read_outlives_the_bytes_that_it_has_looked_up)
{
	read_across_a_purge(f, 0);
}

FS_TEST(a_read_outlives_the_records_that_it_has_yet_to_look_up)
{
	read_across_a_purge(f, 3 * MIB);
}

FS_TEST_WITH(a_deleted_file_that_is_open_is_not_called_purged, .codec = SEGFS_CODEC_NONE)
{
	struct segfs_stat st;

	CHECK_OK(segfs_create(f->fs, ROOT, "file", &(struct segfs_new){.mode = S_IFREG}, SEGFS_HOLD,
	                      &st));
	CHECK_EQ(segfs_write(f->fs, st.ino, "SECRET", 6, 0, 0), 6);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "file"));
	CHECK_EQ(purge_inode(f->fs, st.ino), -ETXTBSY);
	check_bytes(f->fs, NOW, st.ino, "SECRET", 0, 6);
	CHECK_OK(segfs_release(f->fs, st.ino, 1));
	/* The name is still there to purge it by. */
	CHECK_OK(segfs_last_link(f->fs, NOW, ROOT, "file", &(struct segfs_link){0}));
	CHECK_OK(purge_inode(f->fs, st.ino));
	CHECK(!has_secret(f->store));
}

FS_TEST_WITH(purges_do_not_wedge_a_full_volume, .size = 32 * MIB, .codec = SEGFS_CODEC_NONE)
{
	uint64_t big = make_file(f->fs, ROOT, "big"), files[20], size = 0;
	static uint8_t bytes[32 * KIB];

	for (size_t i = 0; i < COUNT(files); i++) {
		files[i] = make_file(f->fs, ROOT, numbered(i));
		write_pattern(f->fs, files[i], i + 1, 0, 100);
	}
	do
		pattern_fill(1, size, bytes, sizeof(bytes));
	while (segfs_write(f->fs, big, bytes, sizeof(bytes), size, 0) > 0 &&
	       (size += sizeof(bytes)));
	for (size_t i = 0; i < COUNT(files); i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	for (size_t i = 0; i < 2 * COUNT(files); i++) {
		int rc = purge_inode(f->fs, files[i / 2]);

		CHECK(!rc || rc == -ENOSPC);
	}
	fixture_remount(f);
	check_pattern(f->fs, NOW, big, 1, 0, size);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "big"));
	write_pattern(f->fs, make_file(f->fs, ROOT, "new"), 2, 0, size / 2);
	CHECK_OK(purge_inode(f->fs, big));
}

struct race {
	struct fixture *f;
	uint64_t files[WRITERS]; /* one keeps its history, one is purged, and one keeps none */
	_Atomic unsigned writing;
};

struct runner {
	struct race *race;
	struct rng rng;
	unsigned number;
	pthread_t thread;
	uint64_t seeds[BLOCKS];
	uint8_t bytes[BLOCKS * BLOCK];
};

/* A block begins with the seed of its other bytes, which is never 0. */
static void block_make(uint8_t *block, uint64_t seed, uint64_t place)
{
	pattern_fill(seed, place * BLOCK, block, BLOCK);
	memcpy(block, &seed, sizeof(seed));
}

static void put_blocks(struct runner *runner, uint64_t first, uint64_t count)
{
	uint64_t seed = rng_next(&runner->rng) | 1;

	for (uint64_t i = 0; i < count; i++) {
		runner->seeds[first + i] = seed;
		block_make(runner->bytes + i * BLOCK, seed, first + i);
	}
	CHECK_EQ(segfs_write(runner->race->f->fs, runner->race->files[runner->number],
	                     runner->bytes, count * BLOCK, first * BLOCK, SEGFS_WRITE_KEEP_TIMES),
	         count * BLOCK);
}

/* Without `seeds`, each block need only be one that was written to its place. */
static void check_file(struct runner *runner, uint64_t at, unsigned file, const uint64_t *seeds)
{
	uint8_t expected[BLOCK];
	uint64_t seed;

	CHECK_EQ(segfs_read(runner->race->f->fs, at, runner->race->files[file], runner->bytes,
	                    BLOCKS * BLOCK, 0),
	         BLOCKS * BLOCK);
	for (uint64_t i = 0; i < BLOCKS; i++) {
		memcpy(&seed, runner->bytes + i * BLOCK, sizeof(seed));
		CHECK(seed && (!seeds || seed == seeds[i]));
		block_make(expected, seed, i);
		CHECK(!memcmp(expected, runner->bytes + i * BLOCK, BLOCK));
	}
}

static void *write_file(void *argument)
{
	struct runner *runner = argument;
	struct segfs *fs = runner->race->f->fs;
	uint64_t kept[BLOCKS], tid = 0;

	for (int pass = 0; pass < PASSES; pass++) {
		memcpy(kept, runner->seeds, sizeof(kept));
		if (!runner->number)
			CHECK_OK(segfs_snapshot_create(fs, "kept", NOW, &tid));
		for (int i = 0; i < 30; i++) {
			uint64_t count = rng_size(&runner->rng, 5);

			runner->race->f->world.now += SECOND / 1000;
			put_blocks(runner, rng_below(&runner->rng, BLOCKS - count), count);
		}
		if (rng_one_in(&runner->rng, 3))
			CHECK_OK(segfs_checkpoint(fs));
		check_file(runner, NOW, runner->number, runner->seeds);
		if (tid) {
			check_file(runner, tid, 0, kept);
			CHECK_OK(segfs_snapshot_delete(fs, "kept"));
		}
	}
	runner->race->writing--;
	return NULL;
}

static void *read_files(void *argument)
{
	struct runner *runner = argument;

	for (int pass = 0; pass < 4 * PASSES && runner->race->writing; pass++)
		check_file(runner, NOW, (unsigned)rng_below(&runner->rng, WRITERS), NULL);
	return NULL;
}

/* Every other name stays, so that leaves thin out and merge. */
static void purge_secrets(struct race *race, uint64_t round)
{
	struct segfs *fs = race->f->fs;
	uint64_t dir = make_dir(fs, ROOT, numbered(round));
	struct segfs_link links[NAMES + 1] = {{.ino = race->files[1], .span.until = NOW}};

	for (size_t i = 1; i <= NAMES; i++) {
		char name[32];

		snprintf(name, sizeof(name), "SECRET-%zu", i);
		links[i] = (struct segfs_link){.ino = make_file(fs, dir, name), .span.until = NOW};
		CHECK_EQ(segfs_write(fs, links[i].ino, name, strlen(name), 0, 0), strlen(name));
		CHECK_OK(segfs_setxattr(fs, links[i].ino, "user.a", name, strlen(name), 0));
		write_pattern(fs, make_file(fs, dir, numbered(i)), i, 0, 100);
		CHECK_OK(segfs_unlink(fs, dir, name));
	}
	if (round % 3 == 0)
		CHECK_OK(segfs_repack(fs, &(struct segfs_repack_options){.all = true},
		                      &(struct segfs_repack_result){0}));
	CHECK_OK(segfs_purge(fs, links, COUNT(links), NULL, &(struct segfs_purge_result){0}));
	CHECK(!has_secret(race->f->store));
}

static void check_all(struct runner *runners)
{
	struct segfs *fs = runners->race->f->fs;

	for (unsigned i = 0; i < WRITERS; i++)
		check_file(runners, NOW, i, runners[i].seeds);
	for (uint64_t round = 0; round < PURGES; round++) {
		uint64_t dir = ino_of(fs, NOW, ROOT, numbered(round));

		for (uint64_t i = 1; i <= NAMES; i++)
			check_pattern(fs, NOW, ino_of(fs, NOW, dir, numbered(i)), i, 0, 100);
	}
}

FS_TEST_WITH(purges_race_with_writers_and_readers, .background = true,
             .cache_size = SEGFS_CACHE_MIN, .codec = SEGFS_CODEC_NONE)
{
	struct runner *runners = check_alloc((WRITERS + 1) * sizeof(*runners));
	struct race race = {.f = f, .writing = WRITERS};

	for (unsigned i = 0; i <= WRITERS; i++) {
		runners[i].race = &race;
		runners[i].rng = (struct rng){i};
		runners[i].number = i;
	}
	for (unsigned i = 0; i < WRITERS; i++) {
		race.files[i] = make_file(f->fs, ROOT, numbered(PURGES + i));
		for (uint64_t first = 0; first < BLOCKS; first += 32)
			put_blocks(&runners[i], first, 32);
	}
	CHECK_OK(segfs_set_no_history(f->fs, race.files[2], true));
	for (unsigned i = 0; i <= WRITERS; i++)
		CHECK_OK(pthread_create(&runners[i].thread, NULL,
		                        i < WRITERS ? write_file : read_files, &runners[i]));
	for (uint64_t round = 0; round < PURGES; round++)
		purge_secrets(&race, round);
	for (unsigned i = 0; i <= WRITERS; i++)
		CHECK_OK(pthread_join(runners[i].thread, NULL));
	sync_tid(f->fs);
	fixture_crash(f);
	check_all(runners);
	fixture_close(f);
	check_is_clean(f->store, f->options);
	CHECK_EQ(check_store(f->store, (struct segfs_check_options){.rebuild_index = true,
	                                                            .env = f->options.env})
	                 .findings[SEGFS_FINDING_LOST],
	         0);
	fixture_open(f);
	check_all(runners);
	free(runners);
}
