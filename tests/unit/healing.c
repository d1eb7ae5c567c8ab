/* Healing from a replica: one kind of damage at a time. */
#include "tests/sim/power.h"
#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/support/peer.h"
#include "tests/unit/unit.h"

#include "segfs/heal/wire.h"

#define SMALL (16 * MIB)
#define TEXT (PATTERN_COMPRESSIBLE | 5)
#define WINDOW (128 * KIB)

static void check_clean(struct fixture *f)
{
	check_is_clean(f->store, f->options);
}

static struct site newest(struct fixture *f, enum site_kind kind, uint64_t object,
                          enum record_type type)
{
	struct atlas atlas = atlas_of(f->store);
	struct site site = atlas_find(&atlas, kind, object, type);

	atlas_free(&atlas);
	return site;
}

static struct site largest_extent(struct fixture *f, uint64_t file)
{
	struct atlas atlas = atlas_of(f->store);
	struct site found = {0};

	for (size_t i = 0; i < atlas.sites[SITE_CONTENTS].count; i++)
		if (atlas.sites[SITE_CONTENTS].at[i].record.object == file &&
		    atlas.sites[SITE_CONTENTS].at[i].record.span > found.record.span)
			found = atlas.sites[SITE_CONTENTS].at[i];
	atlas_free(&atlas);
	CHECK(found.length);
	return found;
}

static void wipe(struct fixture *f, struct site site)
{
	memset(f->store->bytes + site.offset, 0, site.length);
}

static void wipe_segment_of(struct fixture *f, struct site site)
{
	memset(f->store->bytes + round_down(site.offset, f->store->segment_size), 0,
	       f->store->segment_size);
}

static void check_refused(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset)
{
	char byte;

	CHECK_EQ(segfs_read(fs, at, ino, &byte, 1, offset), -EIO);
}

static uint64_t saved_file(struct fixture *f, const char *name, uint64_t seed, uint64_t size)
{
	uint64_t file = make_file(f->fs, ROOT, name);

	write_pattern(f->fs, file, seed, 0, size);
	CHECK_OK(segfs_save(f->fs, file));
	f->world.now += SECOND;
	return file;
}

static void repack(struct fixture *f, struct segfs_repack_options options)
{
	options.all = true;
	CHECK_OK(segfs_repack(f->fs, &options, &(struct segfs_repack_result){0}));
}

static void prune_and_repack(struct fixture *f)
{
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}));
	repack(f, (struct segfs_repack_options){0});
}

static void purge(struct fixture *f, uint64_t ino)
{
	CHECK_OK(segfs_purge(f->fs, &(struct segfs_link){.ino = ino, .span.until = NOW}, 1, NULL,
	                     &(struct segfs_purge_result){0}));
}

static bool has_bytes(const struct fixture *f, uint64_t seed, uint64_t offset)
{
	uint8_t bytes[32];

	pattern_fill(seed, offset, bytes, sizeof(bytes));
	return memmem(f->store->bytes, f->store->size, bytes, sizeof(bytes)) != NULL;
}

FS_TEST_WITH(the_same_bytes_go_back_where_they_were, .size = SMALL, .codec = SEGFS_CODEC_LZ4)
{
	uint64_t noise = saved_file(f, "noise", 1, WINDOW),
		 text = saved_file(f, "text", TEXT, WINDOW);
	struct fixture *replica = replica_of(f);
	struct segfs_heal_result result;

	repack(replica,
	       (struct segfs_repack_options){.recompress = true, .codec = SEGFS_CODEC_ZSTD});
	CHECK_OK(segfs_checkpoint(f->fs));
	wipe(f, newest(f, SITE_CONTENTS, noise, RECORD_EXTENT));
	wipe(f, newest(f, SITE_CONTENTS, text, RECORD_EXTENT));
	wipe(f, newest(f, SITE_METADATA, text, RECORD_INODE));
	check_refused(f->fs, NOW, text, 0);
	result = heal(f, replica);
	CHECK_EQ(result.records, 3);
	CHECK_EQ(result.segments + result.unavailable, 0);
	check_pattern(f->fs, NOW, noise, 1, 0, WINDOW);
	check_pattern(f->fs, NOW, text, TEXT, 0, WINDOW);
	check_clean(f);
	fixture_free(replica);
}

