/* Who may follow whom: strangers, promotion, forks, and an old master that comes back. */
#include <stdio.h>

#include "segfs/mirror/frame.h"
#include "tests/support/feed.h"
#include "tests/unit/unit.h"

static const struct setup plain;

/* The greeting must be refused, and leave the volume as it was. */
static struct segfs_error refusal(struct segfs *source, struct fixture *f, bool discard, int rc)
{
	uint64_t tid = sync_tid(f->fs), writes = f->dev->counts.writes;
	struct feed feed;

	CHECK_EQ(feed_open(&feed, source, f->fs, discard), rc);
	feed_close(&feed);
	CHECK_EQ(sync_tid(f->fs), tid);
	CHECK_EQ(f->dev->counts.writes, writes);
	return feed.err;
}

static void check_refused_at(struct segfs *source, struct fixture *f, uint64_t fork)
{
	const struct segfs_error err = refusal(source, f, false, -EEXIST);
	char text[32];

	snprintf(text, sizeof(text), TID_FORMAT, fork);
	CHECK(strstr(err.message, text));
}

static uint64_t discard_and_catch_up(struct segfs *source, struct segfs *fs)
{
	struct feed feed;

	CHECK_OK(feed_open(&feed, source, fs, true));
	CHECK_OK(feed_drain(&feed));
	feed_close(&feed);
	return feed.bytes;
}

/* A slave that has all of a master with a megabyte in it. */
static struct fixture *heir_of(struct fixture *f)
{
	struct fixture *heir = slave_new(f->fs, plain);

	make_variety(f->fs, "one");
	write_pattern(f->fs, make_file(f->fs, ROOT, "big"), 1, 0, MIB);
	catch_up(f->fs, heir->fs);
	return heir;
}

static uint64_t promote(struct segfs *fs)
{
	uint64_t shown = tid_of(fs), fork;

	CHECK_OK(segfs_promote(fs, false, &fork, NULL));
	CHECK_EQ(fork, shown);
	make_variety(fs, "after promotion");
	return fork;
}

static void reopen_to_follow(struct fixture *f)
{
	f->options.following = true;
	fixture_remount(f);
}

FS_TEST(another_filesystem_is_never_overwritten)
{
	struct fixture *other = fixture_new(plain), *slave;

	fixture_close(other);
	other->world.seed = 2;
	fixture_format_rack(other, SEGFS_CODEC_LZ4);
	fixture_open(other);
	slave = heir_of(other);
	for (int discard = 0; discard < 2; discard++) {
		refusal(f->fs, other, discard, -EXDEV);
		refusal(f->fs, slave, discard, -EXDEV);
	}
	slave_free(slave);
	fixture_free(other);
}

FS_TEST(a_master_does_not_follow_its_slave)
{
	struct fixture *slave = heir_of(f);

	refusal(slave->fs, f, false, -EPERM);
	make_file(f->fs, ROOT, "still a master");
	slave_free(slave);
}

FS_TEST(an_old_master_rejoins_incrementally)
{
	struct fixture *heir = heir_of(f);

	promote(heir->fs);
	reopen_to_follow(f);
	CHECK_LE(catch_up(heir->fs, f->fs), 16 * KIB);
	CHECK(info_of(f->fs).slave);
	CHECK_LE(30, check_same(heir->fs, f->fs, 1));
	fixture_close(f);
	check_is_clean(f->store, f->options);
	slave_free(heir);
}

