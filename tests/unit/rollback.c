/* The engine's rollback. The model test and the crash simulator try it at random. */
#include "tests/unit/unit.h"

#define FILES 50
#define FILE_SIZE (20 * KIB)

FS_TEST(keeps_later_history_and_snapshots)
{
	uint64_t file = make_file(f->fs, ROOT, "old"), then, later, tid;
	struct segfs_snapshot snapshot;

	write_pattern(f->fs, file, 1, 0, MIB);
	then = tid_of(f->fs);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "old"));
	make_file(f->fs, ROOT, "new");
	CHECK_OK(segfs_snapshot_create(f->fs, "later", NOW, &later));
	CHECK_EQ(segfs_rollback(f->fs, tid_of(f->fs) + 1, &tid), -ERANGE);
	CHECK_OK(segfs_rollback(f->fs, then, &tid));
	fixture_remount(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "old"), file);
	check_pattern(f->fs, NOW, file, 1, 0, MIB);
	CHECK(!ino_of(f->fs, tid, ROOT, "new") && ino_of(f->fs, tid - 1, ROOT, "new"));
	CHECK_OK(segfs_snapshot_find(f->fs, "later", &snapshot));
	CHECK_EQ(snapshot.tid, later);
}

FS_TEST(without_space_changes_nothing)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), then, before, tid;

	write_pattern(f->fs, file, 1, 0, 36 * MIB);
	CHECK_OK(segfs_snapshot_create(f->fs, "large", NOW, &then));
	set_size(f->fs, file, 0);
	before = sync_tid(f->fs);
	CHECK_EQ(segfs_rollback(f->fs, then, &tid), -ENOSPC);
	CHECK_EQ(sync_tid(f->fs), before);
	CHECK_EQ(stat_of(f->fs, NOW, file).size, 0);
	make_file(f->fs, ROOT, "still writable");
}

FS_TEST_WITH(costs_what_changed, .size = 256 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "large"), then, tid;

	write_pattern(f->fs, file, 1, 0, 32 * MIB);
	for (uint64_t i = 0; i < 30000; i++)
		make_file(f->fs, ROOT, numbered(i));
	then = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 4 * MIB, 128 * KIB);
	CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(777)));
	fixture_remount(f);
	memdev_reset_counts(f->dev);
	CHECK_OK(segfs_rollback(f->fs, then, &tid));
	sync_tid(f->fs);
	CHECK_LE(f->dev->counts.reads, 100);
	CHECK_LE(f->dev->counts.written_bytes, 256 * KIB);
	check_pattern(f->fs, NOW, file, 1, 4 * MIB, 128 * KIB);
}

struct race {
	struct segfs *fs;
	uint64_t files[FILES];
	atomic_bool done;
};

/* At any one TID, all files are of one generation. */
static void *read_whole_states(void *context)
{
	struct race *race = context;

	while (!race->done) {
		uint64_t at = tid_of(race->fs);
		uint64_t size = stat_of(race->fs, at, race->files[0]).size;

		for (size_t i = 0; i < FILES; i++) {
			CHECK_EQ(stat_of(race->fs, at, race->files[i]).size, size);
			check_pattern(race->fs, at, race->files[i], size / FILE_SIZE, 0, size);
		}
	}
	return NULL;
}

static void *make_names(void *context)
{
	struct race *race = context;

	for (uint64_t i = FILES; !race->done && i < 5000; i++)
		make_file(race->fs, ROOT, numbered(i));
	return NULL;
}

FS_TEST_WITH(is_atomic_beside_readers_and_writers, .size = 256 * MIB, .background = true)
{
	struct race race = {.fs = f->fs};
	pthread_t reader, writer;
	uint64_t states[2], tid;

	for (size_t i = 0; i < FILES; i++)
		race.files[i] = make_file(f->fs, ROOT, numbered(i));
	for (uint64_t seed = 1; seed <= 2; seed++) {
		for (size_t i = 0; i < FILES; i++)
			write_pattern(f->fs, race.files[i], seed, 0, seed * FILE_SIZE);
		states[seed - 1] = tid_of(f->fs);
	}
	CHECK_OK(pthread_create(&reader, NULL, read_whole_states, &race));
	CHECK_OK(pthread_create(&writer, NULL, make_names, &race));
	for (size_t i = 0; i < 20; i++) {
		CHECK_OK(segfs_rollback(f->fs, states[i % 2], &tid));
		CHECK_EQ(stat_of(f->fs, NOW, race.files[1]).size, (i % 2 + 1) * FILE_SIZE);
	}
	race.done = true;
	CHECK_OK(pthread_join(reader, NULL));
	CHECK_OK(pthread_join(writer, NULL));
	fixture_close(f);
	check_is_clean(f->store, f->options);
}

