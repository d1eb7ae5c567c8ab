/* The piece store's library. */
#include "tests/sim/power.h"
#include "tests/support/atlas.h"
#include "tests/support/feed.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

#include "pieces/store/piece.h"
#include "pieces/store/survey.h"

#define HOUR (3600 * SECOND)
#define ALL UINT64_MAX

static struct piece room;
static uint8_t contents[PIECE_LENGTH_MAX];
static struct slots slots;

/* The ids made of these numbers have one key. */
static const uint64_t colliding[] = {292539, 1373574};

static const struct piece_id *id(uint64_t number)
{
	static struct piece_id made;

	for (size_t i = 0; i < sizeof(number); i++)
		made.bytes[i] = (uint8_t)(number >> 8 * i);
	return &made;
}

static const struct piece_call *on(struct fixture *f)
{
	static struct piece_call call;

	CHECK_OK(slots_open(&slots, f->fs, "test"));
	call = (struct piece_call){&slots, &room, f->world.now};
	return &call;
}

static int put(struct fixture *f, uint64_t number, size_t length, uint64_t expires)
{
	pattern_fill(number + 1, 0, contents, length);
	return piece_put(on(f), id(number), contents, length, expires);
}

static void check_piece(struct fixture *f, uint64_t number, size_t length)
{
	CHECK_EQ(piece_get(on(f), id(number), 0, ALL), length);
	pattern_fill(number + 1, 0, contents, length);
	CHECK(!memcmp(room.contents, contents, length));
}

static uint64_t empty(struct fixture *f, uint64_t before)
{
	struct survey survey = {.slots = on(f)->slots, .dry_run = true}, real = {.slots = &slots};
	uint64_t tid = tid_of(f->fs);

	CHECK_OK(survey_empty(&survey, before, f->world.now));
	CHECK_EQ(tid_of(f->fs), tid);
	CHECK_OK(survey_empty(&real, before, f->world.now));
	CHECK_EQ(real.changed.pieces, survey.changed.pieces);
	return real.changed.pieces;
}

/* Keeps the even numbers below `count`. */
static uint64_t collect(struct fixture *f, size_t count, uint64_t before)
{
	struct survey survey = {.slots = on(f)->slots};
	uint64_t *keys = check_alloc((count + 1) * sizeof(*keys));
	struct filter *filter;

	for (size_t i = 0; i < count / 2; i++)
		keys[i] = piece_key(id(2 * i));
	CHECK_OK(filter_make("test", keys, count / 2, 40, before, 1, &filter));
	CHECK_OK(survey_collect(&survey, filter, before));
	free(filter);
	free(keys);
	return survey.changed.pieces;
}

static uint64_t bytes_held(struct fixture *f)
{
	on(f);
	return stat_of(f->fs, NOW, slots.data).data_bytes +
	       (slots.expiry ? stat_of(f->fs, NOW, slots.expiry).data_bytes : 0);
}

FS_TEST(pieces_and_their_ranges_come_back)
{
	const size_t window = SEGFS_EXTENT_MAX - sizeof(struct piece_header);
	const size_t lengths[] = {0, 1, window, window + 1, 3 * MIB + 5, PIECE_LENGTH_MAX};
	struct rng rng = {1};

	CHECK_EQ(piece_exists(on(f), id(0)), -ENOENT);
	for (size_t i = 0; i < COUNT(lengths); i++)
		CHECK_OK(put(f, i, lengths[i], 0));
	CHECK_EQ(put(f, 1, 7, 0), -EEXIST);
	CHECK_EQ(piece_put(on(f), id(9), contents, PIECE_LENGTH_MAX + 1, 0), -EFBIG);
	fixture_remount(f);
	for (size_t i = 0; i < COUNT(lengths); i++) {
		check_piece(f, i, lengths[i]);
		CHECK_EQ(piece_get(on(f), id(i), lengths[i], 9), 0);
		CHECK_EQ(piece_get(on(f), id(i), lengths[i] + 1, 9), -ERANGE);
		CHECK_EQ(piece_get(on(f), id(i), ALL, ALL), -ERANGE);
		for (int round = 0; round < 10; round++) {
			uint64_t offset = rng_below(&rng, lengths[i] + 1),
				 wanted = rng_size(&rng, 22);
			size_t length = min64(wanted, lengths[i] - offset);

			memset(room.contents + offset, 0, length);
			CHECK_EQ(piece_get(on(f), id(i), offset, wanted), length);
			CHECK(!memcmp(room.contents + offset, contents + offset, length));
		}
	}
}