FS_TEST(a_fork_is_refused_until_it_is_discarded)
{
	struct fixture *heir = heir_of(f), *ahead = slave_new(f->fs, plain);
	uint64_t fork = promote(heir->fs), tid;

	write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, "big"), 2, 0, 200 * KIB);
	CHECK_OK(segfs_unlink(f->fs, ino_of(f->fs, NOW, ROOT, "one"), "file"));
	make_variety(f->fs, "astray");
	CHECK_OK(segfs_snapshot_create(f->fs, "astray", NOW, &tid));
	catch_up(f->fs, ahead->fs);
	reopen_to_follow(f);
	for (int i = 0; i < 2; i++) {
		struct fixture *forked = i ? ahead : f;

		check_refused_at(heir->fs, forked, fork);
		CHECK_LE(discard_and_catch_up(heir->fs, forked->fs), 16 * KIB);
		fixture_remount(forked);
		CHECK_LE(30, check_same(heir->fs, forked->fs, 1));
		fixture_close(forked);
		check_is_clean(forked->store, forked->options);
	}
	fixture_free(ahead);
	slave_free(heir);
}

FS_TEST_WITH(a_master_restored_from_an_old_copy_is_a_fork, .size = 16 * MIB)
{
	struct fixture *slave = heir_of(f);
	uint64_t fork = tid_of(f->fs);
	uint8_t *copy = check_alloc(f->store->size);

	fixture_close(f);
	memcpy(copy, f->store->bytes, f->store->size);
	fixture_open(f);
	make_file(f->fs, ROOT, "only on the slave");
	catch_up(f->fs, slave->fs);
	fixture_close(f);
	memcpy(f->store->bytes, copy, f->store->size);
	free(copy);
	fixture_open(f);
	make_variety(f->fs, "with the same TIDs");
	check_refused_at(f->fs, slave, fork);
	slave_free(slave);
}

FS_TEST(promotion_drops_an_unfinished_delta)
{
	struct fixture *heir = heir_of(f);
	uint64_t digest = digest_of(heir->fs, NOW), fork;
	struct feed feed;

	write_pattern(f->fs, ino_of(f->fs, NOW, ROOT, "big"), 2, 0, MIB);
	CHECK_OK(feed_open(&feed, f->fs, heir->fs, false));
	feed_until(&feed, 200 * KIB);
	CHECK_EQ(segfs_promote(heir->fs, false, &fork, NULL), -EBUSY);
	feed_close(&feed);
	CHECK_OK(segfs_promote(heir->fs, false, &fork, NULL));
	fixture_crash(heir);
	CHECK_EQ(digest_of(heir->fs, NOW), digest);
	CHECK_EQ(segfs_promote(heir->fs, false, &fork, NULL), -EALREADY);
	slave_free(heir);
}

FS_TEST(an_empty_slave_cannot_be_promoted)
{
	struct fixture *slave = slave_new(f->fs, plain);
	uint64_t fork;

	CHECK_EQ(segfs_promote(slave->fs, true, &fork, NULL), -ENODATA);
	fixture_free(slave);
}

/* Its new TIDs are ones that the slave has passed, so there is no delta to bring the news. */
FS_TEST_WITH(a_restored_master_tells_a_slave_that_is_ahead_when_it_forks, .size = 16 * MIB)
{
	struct fixture *slave = heir_of(f);
	uint8_t *copy = check_alloc(f->store->size);
	struct feed feed;

	memcpy(copy, f->store->bytes, f->store->size);
	make_variety(f->fs, "only on the slave");
	catch_up(f->fs, slave->fs);
	fixture_close(f);
	memcpy(f->store->bytes, copy, f->store->size);
	free(copy);
	fixture_open(f);
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	CHECK_OK(feed_drain(&feed));
	make_file(f->fs, ROOT, "only on the master");
	CHECK_LE(sync_tid(f->fs), tid_of(slave->fs));
	segfs_sender_wait(feed.sender, 600000);
	CHECK_EQ(feed_drain(&feed), -EEXIST);
	feed_close(&feed);
	slave_free(slave);
}

/* Makes `f` a slave of its heir that has yet to get a file without history again. */
static struct fixture *heir_to_refill_from(struct fixture *f, struct fixture **other)
{
	uint64_t file = make_file(f->fs, ROOT, "scratch");
	struct fixture *heir;
	struct feed feed;

