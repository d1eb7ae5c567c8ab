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
