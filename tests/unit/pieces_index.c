/* What the piece store needs of the engine: a small index, and data in few requests. */
#include "segfs/index/entry.h"
#include "segfs/index/stash.h"
#include "tests/unit/unit.h"

/* Often what was there before, or near it; sometimes anything. */
static uint64_t vary(struct rng *rng, uint64_t before)
{
	if (rng_one_in(rng, 8))
		return rng_next(rng) >> rng_below(rng, 64);
	return before + (rng_one_in(rng, 2) ? 0 : rng_size(rng, 20) - 1000);
}

static void fill_leaf(struct rng *rng, struct page *page)
{
	struct record row = {0};
	uint8_t data[INLINE_MAX], value[VALUE_MAX];

	page_init(page, 0);
	for (uint64_t tries = rng_size(rng, 8); tries--;) {
		size_t inlined, length;
		struct key key, there;
		unsigned i;

		row = (struct record){
			.object = vary(rng, row.object),
			.key = vary(rng, row.key + row.span),
			.create = vary(rng, row.create) % (TID_LIMIT - 1) + 1,
			.deleted = vary(rng, row.deleted),
			.span = vary(rng, row.span),
			.serial = vary(rng, row.serial),
			.index = (uint32_t)vary(rng, row.index + 1),
			.data_length = (uint32_t)rng_size(rng, 10) - 1,
			.type = rng_one_in(rng, 3) ? RECORD_XATTR : RECORD_EXTENT,
			.flags = (uint8_t)rng_below(rng, 5),
			.codec = (uint8_t)rng_below(rng, 4),
		};
		row.data_offset = row.data_length ? (uint32_t)rng_size(rng, 26) * DATA_ALIGN : 0;
		row.data_sum = row.data_length ? (uint32_t)rng_next(rng) : 0;
		inlined = row.type == RECORD_EXTENT ? 0 : min64(row.data_length, INLINE_MAX);
		rng_fill(rng, data, inlined);
		/* As if its data had been damaged. */
		length = entry_encode(&row, data, rng_one_in(rng, 300) ? 0 : inlined, value);
		key = entry_key(&row);
		i = page_search(page, &key);
		there = i < page_count(page) ? page_key(page, i) : (struct key){0};
		if (page_fits(page, length) && key_compare(&key, &there))
			page_insert(page, i, &key, value, length);
	}
}

TEST(any_leaf_comes_back_as_it_was_stored)
{
	uint64_t forms[3] = {0};
	struct rng rng = {1};

	for (int round = 0; round < 2000; round++) {
		uint8_t packed[NODE_SIZE];
		struct page page, back;
		size_t length;

		fill_leaf(&rng, &page);
		length = store_pack(&page, packed);
		forms[length < NODE_SIZE ? packed[0] : 0]++;
		CHECK_OK(store_unpack(packed, length, &back));
		CHECK_EQ(page_count(&back), page_count(&page));
		for (unsigned i = 0; i < page_count(&page); i++)
			CHECK(!memcmp(page_item(&page, i), page_item(&back, i),
			              sizeof(struct disk_item) +
			                      get16(page_item(&page, i)->length)));
	}
	CHECK(forms[1] > 10 && forms[2] > 1000);
}

TEST(garbled_rows_are_refused_or_give_a_sound_leaf)
{
	struct rng rng = {2};
	uint64_t refused = 0;

	for (int round = 0; round < 3000; round++) {
		uint8_t packed[NODE_SIZE], *exact;
		struct page page;
		size_t length;

		fill_leaf(&rng, &page);
		length = store_pack(&page, packed);
		if (rng_one_in(&rng, 4))
			length = rng_between(&rng, 1, length);
		packed[rng_below(&rng, length)] = (uint8_t)rng_next(&rng);
		exact = memcpy(check_alloc(length), packed, length);
		if (store_unpack(exact, length, &page))
			refused++;
		else
			CHECK(page_is_sound(&page));
		free(exact);
	}
	CHECK(refused > 500);
}

static struct pointer pointer_to(uint64_t node)
{
	return (struct pointer){
		.sum = node + 1, .offset = 32, .length = 1 + (uint32_t)(node * 977 % 2000)};
}

static void stash_within(struct stash *stash, uint64_t node, uint64_t blocks)
{
	const struct pointer where = pointer_to(node);
	uint8_t bytes[NODE_SIZE];

	pattern_fill(node + 1, 0, bytes, where.length);
	while (!stash_has_room(stash, where.length))
		CHECK(stash_feed(stash, check_alloc(stash->block_size)));
	stash_put(stash, &where, bytes, where.length);
	while (stash->end - stash->start > blocks * stash->block_size)
		free(stash_shed(stash));
}

