/* Writers, readers, snapshots, rollback and the cleaner, all at once on a volume that is too small.
 */
#include <pthread.h>

#include "tests/unit/unit.h"

#define WRITERS 3
#define BLOCK (4 * KIB)
#define BLOCKS 768
#define WRITES 1200
#define NAMES 200

struct race {
	struct fixture *f;
	uint64_t files[WRITERS];
	bool rollbacks;
	_Atomic unsigned writing;
	_Atomic uint64_t epoch; /* odd during a rollback */
};

struct runner {
	struct race *race;
	struct rng rng;
	unsigned number;
	pthread_t thread;
	uint8_t bytes[BLOCKS * BLOCK];
};

/* A block begins with the seed of its other bytes. Seed 0 is a hole. */
static void block_make(uint8_t *block, uint64_t seed, uint64_t place)
{
	memset(block, 0, BLOCK);
	if (seed)
		pattern_fill(seed, place * BLOCK, block, BLOCK);
	memcpy(block, &seed, sizeof(seed));
}

static void read_seeds(struct runner *runner, struct segfs *fs, uint64_t at, unsigned file,
                       uint64_t seeds[BLOCKS])
{
	uint8_t expected[BLOCK];

	CHECK_EQ(segfs_read(fs, at, runner->race->files[file], runner->bytes, BLOCKS * BLOCK, 0),
	         BLOCKS * BLOCK);
	for (uint64_t i = 0; i < BLOCKS; i++) {
		memcpy(&seeds[i], runner->bytes + i * BLOCK, sizeof(seeds[i]));
		block_make(expected, seeds[i], i);
		CHECK(!memcmp(expected, runner->bytes + i * BLOCK, BLOCK));
		/* No hole is ever punched here, so zeros are bytes that repacking dropped. */
		CHECK(seeds[i] || i >= BLOCKS / 2);
	}
}

static uint64_t digest(struct runner *runner, struct segfs *fs, uint64_t at)
{
	uint64_t sum = 0, seeds[BLOCKS];

	for (unsigned file = 0; file < WRITERS; file++) {
		read_seeds(runner, fs, at, file, seeds);
		for (size_t i = 0; i < BLOCKS; i++)
			sum = sum * 31 + seeds[i];
	}
	for (uint64_t i = 0; i < NAMES; i++)
		sum = sum * 31 + ino_of(fs, at, ROOT, numbered(i));
	return sum;
}

static void put_blocks(struct runner *runner, uint64_t first, uint64_t count, uint64_t *seeds)
{
	uint64_t seed = rng_next(&runner->rng) | 1;

	for (uint64_t i = 0; i < count; i++) {
		seeds[first + i] = seed;
		block_make(runner->bytes + i * BLOCK, seed, first + i);
	}
	CHECK_EQ(segfs_write(runner->race->f->fs, runner->race->files[runner->number],
	                     runner->bytes, count * BLOCK, first * BLOCK, 0),
	         count * BLOCK);
}

static void change(struct runner *runner, uint64_t *seeds)
{
	uint64_t count = rng_size(&runner->rng, 5), first = rng_below(&runner->rng, BLOCKS - count);

	runner->race->f->world.now += SECOND / 1000;
	if (first < BLOCKS / 2 || !rng_one_in(&runner->rng, 10)) {
		put_blocks(runner, rng_one_in(&runner->rng, 4) ? first / 32 * 32 : first, count,
		           seeds);
		return;
	}
	memset(seeds + first, 0, count * sizeof(*seeds));
	CHECK_OK(segfs_allocate(runner->race->f->fs, runner->race->files[runner->number],
	                        first * BLOCK, count * BLOCK,
	                        SEGFS_ALLOCATE_PUNCH | SEGFS_ALLOCATE_KEEP_SIZE));
}

static void *write_file(void *argument)
{
	struct runner *runner = argument;
	struct race *race = runner->race;
	uint64_t seeds[BLOCKS], found[BLOCKS], known = 1;

	for (int done = 0; done < WRITES; done += 100) {
		uint64_t epoch = race->epoch;

		read_seeds(runner, race->f->fs, NOW, runner->number, found);
		if (known % 2 == 0 && known == race->epoch)
			CHECK(!memcmp(seeds, found, sizeof(seeds)));
		memcpy(seeds, found, sizeof(seeds));
		known = epoch;
		for (int i = 0; i < 100; i++)
			change(runner, seeds);
		if (rng_one_in(&runner->rng, 4))
			sync_tid(race->f->fs);
	}
	race->writing--;
	return NULL;
}

/* A rollback may take a name or its file away at any moment. */
static void *churn_names(void *argument)
{
	struct runner *runner = argument;
	struct race *race = runner->race;
	struct segfs *fs = race->f->fs;

	for (int i = 0; i < 4 * WRITES && race->writing; i++) {
		const char *name = numbered(rng_below(&runner->rng, NAMES));
		ssize_t rc = segfs_unlink(fs, ROOT, name);
		struct segfs_stat st;

		if (rc == -ENOENT)
			rc = segfs_create(fs, ROOT, name, &(struct segfs_new){.mode = S_IFREG}, 0,
			                  &st);
		else
			st.ino = 0;
		if (!rc && st.ino) {
			pattern_fill(st.ino, 0, runner->bytes, BLOCK);
			rc = segfs_setxattr(fs, st.ino, "user.a", runner->bytes, BLOCK, 0);
		}
		if (!rc && st.ino) {
			rc = segfs_getxattr(fs, NOW, st.ino, "user.a", runner->bytes + BLOCK,
			                    BLOCK);
			CHECK(rc < 0 || !memcmp(runner->bytes, runner->bytes + BLOCK, BLOCK));
		}
		if (rc < 0 &&
		    !(race->rollbacks && (rc == -ENOENT || rc == -EEXIST || rc == -ENODATA)))
			CHECK_OK(rc);
	}
	return NULL;
}