FS_TEST(ids_with_one_key_are_kept_apart)
{
	const uint64_t a = colliding[0], b = colliding[1], key = piece_key(id(a));

	CHECK_EQ(piece_key(id(b)), key);
	CHECK_OK(put(f, a, 100, 0));
	CHECK_EQ(piece_exists(on(f), id(b)), -ENOENT);
	CHECK_EQ(piece_delete(on(f), id(b)), -ENOENT);
	CHECK_EQ(piece_trash(on(f), id(b)), -ENOENT);
	CHECK_OK(put(f, b, 200, 0));
	CHECK_OK(piece_trash(on(f), id(b)));
	check_piece(f, a, 100);
	CHECK_OK(piece_restore(on(f), id(b)));
	CHECK_OK(piece_delete(on(f), id(a)));
	check_piece(f, b, 200);

	/* What is unreadable keeps its slot, since it may be another id's. */
	for (uint64_t i = 0; i < BUCKET_SLOTS; i++)
		if (i != 1)
			write_pattern(f->fs, slots.data, 1, (key * BUCKET_SLOTS + i) * SLOT_SIZE,
			              99);
	CHECK_EQ(put(f, a, 100, 0), -EMLINK);
	CHECK_EQ(piece_exists(on(f), id(a)), -EIO);
	check_piece(f, b, 200);
}

FS_TEST(trash_stays_until_it_is_old_enough)
{
	uint64_t between;

	for (uint64_t i = 0; i < 4; i++) {
		CHECK_OK(put(f, i, 1000, 0));
		CHECK_OK(piece_trash(on(f), id(i)));
	}
	CHECK_EQ(piece_get(on(f), id(0), 0, ALL), -EIDRM);
	between = f->world.now + HOUR;
	f->world.now += 2 * HOUR;
	CHECK_OK(piece_trash(on(f), id(0)));
	CHECK_OK(piece_restore(on(f), id(1)));
	CHECK_OK(piece_restore(on(f), id(2)));
	CHECK_OK(piece_trash(on(f), id(2)));
	CHECK_OK(put(f, 3, 500, 0));
	CHECK_EQ(empty(f, between), 1);
	CHECK_EQ(piece_restore(on(f), id(0)), -ENOENT);
	CHECK_EQ(piece_exists(on(f), id(2)), -EIDRM);
	CHECK_EQ(empty(f, ALL), 1);
	check_piece(f, 1, 1000);
	check_piece(f, 3, 500);
	CHECK_EQ(bytes_held(f), 1500 + 2 * sizeof(struct piece_header));
}

FS_TEST(a_piece_expires_on_time_and_is_never_emptied_early)
{
	const uint64_t expires = round_up(f->world.now, HOUR) + HOUR + SECOND;

	for (uint64_t i = 0; i < 4; i++)
		CHECK_OK(put(f, i, 1000, expires));
	CHECK_OK(put(f, 4, 1000, ALL));
	/* As if power had failed between deleting a piece and its mark. */
	CHECK_OK(segfs_allocate(f->fs, slots.data, piece_key(id(1)) * BUCKET_SLOTS * SLOT_SIZE,
	                        SLOT_SIZE, SEGFS_ALLOCATE_PUNCH | SEGFS_ALLOCATE_KEEP_SIZE));
	CHECK_OK(put(f, 1, 1000, 0));
	f->world.now = expires - 1;
	CHECK_EQ(empty(f, ALL), 0);
	check_piece(f, 0, 1000);
	CHECK_OK(piece_trash(on(f), id(3)));
	f->world.now = expires;
	CHECK_EQ(piece_exists(on(f), id(0)), -ENOENT);
	CHECK_EQ(piece_restore(on(f), id(3)), -ENOENT);
	CHECK_OK(put(f, 2, 1000, 0));
	f->world.now += HOUR;
	CHECK_EQ(empty(f, ALL), 2);
	check_piece(f, 1, 1000);
	check_piece(f, 2, 1000);
	check_piece(f, 4, 1000);
	CHECK_EQ(bytes_held(f), 3 * (1000 + sizeof(struct piece_header)) + 1);
}

