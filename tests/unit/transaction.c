/* Transactions of many calls. The simulators cut them short at random. */
#include <pthread.h>
#include <stdatomic.h>

#include "tests/support/atlas.h"
#include "tests/support/feed.h"
#include "tests/support/peer.h"
#include "tests/unit/unit.h"

static uint64_t file_with(struct segfs *fs, const char *name, uint64_t seed, uint64_t size)
{
	uint64_t ino = make_file(fs, ROOT, name);

	write_pattern(fs, ino, seed, 0, size);
	CHECK_OK(segfs_save(fs, ino));
	return ino;
}

static void prepare(struct segfs *fs)
{
	file_with(fs, "changed", 1, 2 * MIB);
	file_with(fs, "removed", 2, 300 * KIB);
	CHECK_OK(segfs_set_no_history(fs, file_with(fs, "fleeting", 3, 8 * KIB), true));
	write_pattern(fs, ino_of(fs, NOW, ROOT, "fleeting"), 4, 0, 8 * KIB);
}

static void change(struct segfs *fs)
{
	write_pattern(fs, ino_of(fs, NOW, ROOT, "changed"), 5, 0, 2 * MIB);
	write_pattern(fs, ino_of(fs, NOW, ROOT, "fleeting"), 6, 0, 8 * KIB);
	CHECK_OK(segfs_unlink(fs, ROOT, "removed"));
	file_with(fs, "added", 7, 3 * MIB);
}

static void check_state(struct segfs *fs, bool changed)
{
	check_pattern(fs, NOW, ino_of(fs, NOW, ROOT, "changed"), changed ? 5 : 1, 0, 2 * MIB);
	check_pattern(fs, NOW, ino_of(fs, NOW, ROOT, "fleeting"), changed ? 6 : 4, 0, 8 * KIB);
	CHECK(!ino_of(fs, NOW, ROOT, changed ? "removed" : "added"));
	if (changed)
		check_pattern(fs, NOW, ino_of(fs, NOW, ROOT, "added"), 7, 0, 3 * MIB);
	else
		check_pattern(fs, NOW, ino_of(fs, NOW, ROOT, "removed"), 2, 0, 300 * KIB);
}

/* Gives how many things the repair had to mend. */
static uint64_t check_rebuilt_state(struct fixture *f, bool changed)
{
	struct segfs_check_result result;

	if (f->fs)
		fixture_close(f);
	result = check_store(f->store, (struct segfs_check_options){.rebuild_index = true,
	                                                            .env = f->options.env});
	CHECK_EQ(result.remaining + result.findings[SEGFS_FINDING_LOST], 0);
	fixture_open(f);
	check_state(f->fs, changed);
	CHECK_EQ(info_of(f->fs).inodes, 4);
	return result.findings[SEGFS_FINDING_MENDED];
}

static void in_another_thread(void *(*run)(void *), void *argument)
{
	pthread_t thread;

	CHECK_EQ(pthread_create(&thread, NULL, run, argument), 0);
	CHECK_EQ(pthread_join(thread, NULL), 0);
}

static void *look_from_outside(void *fs)
{
	check_state(fs, false);
	CHECK_EQ(segfs_commit(fs, NULL), -EINVAL);
	CHECK_EQ(segfs_abort(fs), -EINVAL);
	return NULL;
}

FS_TEST(shows_whole_or_not_at_all)
{
	uint64_t before, tid, kept, next;
	struct reader reader;

	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	before = tid_of(f->fs);
	change(f->fs);
	check_state(f->fs, true);
	in_another_thread(look_from_outside, f->fs);
	CHECK_EQ(sync_tid(f->fs), before);
	reader = reader_open(f->store, f->options);
	check_state(reader.fs, false);
	reader_close(reader);
	CHECK_OK(segfs_commit(f->fs, &tid));
	CHECK_EQ(info_of(f->fs).durable_tid, before);
	check_rebuilt_state(f, true);
	segfs_nearest(f->fs, before + 1, &kept, &next);
	CHECK_EQ(kept, before);
	CHECK_EQ(next, tid);
	CHECK(ino_of(f->fs, before, ROOT, "removed") && !ino_of(f->fs, before, ROOT, "added"));
	CHECK(!ino_of(f->fs, tid, ROOT, "removed") && ino_of(f->fs, tid, ROOT, "added"));
}