static void roll_back(struct runner *runner, uint64_t to, uint64_t sum)
{
	struct race *race = runner->race;
	struct segfs *fs = race->f->fs;
	uint64_t tid;
	int rc;

	race->epoch++;
	rc = segfs_rollback(fs, to, &tid);
	race->epoch++;
	/* The writers may take the room that it has made. */
	if (rc == -ENOSPC)
		return;
	CHECK_OK(rc);
	if (segfs_pin(fs, tid) == 0) {
		CHECK_EQ(digest(runner, fs, tid), sum);
		segfs_unpin(fs, tid);
	}
}

/* Keeps a TID, by a pin or a snapshot, and sees that it goes on reading the same. */
static void *watch_past(void *argument)
{
	struct runner *runner = argument;
	struct race *race = runner->race;
	struct segfs *fs = race->f->fs;
	bool named = runner->number % 2;

	while (race->writing) {
		uint64_t tid = tid_of(fs), sum;

		if (named)
			CHECK_OK(segfs_snapshot_create(fs, "kept", NOW, &tid));
		else if (segfs_pin(fs, tid))
			continue;
		sum = digest(runner, fs, tid);
		for (uint64_t i = rng_size(&runner->rng, 3); i--;)
			CHECK_EQ(digest(runner, fs, tid), sum);
		if (race->rollbacks && named)
			roll_back(runner, tid, sum);
		if (named)
			CHECK_OK(segfs_snapshot_delete(fs, "kept"));
		else
			segfs_unpin(fs, tid);
	}
	return NULL;
}

static void *tidy_by_hand(void *argument)
{
	struct runner *runner = argument;
	struct segfs *fs = runner->race->f->fs;

	while (runner->race->writing) {
		struct segfs_repack_options options = {.recompress = rng_one_in(&runner->rng, 8),
		                                       .codec = SEGFS_CODEC_LZ4};
		struct segfs_repack_result repacked;
		struct segfs_prune_result pruned;
		uint64_t seeds[BLOCKS];

		for (unsigned i = 0; i < 8 * WRITERS; i++)
			read_seeds(runner, fs, NOW, i % WRITERS, seeds);
		CHECK_OK(segfs_prune(fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
		CHECK_OK(segfs_repack(fs, &options, &repacked));
	}
	return NULL;
}

static void run_race(struct fixture *f, bool rollbacks, bool by_hand)
{
	void *(*const others[])(void *) = {churn_names, watch_past, watch_past, tidy_by_hand};
	struct race race = {.f = f, .rollbacks = rollbacks, .writing = WRITERS};
	unsigned count = WRITERS + (unsigned)COUNT(others) - !by_hand;
	struct runner *runners = check_alloc(count * sizeof(*runners));
	uint64_t seeds[BLOCKS], sum;

	for (unsigned i = 0; i < count; i++) {
		runners[i].race = &race;
		runners[i].rng = (struct rng){i};
		runners[i].number = i;
	}
	for (unsigned i = 0; i < WRITERS; i++) {
		race.files[i] = make_file(f->fs, ROOT, numbered(NAMES + i));
		for (uint64_t first = 0; first < BLOCKS; first += 32)
			put_blocks(&runners[i], first, 32, seeds);
	}
	for (unsigned i = 0; i < count; i++)
		CHECK_OK(pthread_create(&runners[i].thread, NULL,
		                        i < WRITERS ? write_file : others[i - WRITERS],
		                        &runners[i]));
	for (unsigned i = 0; i < count; i++)
		CHECK_OK(pthread_join(runners[i].thread, NULL));
	sum = digest(runners, f->fs, NOW);
	sync_tid(f->fs);
	fixture_crash(f);
	CHECK_EQ(digest(runners, f->fs, NOW), sum);
	fixture_close(f);
	check_is_clean(f->store, f->options);
	CHECK_EQ(check_store(f->store, (struct segfs_check_options){.rebuild_index = true,
	                                                            .env = f->options.env})
	                 .findings[SEGFS_FINDING_LOST],
	         0);
	fixture_open(f);
	CHECK_EQ(digest(runners, f->fs, NOW), sum);
	free(runners);
}

FS_TEST_WITH(the_cleaner_races_with_writers_and_readers, .background = true)
{
	run_race(f, false, false);
	CHECK(info_of(f->fs).squeezed_tid);
}

FS_TEST_WITH(and_with_rollback_and_commands, .background = true, .cache_size = SEGFS_CACHE_MIN)
{
	run_race(f, true, true);
}

FS_TEST_WITH(callers_race_to_clean_for_themselves, .cache_size = SEGFS_CACHE_MIN)
{
	run_race(f, true, false);
}