FS_TEST(collection_takes_only_old_garbage_and_reads_no_piece)
{
	struct survey survey = {.slots = &slots};
	uint64_t cutoff, stored;

	for (uint64_t i = 0; i < 300; i++)
		CHECK_OK(put(f, i, 100 * KIB, 0));
	f->world.now += HOUR;
	cutoff = f->world.now;
	CHECK_OK(put(f, 301, 100, 0));
	fixture_remount(f);
	stored = info_of(f->fs).live_bytes;
	memdev_reset_counts(f->dev);
	CHECK_EQ(collect(f, 300, cutoff), 150);
	CHECK_OK(survey_restore(&survey));
	CHECK(survey.changed.pieces == 150 && survey.changed.bytes == 100 * KIB * 150);
	CHECK_EQ(collect(f, 300, cutoff), 150);
	CHECK_EQ(collect(f, 300, cutoff), 0);
	CHECK_EQ(empty(f, ALL), 150);
	CHECK_LE(f->dev->counts.read_bytes, 100 * KIB - 1);

	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){0},
	                      &(struct segfs_repack_result){0}));
	CHECK_LE(info_of(f->fs).segments_used * MIB, stored * 3 / 4);
	for (uint64_t i = 0; i < 300; i += 2)
		check_piece(f, i, 100 * KIB);
	/* Repacking has kept the times of upload. */
	CHECK_EQ(collect(f, 0, cutoff), 150);
	check_piece(f, 301, 100);
}

TEST(a_filter_has_its_ids_and_few_others)
{
	uint64_t keys[2000], others = 0;
	struct filter *filter;
	size_t size;

	for (size_t i = 0; i < COUNT(keys); i++)
		keys[i] = piece_key(id(i));
	CHECK_OK(filter_make("test", keys, COUNT(keys), 10, 5, 7, &filter));
	for (size_t i = 0; i < COUNT(keys); i++)
		CHECK(filter_has(filter, keys[i]));
	for (uint64_t i = 0; i < 100000; i++)
		others += filter_has(filter, piece_key(id(COUNT(keys) + i)));
	CHECK_LE(others, 1000);
	size = filter_size(filter);
	CHECK_EQ(filter_check(filter, size, "other", 5), -EXDEV);
	for (size_t i = 0; i < size; i++) {
		CHECK_EQ(filter_check(filter, i, "test", 5), -EBADMSG);
		((uint8_t *)filter)[i] ^= 0x10;
		CHECK_EQ(filter_check(filter, size, "test", 5), -EBADMSG);
		((uint8_t *)filter)[i] ^= 0x10;
	}
	CHECK_OK(filter_check(filter, size, "test", 5));
	CHECK_EQ(filter_check(filter, size, "test", 6), -ETIME);
	free(filter);
}

FS_TEST_WITH(a_full_volume_can_be_collected, .size = 32 * MIB)
{
	uint64_t count = 0;
	int rc;

	for (size_t length = 300 * KIB; length > 100; length /= 2) {
		uint64_t held = count ? bytes_held(f) : 0;

		for (; !(rc = put(f, count, length, 0)); count++)
			held += length + sizeof(struct piece_header);
		CHECK_EQ(rc, -ENOSPC);
		CHECK_EQ(bytes_held(f), held);
	}
	CHECK_EQ(collect(f, count + count % 2, ALL), count / 2);
	CHECK_EQ(empty(f, ALL), count / 2);
	CHECK_OK(put(f, count, PIECE_LENGTH_MAX, 0));
	check_piece(f, 0, 300 * KIB);
}

/* Power fails at each device request in turn, while a piece in the trash is replaced. */
TEST(a_power_cut_leaves_one_whole_piece)
{
	const size_t length = 2 * MIB + 1000;
	uint64_t debris = 0;
	struct rng rng = {4};
	bool struck = true;

	for (uint64_t calls = 1; struck; calls++) {
		struct fixture *f = fixture_new((struct setup){.size = 32 * MIB});
		struct power power;
		bool synced;

		CHECK_OK(put(f, 1, 1000, 0));
		CHECK_OK(piece_trash(on(f), id(1)));
		fixture_close(f);
		power_init(&power, f->store, &rng);
		CHECK_OK(segfs_open(&power.device, &f->options, &f->fs, NULL));
		power_arm(&power, FAULT_STOP, calls);
		synced = !put(f, 1, length, ALL) && !segfs_sync(f->fs, NULL);
		struck = power.struck;
		segfs_close(f->fs, NULL);
		power_cut(&power);
		power_free(&power);
		fixture_open(f);
		if (synced || piece_exists(on(f), id(1)) != -EIDRM) {
			check_piece(f, 1, length);
		} else {
			CHECK_OK(piece_restore(on(f), id(1)));
			check_piece(f, 1, 1000);
		}
		CHECK_OK(piece_delete(on(f), id(1)));
		CHECK_EQ(piece_exists(on(f), id(1)), -ENOENT);
		debris += bytes_held(f) != 0;
		CHECK_EQ(empty(f, ALL), 0);
		CHECK_EQ(bytes_held(f), 0);
		fixture_free(f);
	}
	CHECK(debris);
}