FS_TEST(an_abort_leaves_no_trace)
{
	struct segfs_cursor cursor = {0};
	struct segfs_change difference;
	struct segfs_info before;

	prepare(f->fs);
	before = info_of(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	CHECK_OK(segfs_abort(f->fs));
	check_state(f->fs, false);
	CHECK_EQ(segfs_next_change(f->fs, before.tid, tid_of(f->fs), &cursor, &difference),
	         -ENOENT);
	CHECK_LE(before.free_bytes, info_of(f->fs).free_bytes + 3 * MIB);
	check_rebuilt_state(f, false);
}

/* The commit that revived a record must not outlast the one that then deletes it. */
FS_TEST(what_came_back_can_be_deleted_for_good)
{
	struct segfs_repack_result repacked;
	struct segfs_prune_result pruned;

	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	CHECK_OK(segfs_abort(f->fs));
	change(f->fs);
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0}, &repacked));
	check_rebuilt_state(f, true);
}

TEST(closing_dying_and_repairing_abort)
{
	for (int way = 0; way < 3; way++) {
		struct fixture *f = fixture_new((struct setup){0});

		prepare(f->fs);
		CHECK_OK(segfs_begin(f->fs));
		change(f->fs);
		CHECK_OK(segfs_checkpoint(f->fs));
		if (way)
			fixture_kill(f);
		else
			fixture_close(f);
		check_is_clean(f->store, f->options);
		if (way < 2) {
			fixture_open(f);
			check_state(f->fs, false);
		}
		check_rebuilt_state(f, false);
		change(f->fs);
		fixture_free(f);
	}
}

FS_TEST(refuses_what_it_could_not_undo)
{
	struct segfs_purge_result purged;
	struct segfs_config config;
	uint64_t tid;

	CHECK_OK(segfs_snapshot_create(f->fs, "first", NOW, &tid));
	segfs_config_get(f->fs, &config);
	CHECK_EQ(segfs_commit(f->fs, NULL), -EINVAL);
	CHECK_OK(segfs_begin(f->fs));
	make_file(f->fs, ROOT, "f");
	CHECK_EQ(segfs_begin(f->fs), -EDEADLK);
	CHECK_EQ(segfs_rollback(f->fs, tid, &tid), -EDEADLK);
	CHECK_EQ(segfs_purge(f->fs, NULL, 0, NULL, &purged), -EDEADLK);
	CHECK_EQ(segfs_config_set(f->fs, &config), -EDEADLK);
	CHECK_EQ(segfs_snapshot_create(f->fs, "second", NOW, &tid), -EDEADLK);
	CHECK_EQ(segfs_snapshot_delete(f->fs, "first"), -EDEADLK);
	CHECK_OK(segfs_commit(f->fs, NULL));
	CHECK(ino_of(f->fs, NOW, ROOT, "f"));
}

/* Makes files of this size, or with 0 empty ones, until there is no more room. */
static uint64_t fill(struct segfs *fs, uint64_t from, size_t size)
{
	static uint8_t bytes[64 * KIB];
	ssize_t rc = 0;

	pattern_fill(1, 0, bytes, size);
	while (rc >= 0) {
		struct segfs_stat st;

		rc = segfs_create(fs, ROOT, numbered(from), &(struct segfs_new){.mode = S_IFREG}, 0,
		                  &st);
		from += !rc;
		if (!rc && size)
			rc = segfs_write(fs, st.ino, bytes, size, 0, 0);
	}
	CHECK_EQ(rc, -ENOSPC);
	return from;
}

