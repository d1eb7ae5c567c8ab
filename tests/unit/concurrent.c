/* Many threads at once, beside the library's own. These also run under ThreadSanitizer. */
#include <pthread.h>
#include <sched.h>

#include "tests/unit/unit.h"

enum {
	THREADS = 8,
	ROUNDS = 300
};

#define BUSY .size = 256 * MIB, .background = true, .codec = SEGFS_CODEC_LZ4

struct worker {
	struct fixture *f;
	struct segfs *fs;
	uint64_t index;
	struct rng rng;
	void (*round)(struct worker *worker, uint64_t round);
	pthread_t thread;
};

static void *work(void *arg)
{
	struct worker *worker = arg;

	for (uint64_t round = 0; round < ROUNDS; round++) {
		worker->round(worker, round);
		if (rng_one_in(&worker->rng, 20))
			sync_tid(worker->fs);
		if (rng_one_in(&worker->rng, 200))
			CHECK_OK(segfs_checkpoint(worker->fs));
		if (rng_one_in(&worker->rng, 4))
			sched_yield();
	}
	sync_tid(worker->fs);
	return NULL;
}

/* Runs the rounds on every thread, then recovers from the log that they left. */
static void run_workers(struct fixture *f, void (*round)(struct worker *, uint64_t))
{
	struct worker workers[THREADS];

	for (uint64_t i = 0; i < THREADS; i++) {
		workers[i] = (struct worker){
			.f = f, .fs = f->fs, .index = i, .rng = {i}, .round = round};
		CHECK_OK(pthread_create(&workers[i].thread, NULL, work, &workers[i]));
	}
	for (size_t i = 0; i < THREADS; i++)
		CHECK_OK(pthread_join(workers[i].thread, NULL));
	CHECK_EQ(f->world.reports, 0);
	fixture_crash(f);
}

static uint64_t seed_of(uint64_t number)
{
	return (number + 1) | (number % 2 ? PATTERN_COMPRESSIBLE : 0);
}

static uint64_t size_of(uint64_t number)
{
	return rng_size(&(struct rng){number}, 17);
}

static void own_files(struct worker *worker, uint64_t round)
{
	uint64_t number = round * THREADS + worker->index, tid;
	uint64_t file = make_file(worker->fs, ROOT, numbered(number));

	write_pattern(worker->fs, file, seed_of(number), 0, size_of(number));
	CHECK_OK(segfs_save(worker->fs, file));
	tid = tid_of(worker->fs);
	check_pattern(worker->fs, NOW, file, seed_of(number), 0, size_of(number));
	if (number % 3 == 0)
		CHECK_OK(segfs_unlink(worker->fs, ROOT, numbered(number)));
	check_pattern(worker->fs, tid, file, seed_of(number), 0, size_of(number));
}

static void check_own_files(struct fixture *f)
{
	run_workers(f, own_files);
	for (uint64_t number = 0; number < (uint64_t)ROUNDS * THREADS; number++) {
		uint64_t file = ino_of(f->fs, NOW, ROOT, numbered(number));

		CHECK_EQ(file == 0, number % 3 == 0);
		if (file)
			check_pattern(f->fs, NOW, file, seed_of(number), 0, size_of(number));
	}
}

FS_TEST_WITH(threads_share_a_directory, BUSY)
{
	check_own_files(f);
}

FS_TEST_WITH(threads_share_the_smallest_cache, BUSY, .cache_size = SEGFS_CACHE_MIN)
{
	check_own_files(f);
}

FS_TEST_WITH(threads_do_the_background_work_themselves, .size = 256 * MIB,
             .cache_size = SEGFS_CACHE_MIN, .codec = SEGFS_CODEC_ZSTD)
{
	check_own_files(f);
}