FS_TEST_WITH(a_zeroed_segment_is_made_again_from_the_index, .size = SMALL)
{
	uint64_t file = saved_file(f, "file", 1, 3 * MIB), before = sync_tid(f->fs);
	struct fixture *replica;

	write_pattern(f->fs, file, 2, 0, MIB);
	replica = replica_of(f);
	/* The first segment, and the one that is being filled. */
	CHECK_OK(segfs_checkpoint(f->fs));
	wipe_segment_of(f, newest(f, SITE_CONTENTS, file, RECORD_EXTENT));
	wipe_segment_of(f, (struct site){0});
	CHECK_EQ(heal(f, replica).unavailable, 0);
	check_clean(f);
	fixture_close(f);
	CHECK_EQ(findings_of_rebuild(f)->result.findings[SEGFS_FINDING_LOST], 0);
	fixture_open(f);
	check_pattern(f->fs, before, file, 1, 0, 3 * MIB);
	check_pattern(f->fs, NOW, file, 2, 0, MIB);
	fixture_free(replica);
}

FS_TEST_WITH(a_sector_that_cannot_be_read_is_not_written_to, .size = SMALL)
{
	uint64_t file = saved_file(f, "file", 1, WINDOW);
	struct fixture *replica = replica_of(f);

	f->dev->watch_start = largest_extent(f, file).offset + 8 * KIB;
	f->dev->watch_end = f->dev->watch_start + SECTOR_SIZE;
	f->dev->watched_error = EIO;
	check_refused(f->fs, NOW, file, 8 * KIB);
	CHECK_EQ(heal(f, replica).segments, 1);
	check_pattern(f->fs, NOW, file, 1, 0, WINDOW);
	fixture_free(replica);
}

FS_TEST_WITH(what_a_repair_gave_up_comes_back, .size = SMALL)
{
	const struct segfs_new link = {.mode = S_IFLNK | 0777, .target = "somewhere"};
	uint64_t file = saved_file(f, "file", 1, WINDOW);
	char target[SEGFS_SYMLINK_MAX + 1];
	struct fixture *replica;
	struct segfs_stat st;

	CHECK_OK(segfs_create(f->fs, ROOT, "link", &link, 0, &st));
	replica = replica_of(f);
	fixture_close(f);
	wipe(f, newest(f, SITE_CONTENTS, file, RECORD_EXTENT));
	wipe(f, newest(f, SITE_METADATA, st.ino, RECORD_SYMLINK));
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "lost /link: some of its metadata is lost");
	fixture_open(f);
	CHECK_EQ(heal(f, replica).records, 2);
	fixture_crash(f);
	check_pattern(f->fs, NOW, file, 1, 0, WINDOW);
	CHECK_EQ(segfs_readlink(f->fs, NOW, st.ino, target), strlen(link.target));
	CHECK_EQ(newest(f, SITE_RECORD, file, RECORD_EXTENT).record.flags & RECORD_LOST, 0);
	check_clean(f);
	fixture_free(replica);
}

FS_TEST_WITH(so_does_what_a_rollback_could_not_read, .size = SMALL)
{
	uint64_t file = saved_file(f, "file", 1, WINDOW), good = sync_tid(f->fs), tid;
	struct site old = largest_extent(f, file);
	struct fixture *replica;

	write_pattern(f->fs, file, 2, 0, WINDOW);
	replica = replica_of(f);
	wipe(f, old);
	CHECK_OK(segfs_rollback(f->fs, good, &tid));
	check_refused(f->fs, NOW, file, 0);
	CHECK_EQ(heal(f, replica).unavailable, 0);
	check_pattern(f->fs, NOW, file, 1, 0, WINDOW);
	check_clean(f);
	fixture_free(replica);
}

/* A window of pattern 1, whose first half is then overwritten. Gives the TID between. */
static uint64_t half_overwritten(struct fixture *f, uint64_t *file)
{
	uint64_t before;

	*file = saved_file(f, "file", 1, WINDOW);
	before = sync_tid(f->fs);
	write_pattern(f->fs, *file, 2, 0, WINDOW / 2);
	saved_file(f, "filler", 3, MIB);
	return before;
}

FS_TEST_WITH(a_thinned_copy_will_do_only_for_what_it_kept, .size = SMALL)
{
	uint64_t file, before = half_overwritten(f, &file);
	struct fixture *replica = replica_of(f);

	prune_and_repack(replica);
	CHECK(largest_extent(replica, file).length < WINDOW);
	wipe(f, largest_extent(f, file));
	CHECK_EQ(heal(f, replica).unavailable, 1);
	check_refused(f->fs, before, file, 0);
	check_said(findings_of_check(f), "fault /file: damaged contents");
	prune_and_repack(f);
	CHECK_EQ(heal(f, replica).unavailable, 0);
	check_pattern(f->fs, NOW, file, 2, 0, WINDOW / 2);
	check_pattern(f->fs, NOW, file, 1, WINDOW / 2, WINDOW / 2);
	check_clean(f);
	fixture_free(replica);
}