/* A device that takes so many writes, and then no more. */
struct failing {
	struct segfs_device device;
	struct memdev *inner;
	int writes_left;
};

static int failing_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	struct segfs_device *inner = &((struct failing *)dev)->inner->device;

	return inner->read(inner, buf, len, offset);
}

static int failing_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                         uint64_t offset)
{
	struct failing *failing = (struct failing *)dev;

	return failing->writes_left-- > 0
	               ? failing->inner->device.write(&failing->inner->device, iov, count, offset)
	               : -EIO;
}

static int failing_flush(struct segfs_device *dev)
{
	(void)dev;
	return 0;
}

/* Which of the two states all the files are in: 1 or 2. */
static uint64_t state_of(struct segfs *fs)
{
	uint64_t seed = ino_of(fs, NOW, ROOT, "late") ? 2 : 1;

	for (uint64_t i = 0; i < 4; i++)
		check_pattern(fs, NOW, ino_of(fs, NOW, ROOT, numbered(i)), seed, 0, MIB);
	return seed;
}

TEST(is_all_or_nothing_wherever_it_is_cut)
{
	unsigned unfinished = 0;

	for (int writes = 3, rc = -EIO; rc; writes++) {
		struct fixture *f = fixture_new((struct setup){.size = 32 * MIB});
		struct failing dev = {{.size = f->store->size,
		                       .read = failing_read,
		                       .write = failing_write,
		                       .flush = failing_flush},
		                      memdev_open(f->store),
		                      writes};
		uint64_t then, tid, pending, seen;
		struct reader reader;
		struct segfs *fs;

		for (uint64_t i = 0; i < 4; i++)
			write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), 1, 0, MIB);
		then = tid_of(f->fs);
		for (uint64_t i = 0; i < 4; i++)
			write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, numbered(i)), 2, 0, MIB);
		make_file(f->fs, ROOT, "late");
		fixture_close(f);
		CHECK_OK(segfs_open(&dev.device, &f->options, &fs, NULL));
		rc = segfs_rollback(fs, then, &tid);
		rc |= segfs_close(fs, NULL);
		memdev_close(dev.inner);

		reader = reader_open(f->store, f->options);
		seen = state_of(reader.fs);
		pending = info_of(reader.fs).pending_tid;
		reader_close(reader);
		CHECK((!pending || seen == 2) && (rc || seen == 1));
		unfinished += pending != 0;
		fixture_open(f);
		CHECK_EQ(state_of(f->fs), pending ? 1 : seen);
		fixture_close(f);
		check_is_clean(f->store, f->options);
		fixture_free(f);
	}
	CHECK_LE(10, unfinished);
}

FS_TEST_WITH(gives_up_no_history_for_room, .size = 64 * MIB, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), oldest = tid_of(f->fs), then, now, tid;

	write_pattern(f->fs, file, 1, 0, 20 * MIB);
	then = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 0, 20 * MIB);
	now = tid_of(f->fs);
	CHECK_EQ(segfs_rollback(f->fs, then, &tid), -ENOSPC);
	CHECK_EQ(tid_of(f->fs), now);
	CHECK_OK(segfs_check_tid(f->fs, oldest, NULL));
}

FS_TEST_WITH(but_for_what_is_older_than_its_target, .size = 64 * MIB, .codec = SEGFS_CODEC_NONE)
{
	uint64_t file = make_file(f->fs, ROOT, "file"), tids[30], tid;

	for (uint64_t i = 0; i < COUNT(tids); i++) {
		write_pattern(f->fs, file, i + 1, 0, 6 * MIB);
		tids[i] = tid_of(f->fs);
	}
	while (info_of(f->fs).free_bytes > 2 * MIB)
		write_pattern(f->fs, file, 99, 0, MIB);
	CHECK_OK(segfs_rollback(f->fs, tids[28], &tid));
	check_pattern(f->fs, NOW, file, 29, 0, 6 * MIB);
	check_pattern(f->fs, tids[29], file, 30, 0, 6 * MIB);
}