static bool is_stashed(const struct stash *stash, uint64_t node)
{
	const struct pointer where = pointer_to(node);
	uint8_t found[NODE_SIZE], expected[NODE_SIZE];
	size_t length = stash_get(stash, &where, found);

	pattern_fill(node + 1, 0, expected, where.length);
	CHECK(!length || (length == where.length && !memcmp(found, expected, length)));
	return length;
}

/* The 700 nodes fill 87 blocks. */
TEST(the_stash_drops_nothing_to_keep_what_is_forgotten)
{
	struct stash stash = {.block_size = NODE_SIZE + 64, .capacity = 110};
	struct rng rng = {3};

	for (uint64_t node = 0; node < 700; node++)
		stash_within(&stash, node, 100);
	for (int i = 0; i < 5000; i++)
		stash_within(&stash, rng_below(&rng, 100), 100);
	for (uint64_t node = 0; node < 700; node++)
		CHECK(is_stashed(&stash, node));
	for (uint64_t node = 1000; node < 3000; node++)
		stash_within(&stash, node, 100);
	for (uint64_t node = 0; node < 700; node++)
		CHECK(!is_stashed(&stash, node) && is_stashed(&stash, 2999 - node));
	for (void *block; (block = stash_shed(&stash));)
		free(block);
	CHECK_EQ(stash.places.count, 0);
	stash_destroy(&stash);
}

/* Ready to use, the nodes of these files take 3 MiB. */
FS_TEST_WITH(a_full_cache_holds_nodes_as_they_are_stored, .cache_size = 768 * KIB)
{
	for (uint64_t i = 0; i < 5000; i++)
		make_file(f->fs, ROOT, numbered(i));
	fixture_remount(f);
	for (int pass = 0; pass < 2; pass++) {
		memdev_reset_counts(f->dev);
		for (uint64_t i = 0; i < 5000; i++)
			CHECK(ino_of(f->fs, NOW, ROOT, numbered(i)));
		CHECK_LE(info_of(f->fs).cache_bytes, 768 * KIB);
		CHECK_EQ(f->dev->counts.reads == 0, pass == 1);
	}
}

FS_TEST(extents_are_listed_as_they_show)
{
	const uint64_t far = UINT64_C(1) << 60, window = SEGFS_EXTENT_MAX;
	uint64_t file = make_file(f->fs, ROOT, "file"), first, second, third;
	struct segfs_extent found[8];

	write_pattern(f->fs, file, 1, 100, 1000);
	first = tid_of(f->fs);
	write_pattern(f->fs, file, 2, 300, 50);
	second = tid_of(f->fs);
	CHECK_OK(segfs_allocate(f->fs, file, 500, 100, SEGFS_ALLOCATE_PUNCH));
	write_pattern(f->fs, file, 3, far - 1, 2);
	third = tid_of(f->fs);

	const struct segfs_extent expected[] = {{100, 200, first},   {300, 50, second},
	                                        {350, 150, first},   {600, 500, first},
	                                        {far - 1, 1, third}, {far, 1, third}};

	CHECK_EQ(segfs_extents(f->fs, NOW, file, 0, UINT64_MAX, found, 8), 6);
	CHECK(!memcmp(found, expected, sizeof(expected)));
	CHECK_EQ(segfs_extents(f->fs, NOW, file, 0, UINT64_MAX, found, 2), 2);
	CHECK_EQ(segfs_extents(f->fs, NOW, file, 310, 320, found, 8), 1);
	CHECK(found[0].offset == 310 && found[0].length == 10);
	CHECK_EQ(segfs_extents(f->fs, NOW, file, 1100, far - window, found, 8), 0);
	CHECK_EQ(segfs_extents(f->fs, first, file, 0, UINT64_MAX, found, 8), 1);
	CHECK_EQ(found[0].length, 1000);
	CHECK_EQ(segfs_extents(f->fs, NOW, ROOT, 0, 1, found, 8), -EISDIR);
}

/* The small files make the commit that lies among its extents large. */
FS_TEST_WITH(four_megabytes_take_one_request, .size = 512 * MIB, .segment_size = 32 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	uint8_t *bytes = check_alloc(4 * MIB);

	for (uint64_t i = 0; i < 200; i++)
		make_file(f->fs, ROOT, numbered(i));
	write_pattern(f->fs, file, 1, 0, 4 * MIB);
	sync_tid(f->fs);
	memdev_reset_counts(f->dev);
	CHECK_EQ(segfs_read_with(f->fs, NOW, file, bytes, 4 * MIB, 0, SEGFS_READ_ONCE), 4 * MIB);
	CHECK_EQ(f->dev->counts.reads, 1);
	check_bytes(f->fs, NOW, file, bytes, 0, 4 * MIB);
	free(bytes);
}