TEST(one_that_fills_the_volume_can_be_aborted)
{
	const size_t sizes[] = {0, 3000, 64 * KIB};

	for (size_t i = 0; i < COUNT(sizes); i++) {
		struct fixture *f = fixture_new((struct setup){.size = 20 * MIB});
		uint64_t made;

		prepare(f->fs);
		CHECK_OK(segfs_begin(f->fs));
		made = fill(f->fs, 0, sizes[i]);
		CHECK_LE(50, made);
		CHECK_OK(segfs_abort(f->fs));
		check_rebuilt_state(f, false);
		CHECK_LE(made - made / 8, fill(f->fs, 0, sizes[i]));
		fixture_free(f);
	}
}

FS_TEST_WITH(so_can_one_that_deletes_on_a_full_volume, .size = 20 * MIB)
{
	uint64_t spare = file_with(f->fs, "spare", 1, 3 * MIB), made = fill(f->fs, 0, 300), i = 0;
	int rc;

	CHECK(made > 100);
	set_size(f->fs, spare, 0);
	CHECK_OK(segfs_begin(f->fs));
	while (!(rc = segfs_unlink(f->fs, ROOT, numbered(i * 1000003 % made))))
		i++;
	CHECK_EQ(rc, -ENOSPC);
	CHECK_LE(100, i);
	CHECK_OK(segfs_abort(f->fs));
	CHECK_EQ(stat_of(f->fs, NOW, ROOT).size, made + 1);
	fixture_remount(f);
	check_is_clean(f->store, f->options);
}

struct bank {
	struct segfs *fs;
	uint64_t accounts[2];
	atomic_int tellers;
};

static int64_t balance(struct bank *bank, uint64_t at, int n)
{
	int64_t amount = 0;

	CHECK_LE(0, segfs_read(bank->fs, at, bank->accounts[n], &amount, sizeof(amount), 0));
	return amount;
}

static void add(struct bank *bank, int n, int64_t more)
{
	int64_t amount = balance(bank, NOW, n) + more;

	CHECK_EQ(segfs_write(bank->fs, bank->accounts[n], &amount, sizeof(amount), 0, 0),
	         sizeof(amount));
}

static void *transfer(void *argument)
{
	struct bank *bank = argument;

	for (int i = 0; i < 100; i++) {
		CHECK_OK(segfs_begin(bank->fs));
		add(bank, 0, 1);
		add(bank, 1, -1);
		CHECK_OK(i % 10 ? segfs_commit(bank->fs, NULL) : segfs_abort(bank->fs));
	}
	bank->tellers--;
	return NULL;
}

