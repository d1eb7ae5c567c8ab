/* A repair that loses records, on either side of a stream. */
#include "tests/support/atlas.h"
#include "tests/support/feed.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#define SMALL (16 * MIB)
#define SIZE (8 * KIB)

struct pair {
	struct fixture *slave;
	uint64_t changed, resting, before;
};

/* The slave's last delta but one overwrites a file, long before the TID that it ends at. */
static struct pair overwrite_and_follow(struct fixture *f)
{
	struct pair pair = {.slave = slave_new(f->fs, (struct setup){.size = SMALL}),
	                    .changed = make_file(f->fs, ROOT, "changed"),
	                    .resting = make_file(f->fs, ROOT, "resting")};

	write_pattern(f->fs, pair.changed, 1, 0, 2 * SIZE);
	write_pattern(f->fs, pair.resting, 2, 0, SIZE);
	CHECK_OK(segfs_save(f->fs, pair.changed));
	CHECK_OK(segfs_save(f->fs, pair.resting));
	pair.before = sync_tid(f->fs);
	catch_up(f->fs, pair.slave->fs);
	sync_tid(pair.slave->fs);
	write_pattern(f->fs, pair.changed, 3, 0, SIZE);
	CHECK_OK(segfs_save(f->fs, pair.changed));
	make_dir(f->fs, ROOT, "later");
	catch_up(f->fs, pair.slave->fs);
	sync_tid(pair.slave->fs);
	make_dir(f->fs, ROOT, "last");
	catch_up(f->fs, pair.slave->fs);
	return pair;
}

/* Leaves no copy of the record of the file's newest extent, and repairs the volume. */
static void lose_extent(struct fixture *f, uint64_t file)
{
	struct atlas atlas;
	struct site extent;

	fixture_close(f);
	atlas = atlas_of(f->store);
	extent = atlas_find(&atlas, SITE_RECORD, file, RECORD_EXTENT);
	memset(f->store->bytes + extent.offset, 0, extent.length);
	for (size_t i = 0; i < atlas.sites[SITE_COMMIT].count; i++) {
		const struct site *commit = &atlas.sites[SITE_COMMIT].at[i];

		if (commit->record.serial == extent.record.serial &&
		    commit->record.index > extent.record.index) {
			memset(f->store->bytes + commit->offset, 0, commit->length);
			break;
		}
	}
	atlas_free(&atlas);
	destroy_indexes(f->store);
	CHECK_LE(1, findings_of_rebuild(f)->result.findings[SEGFS_FINDING_LOST]);
	fixture_open(f);
}

static int follow(struct segfs *source, struct segfs *slave, bool discard)
{
	struct feed feed;
	int rc = feed_open(&feed, source, slave, discard);

	if (!rc)
		rc = feed_drain(&feed);
	feed_close(&feed);
	return rc;
}

static int read_first_byte(struct segfs *fs, uint64_t file)
{
	char byte;

	return (int)segfs_read(fs, NOW, file, &byte, 1, 0);
}

FS_TEST_WITH(a_slave_shows_no_older_bytes_and_fetches_the_rest_again, .size = SMALL)
{
	struct pair pair = overwrite_and_follow(f);

	lose_extent(pair.slave, pair.changed);
	CHECK_EQ(read_first_byte(pair.slave->fs, pair.changed), -EIO);
	check_pattern(pair.slave->fs, NOW, pair.resting, 2, 0, SIZE);
	CHECK_EQ(follow(f->fs, pair.slave->fs, false), -EEXIST);
	CHECK_OK(follow(f->fs, pair.slave->fs, true));
	check_pattern(pair.slave->fs, NOW, pair.changed, 3, 0, SIZE);
	check_pattern(pair.slave->fs, pair.before, pair.changed, 1, 0, 2 * SIZE);
	check_same(f->fs, pair.slave->fs, 1);
	slave_free(pair.slave);
}

FS_TEST_WITH(nor_does_one_that_has_been_promoted_since, .size = SMALL)
{
	struct pair pair = overwrite_and_follow(f);
	uint64_t fork;

	CHECK_OK(segfs_promote(pair.slave->fs, false, &fork, NULL));
	pair.slave->options.following = false;
	lose_extent(pair.slave, pair.changed);
	CHECK_EQ(read_first_byte(pair.slave->fs, pair.changed), -EIO);
	check_pattern(pair.slave->fs, NOW, pair.resting, 2, 0, SIZE);
	fixture_free(pair.slave);
}

FS_TEST_WITH(a_slave_keeps_what_its_master_has_lost, .size = SMALL)
{
	struct pair pair = overwrite_and_follow(f);
	uint64_t fork;

	lose_extent(f, pair.changed);
	CHECK_EQ(follow(f->fs, pair.slave->fs, false), -EEXIST);
	check_pattern(pair.slave->fs, NOW, pair.changed, 3, 0, SIZE);
	CHECK_OK(segfs_promote(pair.slave->fs, false, &fork, NULL));
	CHECK_OK(follow(pair.slave->fs, f->fs, true));
	check_pattern(f->fs, NOW, pair.changed, 3, 0, SIZE);
	check_same(pair.slave->fs, f->fs, 1);
	slave_free(pair.slave);
}