static void reopen_with_direct_reads(struct fixture *f)
{
	f->dev = memdev_open(f->store);
	f->dev->device.read_direct = f->dev->device.read;
	CHECK_OK(segfs_open(&f->dev->device, &f->options, &f->fs, NULL));
}

/* Reads a block of each segment's worth. Gives the number of requests. */
static uint64_t sample(struct fixture *f, uint64_t file, uint64_t size)
{
	uint8_t found[4096], expected[sizeof(found)];

	CHECK_EQ(segfs_extents(f->fs, NOW, file, 0, size, &(struct segfs_extent){0}, 1), 1);
	memdev_reset_counts(f->dev);
	for (uint64_t at = 0; at < size; at += MIB) {
		CHECK_EQ(segfs_read_with(f->fs, NOW, file, found, sizeof(found), at,
		                         SEGFS_READ_ONCE),
		         sizeof(found));
		pattern_fill(1, at, expected, sizeof(expected));
		CHECK(!memcmp(found, expected, sizeof(found)));
	}
	return f->dev->counts.reads;
}

FS_TEST_WITH(a_segments_header_is_read_only_if_it_has_moved, .size = 32 * MIB)
{
	uint64_t file = make_file(f->fs, ROOT, "file");
	uint8_t *spare = check_alloc(MIB), *bytes = f->store->bytes;

	write_pattern(f->fs, file, 1, 0, 8 * MIB);
	fixture_close(f);
	reopen_with_direct_reads(f);
	CHECK_EQ(sample(f, file, 8 * MIB), 8);
	fixture_close(f);
	memcpy(spare, bytes + 4 * MIB, MIB);
	memcpy(bytes + 4 * MIB, bytes + 5 * MIB, MIB);
	memcpy(bytes + 5 * MIB, spare, MIB);
	reopen_with_direct_reads(f);
	CHECK(sample(f, file, 8 * MIB) > 8);
	CHECK_EQ(f->world.reports, 0);
	free(spare);
}

/* Adds one piece of a terabyte that took a year to arrive. Their mean length is 358 KiB. */
static uint64_t add_piece(struct rng *rng, struct page *page, uint64_t offset)
{
	const uint64_t year = SECOND * 86400 * 365, size = UINT64_C(4096) << rng_below(rng, 10);
	const uint64_t length = rng_between(rng, size * 5 / 8, size * 9 / 8);
	struct record row = {.object = ROOT + 20,
	                     .create = 50 * year + rng_below(rng, year),
	                     .serial = 1 + rng_below(rng, 100 << 20), /* it was opened 100 times */
	                     .index = (uint32_t)rng_below(rng, 800),
	                     .data_offset = (uint32_t)rng_below(rng, 60 * MIB) / 32 * 32,
	                     .type = RECORD_EXTENT,
	                     .flags = RECORD_BURIES};
	uint8_t value[VALUE_MAX];

	for (uint64_t at = 0; at < length; at += row.span, row.index++) {
		struct key key;

		/* Each MiB is a transaction, with an inode record. */
		if (at && at % MIB == 0) {
			row.create += rng_below(rng, SECOND / 100);
			row.index++;
			row.data_offset += 96;
		}
		row.data_offset += (uint32_t)round_up(row.data_length, DATA_ALIGN);
		row.key = offset + at;
		row.span = min64(length - at, SEGFS_EXTENT_MAX);
		row.data_length =
			(uint32_t)(row.span + (row.span > 4096 ? (row.span + 4095) / 4096 * 4 : 0));
		row.data_sum = (uint32_t)rng_next(rng);
		key = entry_key(&row);
		page_insert(page, page_count(page), &key, value,
		            entry_encode(&row, NULL, 0, value));
	}
	return length;
}

/* Of 150 MB, the rest is for the nodes above, those that are unpacked, and keeping track. */
TEST(the_leaves_for_a_terabyte_of_pieces_take_under_125_megabytes)
{
	const uint64_t spacing = (UINT64_C(1) << 40) / 2700000;
	uint64_t offset = 0, stored = 0, contents = 0;
	struct rng rng = {5};

	for (int leaf = 0; leaf < 300; leaf++) {
		uint8_t packed[NODE_SIZE];
		struct page page;

		page_init(&page, 0);
		while (page_used(&page) < NODE_SIZE * 2 / 3) {
			offset += rng_between(&rng, 1, 2 * spacing) * 8 * MIB;
			contents += add_piece(&rng, &page, offset);
		}
		stored += store_pack(&page, packed);
	}
	CHECK_LE(stored * 1000000 / contents, 124);
}