static void *meddle(void *argument)
{
	struct bank *bank = argument;
	struct segfs_repack_result repacked;
	struct segfs_prune_result pruned;
	struct segfs_purge_result purged;

	for (uint64_t i = 0; bank->tellers && i < 30; i++) {
		file_with(bank->fs, numbered(i), i + 1, 20 * KIB);
		CHECK_OK(
			segfs_prune(bank->fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
		if (i % 8 == 0)
			CHECK_OK(segfs_purge(bank->fs, NULL, 0, NULL, &purged));
		CHECK_OK(segfs_repack(bank->fs, &(struct segfs_repack_options){0}, &repacked));
		check_pattern(bank->fs, NOW, ino_of(bank->fs, NOW, ROOT, numbered(i)), i + 1, 0,
		              20 * KIB);
	}
	return NULL;
}

FS_TEST_WITH(threads_take_turns, .background = true)
{
	struct bank bank = {f->fs, {make_file(f->fs, ROOT, "a"), make_file(f->fs, ROOT, "b")}, 2};
	pthread_t threads[3];

	for (size_t i = 0; i < COUNT(threads); i++)
		CHECK_EQ(pthread_create(&threads[i], NULL, i ? transfer : meddle, &bank), 0);
	while (bank.tellers) {
		uint64_t tid = tid_of(f->fs);

		if (segfs_pin(f->fs, tid))
			continue;
		CHECK_EQ(balance(&bank, tid, 0), -balance(&bank, tid, 1));
		segfs_unpin(f->fs, tid);
	}
	for (size_t i = 0; i < COUNT(threads); i++)
		CHECK_EQ(pthread_join(threads[i], NULL), 0);
	fixture_remount(f);
	bank.fs = f->fs;
	CHECK_EQ(balance(&bank, NOW, 0), 180);
	CHECK_EQ(balance(&bank, NOW, 1), -180);
	check_is_clean(f->store, f->options);
}

/* Zeroes every copy of what ended the transaction: its records, and the commit that lists them. */
FS_TEST(a_repair_does_not_undo_one_whose_end_is_lost)
{
	struct segfs_check_result result;
	struct atlas atlas;
	uint64_t tid, synced;

	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	sync_tid(f->fs);
	CHECK_OK(segfs_commit(f->fs, &tid));
	synced = sync_tid(f->fs);
	file_with(f->fs, "later", 8, 8 * KIB);
	CHECK_OK(segfs_settle(f->fs));
	fixture_kill(f);
	atlas = atlas_of(f->store);
	for (int kind = SITE_RECORD; kind <= SITE_COMMIT; kind++) {
		for (size_t i = 0; i < atlas.sites[kind].count; i++) {
			const struct site *site = &atlas.sites[kind].at[i];

			if (tid <= site->record.create && site->record.create <= synced)
				memset(f->store->bytes + site->offset, 0, site->length);
		}
	}
	atlas_free(&atlas);
	result = check_store(f->store,
	                     (struct segfs_check_options){.repair = true, .env = f->options.env});
	CHECK_LE(1, result.findings[SEGFS_FINDING_LOST]);
	fixture_open(f);
	check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "later"), 8, 0, 8 * KIB);
	CHECK(ino_of(f->fs, NOW, ROOT, "added"));
}

static void repack_all(struct segfs *fs)
{
	struct segfs_repack_result repacked;

	CHECK_OK(segfs_repack(fs, &(struct segfs_repack_options){.all = true}, &repacked));
}

/* The device has no place for a context. */
static struct fixture *watched;

static int rebuild_a_copy(struct segfs_device *dev)
{
	struct fixture *copy = copy_of(watched);

	((struct memdev *)dev)->counts.flushes++;
	/* The mount in between ends the abort, and after that all commits are believed. */
	CHECK_EQ(check_rebuilt_state(copy, false), 0);
	CHECK_EQ(check_rebuilt_state(copy, false), 0);
	fixture_free(copy);
	return 0;
}

static void abort_and_rebuild_at_each_flush(struct fixture *f)
{
	int (*flush)(struct segfs_device * dev) = f->dev->device.flush;

	watched = f;
	memdev_reset_counts(f->dev);
	f->dev->device.flush = rebuild_a_copy;
	CHECK_OK(segfs_abort(f->fs));
	f->dev->device.flush = flush;
	CHECK_LE(5, f->dev->counts.flushes);
}

/* A packed commit tells of the deletions too, and can come after the one that takes them back. */
FS_TEST_WITH(an_index_can_be_rebuilt_at_any_point_of_an_abort, .size = 24 * MIB)
{
	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	repack_all(f->fs);
	abort_and_rebuild_at_each_flush(f);
}

FS_TEST_WITH(also_if_that_commit_is_in_a_segment_from_before, .size = 24 * MIB)
{
	struct segfs_repack_result repacked;

	prepare(f->fs);
	repack_all(f->fs);
	/* Among garbage, so that its segment is a victim, and the log has moved on. */
	CHECK_OK(segfs_setattr(f->fs, ino_of(f->fs, NOW, ROOT, "removed"), SEGFS_SET_UID,
	                       &(struct segfs_stat){.uid = 1}, NULL));
	for (int i = 0; i < 200; i++)
		write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, "fleeting"), 4, 0, 8 * KIB);
	CHECK_OK(segfs_begin(f->fs));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "removed"));
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0}, &repacked));
	CHECK_LE(1, repacked.records_copied);
	CHECK_EQ(repacked.segments_filled, 0);
	abort_and_rebuild_at_each_flush(f);
}