/* While the clock is behind the newest TID, both sides of a fork count through the same TIDs. */
FS_TEST_WITH(a_replica_that_has_parted_gives_no_bytes_of_its_own, .size = SMALL)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	struct fixture *replica = replica_of(f);

	fixture_remount(f);
	replica->world.now = f->world.now;
	write_pattern(f->fs, file, 1, 0, WINDOW);
	write_pattern(replica->fs, file, 2, 0, WINDOW);
	CHECK_EQ(sync_tid(f->fs), sync_tid(replica->fs));
	wipe(f, largest_extent(f, file));
	CHECK_EQ(heal(f, replica).unavailable, 1);
	check_refused(f->fs, NOW, file, 0);
	fixture_free(replica);
}

FS_TEST_WITH(a_whole_copy_is_thinned_again, .size = SMALL)
{
	struct fixture *replica;
	uint64_t file;

	half_overwritten(f, &file);
	replica = replica_of(f);
	prune_and_repack(f);
	wipe(f, largest_extent(f, file));
	CHECK_EQ(heal(f, replica).records, 1);
	check_pattern(f->fs, NOW, file, 1, WINDOW / 2, WINDOW / 2);
	CHECK(largest_extent(f, file).length < WINDOW);
	check_clean(f);
	fixture_free(replica);
}

/* The purge could not thin the extent, so the replica's copy has just the sum that is wanted. */
FS_TEST_WITH(purged_bytes_stay_away, .size = SMALL)
{
	uint64_t file, gone = saved_file(f, "gone", 4, WINDOW);
	struct fixture *replica;

	half_overwritten(f, &file);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "gone"));
	replica = replica_of(f);
	wipe(f, largest_extent(f, file));
	purge(f, file);
	purge(f, gone);
	fixture_close(f);
	destroy_indexes(f->store);
	CHECK(heal(f, replica).repaired);
	CHECK(has_bytes(replica, 1, 100) && has_bytes(replica, 4, 100));
	CHECK(!has_bytes(f, 1, 100) && !has_bytes(f, 4, 100));
	fixture_open(f);
	check_pattern(f->fs, NOW, file, 1, WINDOW / 2, WINDOW / 2);
	check_clean(f);
	fixture_free(replica);
}

FS_TEST_WITH(a_damaged_copy_is_not_passed_on, .size = SMALL)
{
	uint64_t both = saved_file(f, "both", 1, 9000), one = saved_file(f, "one", 2, 9000);
	struct fixture *replica = replica_of(f);
	struct segfs_heal_result result;

	CHECK_OK(segfs_checkpoint(replica->fs));
	wipe(replica, largest_extent(replica, both));
	fixture_close(f);
	wipe(f, largest_extent(f, both));
	wipe(f, largest_extent(f, one));
	result = heal(f, replica);
	CHECK(result.records == 1 && result.unavailable == 1 && !result.repaired);
	check_said(findings_of_check(f), "fault /both: damaged contents");
	CHECK_EQ(findings_of_check(f)->result.remaining, 1);
	fixture_free(replica);
}

FS_TEST_WITH(an_inode_is_fetched_before_a_repair_would_make_it_up, .size = SMALL)
{
	uint64_t file = saved_file(f, "file", 1, 9000);
	struct fixture *replica;

	CHECK_OK(segfs_setattr(f->fs, file, SEGFS_SET_UID, &(struct segfs_stat){.uid = 77}, NULL));
	replica = replica_of(f);
	fixture_close(f);
	wipe(f, newest(f, SITE_METADATA, file, RECORD_INODE));
	wipe(f, newest(f, SITE_METADATA, ROOT, RECORD_ENTRY));
	destroy_indexes(f->store);
	/* A connection that is lost gives nothing up. */
	CHECK_EQ(try_healing(f, &(struct peer){.f = replica, .limit = 1},
	                     &(struct segfs_heal_result){0}, NULL),
	         -ENOLINK);
	CHECK(heal(f, replica).repaired);
	check_clean(f);
	fixture_open(f);
	CHECK_EQ(stat_of(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "file")).uid, 77);
	fixture_free(replica);
}

FS_TEST_WITH(another_filesystem_is_refused, .size = SMALL)
{
	struct fixture *stranger = copy_of(f), *before;
	struct memdev *dev = memdev_open(stranger->store);
	struct segfs_error err;

	CHECK_OK(segfs_mkfs(
		&dev->device,
		&(struct segfs_mkfs_options){.segment_size = MIB, .env = stranger->options.env},
		NULL));
	memdev_close(dev);
	fixture_open(stranger);
	fixture_close(f);
	destroy_indexes(f->store);
	before = copy_of(f);
	CHECK_EQ(
		try_healing(f, &(struct peer){.f = stranger}, &(struct segfs_heal_result){0}, &err),
		-EXDEV);
	CHECK(strstr(err.message, "another filesystem"));
	CHECK(!memcmp(before->store->bytes, f->store->bytes, SMALL));
	fixture_free(before);
	fixture_free(stranger);
}