FS_TEST_WITH(a_lost_record_costs_one_piece, .size = 16 * MIB)
{
	struct atlas atlas;
	struct site site;

	for (uint64_t i = 0; i < 4; i++)
		CHECK_OK(put(f, i, 300 * KIB, 0));
	fixture_close(f);
	atlas = atlas_of(f->store);
	for (size_t i = 0; i < atlas.sites[SITE_RECORD].count; i++) {
		site = atlas.sites[SITE_RECORD].at[i];
		if (site.record.type == RECORD_EXTENT &&
		    site.record.key ==
		            piece_key(id(2)) * BUCKET_SLOTS * SLOT_SIZE + SEGFS_EXTENT_MAX) {
			memset(f->store->bytes + site.offset, 0, site.length);
			memset(f->store->bytes + site.copy, 0, sizeof(struct disk_body));
		}
	}
	atlas_free(&atlas);
	destroy_indexes(f->store);
	check_said(findings_of_repair(f), "records of it may be missing");
	fixture_open(f);
	CHECK_EQ(piece_get(on(f), id(2), 0, ALL), -EIO);
	CHECK_EQ(piece_get(on(f), id(2), 200 * KIB, 1), -EIO);
	CHECK_OK(put(f, 2, 300 * KIB, 0));
	for (uint64_t i = 0; i < 4; i++)
		check_piece(f, i, 300 * KIB);
}

FS_TEST_WITH(a_piece_with_damaged_contents_can_be_put_again, .size = 16 * MIB)
{
	CHECK_OK(put(f, 1, 300 * KIB, 0));
	fixture_close(f);
	f->store->bytes[store_find(f->store, contents + 200 * KIB, 16)] ^= 1;
	fixture_open(f);
	CHECK_EQ(piece_get(on(f), id(1), 0, ALL), -EIO);
	CHECK_OK(put(f, 1, 300 * KIB, 0));
	check_piece(f, 1, 300 * KIB);
	CHECK_EQ(bytes_held(f), 300 * KIB + sizeof(struct piece_header));
	CHECK_EQ(put(f, 1, 300 * KIB, 0), -EEXIST);
}

FS_TEST(pieces_and_their_times_survive_rollback_rebuild_and_replication)
{
	uint64_t before_all = tid_of(f->fs), early, cutoff, tid;
	struct fixture *copy;

	CHECK_OK(put(f, 1, 200 * KIB, 0));
	early = tid_of(f->fs);
	CHECK_OK(put(f, 3, 200 * KIB, 0));
	CHECK_OK(piece_trash(on(f), id(3)));
	CHECK_OK(piece_restore(on(f), id(3)));
	f->world.now += HOUR;
	cutoff = f->world.now;
	CHECK_OK(put(f, 5, 200 * KIB, f->world.now + 2 * HOUR));
	CHECK_EQ(segfs_rollback(f->fs, before_all, &tid), -EBUSY);
	CHECK_OK(segfs_rollback(f->fs, early, &tid));
	fixture_close(f);
	findings_of_rebuild(f);
	fixture_open(f);
	copy = slave_new(f->fs, (struct setup){0});
	catch_up(f->fs, copy->fs);
	CHECK_OK(segfs_promote(copy->fs, false, &tid, NULL));
	for (struct fixture *each = f; each; each = each == f ? copy : NULL) {
		CHECK_EQ(empty(each, ALL), 0);
		for (uint64_t i = 1; i <= 5; i += 2)
			check_piece(each, i, 200 * KIB);
		CHECK_EQ(collect(each, 0, cutoff), 2);
		CHECK_EQ(empty(each, ALL), 2);
		check_piece(each, 5, 200 * KIB);
	}
	slave_free(copy);
}

/* Ready to use, the index of these pieces takes over 600 KiB. */
FS_TEST_WITH(a_download_is_one_read, .size = 512 * MIB, .segment_size = 32 * MIB,
             .cache_size = 512 * KIB)
{
	struct survey survey = {.slots = &slots};

	for (uint64_t i = 0; i < 6000; i++)
		CHECK_OK(put(f, i, i < 8 ? i * 500 * KIB : 100, 0));
	fixture_remount(f);
	on(f);
	CHECK_OK(survey_count(&survey));
	CHECK_EQ(survey.live.pieces, 6000);
	check_piece(f, 0, 0);
	memdev_reset_counts(f->dev);
	for (uint64_t i = 0; i < 6000; i++)
		check_piece(f, i, i < 8 ? i * 500 * KIB : 100);
	CHECK_EQ(piece_exists(on(f), id(6000)), -ENOENT);
	CHECK_EQ(f->dev->counts.reads, 6000);
}