TEST(a_repair_that_undoes_one_can_be_run_again)
{
	struct fixture *f = fixture_new((struct setup){0});

	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	repack_all(f->fs);
	fixture_kill(f);
	check_store(f->store,
	            (struct segfs_check_options){.rebuild_index = true, .env = f->options.env});
	check_rebuilt_state(f, false);
	fixture_free(f);
}

/* Both copies of a record. Its segment cannot be repacked then, but the index has a third. */
static void damage_record(struct fixture *f, uint64_t ino, enum record_type type)
{
	struct atlas atlas = atlas_of(f->store);
	const struct site site = atlas_find(&atlas, SITE_RECORD, ino, type);

	memset(f->store->bytes + site.offset, 0, site.length);
	memset(f->store->bytes + site.copy, 0, 8);
	atlas_free(&atlas);
}

/* Damage keeps one of the abort's segments, while those before and after it are repacked. */
TEST(what_an_abort_could_not_repack_does_not_mislead_a_repair)
{
	for (int changed = 0; changed < 2; changed++) {
		struct fixture *f = fixture_new((struct setup){0});
		uint64_t removed, bystander;

		prepare(f->fs);
		removed = ino_of(f->fs, NOW, ROOT, "removed");
		bystander = make_file(f->fs, ROOT, "bystander");
		CHECK_OK(segfs_begin(f->fs));
		if (changed)
			CHECK_OK(segfs_unlink(f->fs, ROOT, "removed"));
		else
			change(f->fs);
		CHECK_OK(segfs_checkpoint(f->fs));
		damage_record(f, bystander, RECORD_INODE);
		CHECK_OK(segfs_abort(f->fs));
		CHECK_LE(1, f->world.reports);
		check_pattern(f->fs, NOW, removed, 2, 0, 300 * KIB);
		CHECK_OK(segfs_unlink(f->fs, ROOT, "bystander"));
		if (changed) {
			file_with(f->fs, "added", 7, 3 * MIB);
			CHECK_OK(segfs_unlink(f->fs, ROOT, "added"));
			change(f->fs);
			repack_all(f->fs);
		}
		check_rebuilt_state(f, changed);
		fixture_free(f);
	}
}

/* The copy is a backup of the master, made while the transaction was open. */
FS_TEST(a_slave_that_has_it_does_not_follow_a_copy_that_undid_it)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){0}), *copy;
	struct feed feed;

	prepare(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "removed"));
	catch_up(f->fs, slave->fs);
	copy = copy_of(f);
	CHECK_OK(segfs_commit(f->fs, NULL));
	catch_up(f->fs, slave->fs);
	fixture_open(copy);
	make_file(copy->fs, ROOT, "later");
	CHECK_EQ(feed_open(&feed, copy->fs, slave->fs, false), -EEXIST);
	feed_close(&feed);
	CHECK_OK(feed_open(&feed, copy->fs, slave->fs, true));
	CHECK_OK(feed_drain(&feed));
	feed_close(&feed);
	check_same(copy->fs, slave->fs, 1000000);
	fixture_free(copy);
	slave_free(slave);
}

FS_TEST(none_begins_on_a_master_that_may_become_a_slave)
{
	struct segfs_receiver *receiver;

	CHECK_OK(segfs_receiver_new(f->fs, &(struct segfs_receiver_options){0}, &receiver, NULL));
	CHECK_EQ(segfs_begin(f->fs), -EROFS);
	segfs_receiver_free(receiver);
	CHECK_OK(segfs_begin(f->fs));
	CHECK_EQ(segfs_receiver_new(f->fs, &(struct segfs_receiver_options){0}, &receiver, NULL),
	         -EROFS);
}