/* Each write fills the range with one value, so a mixture shows a torn read or write. */
static void one_range(struct worker *worker, uint64_t round)
{
	uint64_t file = ino_of(worker->fs, NOW, ROOT, "file");
	uint8_t bytes[70000];

	memset(bytes, (uint8_t)(round * THREADS + worker->index), sizeof(bytes));
	CHECK_EQ(segfs_write(worker->fs, file, bytes, sizeof(bytes), 30000, 0), sizeof(bytes));
	CHECK_EQ(segfs_read(worker->fs, NOW, file, bytes, sizeof(bytes), 30000), sizeof(bytes));
	CHECK_OK(memcmp(bytes, bytes + 1, sizeof(bytes) - 1));
}

FS_TEST_WITH(writes_to_one_range_are_atomic, BUSY)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	run_workers(f, one_range);
	CHECK_EQ(stat_of(f->fs, NOW, file).data_bytes, 70000);
}

/* As an editor saves, while others open the file by name. */
static void replace_or_read(struct worker *worker, uint64_t round)
{
	struct segfs *fs = worker->fs;
	struct segfs_stat st;

	if ((worker->index + round) % 2) {
		uint64_t file = make_file(fs, ROOT, numbered(worker->index));

		write_pattern(fs, file, file, 0, 3000);
		CHECK_OK(segfs_rename(fs, ROOT, numbered(worker->index), ROOT, "file", 0));
		return;
	}
	CHECK_OK(segfs_lookup(fs, NOW, ROOT, "file", SEGFS_HOLD, &st));
	sched_yield();
	check_pattern(fs, NOW, st.ino, st.ino, 0, 3000);
	CHECK_OK(segfs_release(fs, st.ino, 1));
}

FS_TEST_WITH(a_file_being_replaced_is_always_there_and_whole, BUSY, .cache_size = SEGFS_CACHE_MIN)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, file, 0, 3000);
	run_workers(f, replace_or_read);
	CHECK_EQ(info_of(f->fs).inodes, 2);
}

static uint64_t directories[THREADS];

static void move_directory(struct worker *worker, uint64_t round)
{
	uint64_t parent = stat_of(worker->fs, NOW, directories[worker->index]).parent;
	uint64_t to = round % 4 ? directories[rng_below(&worker->rng, THREADS)] : ROOT;
	const char *name = numbered(worker->index);
	int result = segfs_rename(worker->fs, parent, name, to, name, 0);

	CHECK(result == 0 || result == -EINVAL);
}

FS_TEST_WITH(racing_renames_make_no_loop, BUSY, .cache_size = SEGFS_CACHE_MIN)
{
	uint64_t links = 0;

	for (size_t i = 0; i < THREADS; i++)
		directories[i] = make_dir(f->fs, ROOT, numbered(i));
	run_workers(f, move_directory);
	for (size_t i = 0; i < THREADS; i++) {
		uint64_t dir = directories[i];

		links += stat_of(f->fs, NOW, dir).nlink - 2;
		for (int depth = 0; depth < THREADS; depth++)
			dir = stat_of(f->fs, NOW, dir).parent;
		CHECK_EQ(dir, ROOT);
	}
	CHECK_EQ(links + stat_of(f->fs, NOW, ROOT).nlink - 2, THREADS);
}

static void write_then_open_a_reader(struct worker *worker, uint64_t round)
{
	uint64_t number = round * THREADS + worker->index, tid;
	uint64_t file = make_file(worker->fs, ROOT, numbered(number));
	struct reader reader;

	write_pattern(worker->fs, file, seed_of(number), 0, size_of(number));
	if (!rng_one_in(&worker->rng, 25))
		return;
	tid = sync_tid(worker->fs);
	reader = reader_open(worker->f->store, worker->f->options);
	CHECK_EQ(ino_of(reader.fs, tid, ROOT, numbered(number)), file);
	check_pattern(reader.fs, NOW, file, seed_of(number), 0, size_of(number));
	reader_close(reader);
}

FS_TEST_WITH(readers_open_while_the_writer_works, BUSY, .cache_size = SEGFS_CACHE_MIN)
{
	run_workers(f, write_then_open_a_reader);
	CHECK_EQ(info_of(f->fs).inodes, 1 + ROUNDS * THREADS);
}