	CHECK_OK(segfs_set_no_history(f->fs, file, true));
	write_pattern(f->fs, file, 1, 0, 64 * KIB);
	heir = heir_of(f);
	*other = slave_new(f->fs, plain);
	catch_up(f->fs, (*other)->fs);
	promote(heir->fs);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "scratch"));
	reopen_to_follow(f);
	CHECK_OK(feed_open(&feed, heir->fs, f->fs, true));
	feed_close(&feed);
	CHECK(info_of(f->fs).incomplete);
	return heir;
}

FS_TEST(a_slave_that_needs_a_refill_leaves_no_hole_in_its_own_slave)
{
	struct fixture *other, *heir = heir_to_refill_from(f, &other);
	struct fixture *fresh = slave_new(heir->fs, plain);
	struct segfs_sender *sender;

	CHECK_EQ(segfs_sender_new(f->fs, &sender, NULL), -EAGAIN);
	catch_up(heir->fs, f->fs);
	catch_up(f->fs, fresh->fs);
	check_same(heir->fs, fresh->fs, 1);
	slave_free(fresh);
	slave_free(other);
	slave_free(heir);
}

FS_TEST(a_forced_promotion_tells_slaves_what_is_missing)
{
	struct fixture *other, *heir = heir_to_refill_from(f, &other);
	uint64_t fork;

	CHECK_EQ(segfs_promote(f->fs, false, &fork, NULL), -EINPROGRESS);
	CHECK_OK(segfs_promote(f->fs, true, &fork, NULL));
	make_file(f->fs, ROOT, "after promotion");
	catch_up(f->fs, other->fs);
	CHECK_EQ(digest_of(f->fs, NOW), digest_of(other->fs, NOW));
	/* Like its master, it now wants a repair. */
	fixture_free(other);
	slave_free(heir);
}

FS_TEST(a_snapshot_of_an_unfinished_delta_may_be_pruned_on_the_source)
{
	struct fixture *slave = heir_of(f);
	struct segfs_snapshot snapshot;
	struct feed feed;
	uint64_t tid;

	make_variety(f->fs, "two");
	CHECK_OK(segfs_snapshot_create(f->fs, "brief", NOW, &tid));
	CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
	do
		CHECK_EQ(feed_step(&feed), 1);
	while (((const uint8_t *)feed.frame)[4] != FRAME_SNAPSHOTS);
	feed_close(&feed);
	CHECK_OK(segfs_snapshot_delete(f->fs, "brief"));
	make_variety(f->fs, "three");
	prune_and_repack(f->fs);
	catch_up(f->fs, slave->fs);
	CHECK_EQ(segfs_check_tid(slave->fs, tid, NULL), -ERANGE);
	CHECK_EQ(segfs_snapshot_find(slave->fs, "brief", &snapshot), -ENOENT);
	slave_free(slave);
}

FS_TEST(a_slave_that_a_delta_has_filled_can_be_promoted)
{
	for (uint64_t small = 0; small < 2; small++) {
		struct fixture *slave =
			slave_new(f->fs, (struct setup){.size = (16 + small * 10) * MIB});
		uint64_t fork, dir = make_dir(f->fs, ROOT, numbered(small));
		struct feed feed;

		catch_up(f->fs, slave->fs);
		for (uint64_t i = 0; i < (small ? 9000 : 1); i++)
			write_pattern(f->fs, make_file(f->fs, dir, numbered(i)), i + 1, 0,
			              small ? 1500 : 14 * MIB);
		CHECK_OK(feed_open(&feed, f->fs, slave->fs, false));
		CHECK_EQ(feed_drain(&feed), -ENOSPC);
		feed_close(&feed);
		CHECK_OK(segfs_promote(slave->fs, false, &fork, NULL));
		CHECK_EQ(digest_of(slave->fs, NOW), digest_of(f->fs, fork));
		slave_free(slave);
	}
}