/* At each whole hour one is open, so that hour's state is the one before it. */
FS_TEST(retention_keeps_the_hours_that_fall_within_one)
{
	const uint64_t hour = 3600 * SECOND, start = f->world.now / hour * hour + hour;
	uint64_t file = make_file(f->fs, ROOT, "file"), kept, next;
	struct segfs_prune_result pruned;

	for (uint64_t i = 0; i < 40; i++) {
		f->world.now = start + i * hour - 2 * SECOND;
		set_size(f->fs, file, 1000);
		set_size(f->fs, file, i);
		CHECK_OK(segfs_begin(f->fs));
		set_size(f->fs, file, 2000);
		f->world.now += 4 * SECOND;
		CHECK_OK(segfs_commit(f->fs, NULL));
		CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.by_retention = true},
		                     &pruned));
	}
	CHECK_LE(1, pruned.records);
	for (uint64_t i = 0; i < 40; i++) {
		segfs_nearest(f->fs, start + i * hour, &kept, &next);
		CHECK_LE(start + i * hour - 2 * SECOND, kept);
		CHECK_EQ(stat_of(f->fs, kept, file).size, i);
	}
}

/* The damage is to a record from long before, which its commit repeats. */
FS_TEST(a_repair_undoes_one_whose_end_cannot_have_been_lost)
{
	struct atlas atlas;
	struct site site;
	uint64_t ino;

	prepare(f->fs);
	ino = ino_of(f->fs, NOW, ROOT, "changed");
	repack_all(f->fs);
	CHECK_OK(segfs_begin(f->fs));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "removed"));
	CHECK_OK(segfs_checkpoint(f->fs));
	fixture_kill(f);
	atlas = atlas_of(f->store);
	site = atlas_find(&atlas, SITE_RECORD, ino, RECORD_SAVE);
	atlas_free(&atlas);
	memset(f->store->bytes + site.offset, 0, site.length);
	destroy_indexes(f->store);
	check_store(f->store, (struct segfs_check_options){.repair = true, .env = f->options.env});
	fixture_open(f);
	CHECK(ino_of(f->fs, NOW, ROOT, "removed"));
}

static uint64_t reads_left;
static int (*plain_read)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);

static int commit_meanwhile(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	if (reads_left && !--reads_left) {
		CHECK_OK(segfs_mkdir(watched->fs, "second", 0755));
		CHECK_OK(segfs_commit(watched->fs, NULL));
		CHECK_OK(segfs_checkpoint(watched->fs));
	}
	return plain_read(dev, buf, len, offset);
}

TEST(a_reader_without_the_index_sees_no_part_of_one_that_ends_as_it_opens)
{
	for (uint64_t reads = 1; !reads_left; reads++) {
		struct fixture *f = watched = fixture_new((struct setup){.size = 16 * MIB});
		struct segfs_options options = f->options;
		struct reader reader = {.dev = memdev_open(f->store)};

		options.read_only = options.no_index = true;
		CHECK_OK(segfs_begin(f->fs));
		CHECK_OK(segfs_mkdir(f->fs, "first", 0755));
		sync_tid(f->fs);
		reads_left = reads;
		plain_read = reader.dev->device.read;
		reader.dev->device.read = commit_meanwhile;
		CHECK_OK(segfs_open(&reader.dev->device, &options, &reader.fs, NULL));
		reader.dev->device.read = plain_read;
		CHECK_EQ(!ino_of(reader.fs, NOW, ROOT, "first"),
		         !ino_of(reader.fs, NOW, ROOT, "second"));
		reader_close(reader);
		fixture_free(f);
	}
}

static void *drain_and_close(void *feed)
{
	CHECK_OK(feed_drain(feed));
	feed_close(feed);
	return NULL;
}

FS_TEST(a_sender_does_not_wait_for_one)
{
	struct fixture *slave = slave_new(f->fs, (struct setup){0});
	struct feed feed;

	/* While that sender is there, what keeps no history is left for later to erase. */
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	prepare(f->fs);
	write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, "fleeting"), 4, 0, 8 * KIB);
	CHECK_OK(segfs_begin(f->fs));
	change(f->fs);
	sync_tid(f->fs);
	in_another_thread(drain_and_close, &feed);
	check_state(slave->fs, false);
	CHECK_OK(segfs_commit(f->fs, NULL));
	catch_up(f->fs, slave->fs);
	check_state(slave->fs, true);
	slave_free(slave);
}