FS_TEST_WITH(altered_answers_put_no_wrong_bytes_in, .size = SMALL, .codec = SEGFS_CODEC_LZ4)
{
	uint64_t file = saved_file(f, "file", TEXT, 9000), refused = 0;
	struct fixture *replica = replica_of(f);
	struct site site = largest_extent(f, file);
	struct rng rng = {1};

	for (int i = 0; i < 300; i++) {
		struct segfs_heal_result result;
		int rc;

		wipe(f, site);
		rc = try_healing(f, &(struct peer){.f = replica, .harm = &rng}, &result, NULL);
		CHECK(!rc || rc == -EPROTO || rc == -EPROTONOSUPPORT || rc == -EXDEV);
		refused += !result.records;
		if (result.records)
			check_pattern(f->fs, NOW, file, TEXT, 0, 9000);
		else
			check_refused(f->fs, NOW, file, 0);
	}
	CHECK(refused > 100 && refused < 300);
	fixture_free(replica);
}

FS_TEST_WITH(any_query_gets_an_answer, .size = SMALL)
{
	struct wire_answer *answer = check_alloc(SEGFS_HEAL_MAX);
	uint64_t file = saved_file(f, "file", 1, 2 * MIB), statuses = 0;
	struct rng rng = {1};
	struct {
		struct wire_query head;
		struct wire_key keys[2];
	} query;

	for (int i = 0; i < 400; i++) {
		query.head = (struct wire_query){put32(HEAL_VERSION), put32(2), HEAL_LIST,
		                                 .with_data = i % 8 == 0, .latest = put64(NOW)};
		memcpy(query.head.uuid, info_of(f->fs).uuid, sizeof(query.head.uuid));
		query.keys[0] = wire_key_encode((struct key){file, 0, 0});
		query.keys[1] = wire_key_encode((struct key){file, NOW, NOW});
		((uint8_t *)&query)[rng_below(&rng, sizeof(query))] = (uint8_t)rng_size(&rng, 8);
		CHECK_LE(sizeof(*answer),
		         segfs_heal_answer(f->fs, &query,
		                           i % 10 ? sizeof(query) : rng_below(&rng, sizeof(query)),
		                           answer, SEGFS_HEAL_MAX));
		statuses |= 1U << answer->status;
	}
	CHECK_EQ(statuses, (1U << HEAL_DAMAGED) - 1);
	CHECK_EQ(segfs_heal_answer(f->fs, &query, sizeof(query), answer, KIB), -EINVAL);
	free(answer);
}

/* Cuts the power at each write and flush in turn, until healing gets to its end. */
static void heal_through_power_cuts(struct fixture *damaged, struct fixture *replica,
                                    uint64_t stride, void (*verify)(struct fixture *f))
{
	struct rng rng = {1};
	bool struck = true;

	for (uint64_t calls = 1; struck; calls += stride) {
		struct fixture *f = copy_of(damaged);
		struct power power;

		power_init(&power, f->store, &rng);
		memset(power.durable, 1, f->store->size / SECTOR_SIZE);
		power_arm(&power, FAULT_STOP, calls);
		segfs_heal_volume(&power.device,
		                  &(struct segfs_check_options){.env = f->options.env},
		                  &(struct segfs_replica){&(struct peer){.f = replica}, peer_ask},
		                  &(struct segfs_heal_result){0}, NULL);
		struck = power.struck;
		CHECK(struck || calls > 20);
		power_cut(&power);
		power_free(&power);
		if (struck)
			heal(f, replica);
		check_clean(f);
		fixture_open(f);
		verify(f);
		fixture_free(f);
	}
}

static void verify_three(struct fixture *f)
{
	for (uint64_t i = 1; i <= 3; i++)
		check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, numbered(i)), i, 0, 700 * KIB);
}

FS_TEST_WITH(a_power_cut_costs_nothing, .size = SMALL)
{
	struct fixture *replica;
	struct site first, last;
	uint64_t files[3];

	for (uint64_t i = 1; i <= 3; i++)
		files[i - 1] = saved_file(f, numbered(i), i, 700 * KIB);
	replica = replica_of(f);
	fixture_close(f);
	first = largest_extent(f, files[0]);
	last = newest(f, SITE_CONTENTS, files[2], RECORD_EXTENT);
	wipe(f, last);
	wipe_segment_of(f, first);
	heal_through_power_cuts(f, replica, 1, verify_three);
	fixture_free(replica);
}
