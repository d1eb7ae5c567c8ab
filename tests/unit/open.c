/* Making and opening a volume. */
#include "tests/unit/unit.h"

static void check_one_line(const struct segfs_error *err)
{
	CHECK(err->message[0] && !strchr(err->message, '\n'));
}

/* Opens the first `size` bytes of the store for writing, which must fail and write nothing. */
static int open_error(struct store *store, uint64_t size)
{
	struct memdev *dev = memdev_open(store);
	struct segfs_error err = {""};
	struct segfs *fs;
	int result;

	dev->device.size = size;
	dev->device.resize = NULL; /* or it would find the rest of the store */
	result = segfs_open(&dev->device, &(struct segfs_options){0}, &fs, &err);
	CHECK(result < 0);
	check_one_line(&err);
	CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
	return result;
}

static int probe(struct store *store)
{
	struct memdev *dev = memdev_open(store);
	int result = segfs_probe(&dev->device);

	memdev_close(dev);
	return result;
}

TEST(zeros_and_noise_are_not_a_volume)
{
	static const uint64_t sizes[] = {0, 1, 511, 4096, MIB + 1, 16 * MIB};
	struct store *store = store_new(16 * MIB);

	for (int round = 0; round < 2; round++) {
		for (size_t i = 0; i < COUNT(sizes); i++)
			CHECK_EQ(open_error(store, sizes[i]), -EMEDIUMTYPE);
		CHECK_EQ(probe(store), SEGFS_PROBE_NONE);
		pattern_fill(1, 0, store->bytes, store->size);
	}
	store_free(store);
}

FS_TEST(a_truncated_volume_is_refused)
{
	fixture_close(f);
	CHECK_EQ(open_error(f->store, f->store->size - 1), -ENXIO);
	CHECK_EQ(open_error(f->store, f->store->size / 2), -ENXIO);
	CHECK_EQ(open_error(f->store, 64 * KIB), -ENXIO);
}

FS_TEST(a_second_writer_is_refused_until_the_first_closes)
{
	CHECK_EQ(open_error(f->store, f->store->size), -EBUSY);
	make_file(f->fs, ROOT, "file");
	fixture_remount(f);
	CHECK(ino_of(f->fs, NOW, ROOT, "file"));
}

FS_TEST(a_volume_in_use_cannot_be_claimed)
{
	struct memdev *dev = memdev_open(f->store);
	struct reader reader = reader_open(f->store, f->options);

	CHECK_EQ(segfs_device_claim(&dev->device, 0, NULL), -EBUSY);
	CHECK_EQ(segfs_device_await_writer(&dev->device, 0), -EBUSY);
	fixture_close(f);
	CHECK_OK(segfs_device_await_writer(&dev->device, 0));
	CHECK_EQ(segfs_device_claim(&dev->device, 0, NULL), -EBUSY);
	reader_close(reader);
	CHECK_OK(segfs_device_claim(&dev->device, 0, NULL));
	CHECK_EQ(open_error(f->store, f->store->size), -EBUSY);
	memdev_close(dev);
}

FS_TEST(probing_finds_a_volume_whose_start_is_wiped)
{
	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 3 * MIB);
	fixture_close(f);
	CHECK_EQ(probe(f->store), SEGFS_PROBE_FIRST);
	memset(f->store->bytes, 0, MIB);
	CHECK_EQ(probe(f->store), SEGFS_PROBE_ELSEWHERE);
}

TEST(mkfs_refuses_bad_options_and_writes_nothing)
{
	static const struct segfs_mkfs_options bad[] = {
		{.segment_size = 3 * MIB},
		{.segment_size = SEGFS_SEGMENT_SIZE_MIN / 2},
		{.segment_size = SEGFS_SEGMENT_SIZE_MAX * 2},
		{.segment_size = 8 * MIB}, /* too few would fit */
		{.codec = (enum segfs_codec)3},
		{.label = "0123456789012345678901234567890123456789012345678901234567890123"},
	};
	struct store *store = store_new(64 * MIB);
	struct memdev *dev = memdev_open(store);

	for (size_t i = 0; i < COUNT(bad); i++) {
		struct segfs_error err = {""};

		CHECK(segfs_mkfs_check(store->size, &bad[i], &err) < 0);
		check_one_line(&err);
		CHECK(segfs_mkfs(&dev->device, &bad[i], NULL) < 0);
	}
	CHECK(segfs_mkfs_check(16 * MIB - 1, &(struct segfs_mkfs_options){0}, NULL) < 0);
	CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
	store_free(store);
}

static void format_again(struct fixture *f, struct segfs_mkfs_options options)
{
	struct memdev *dev = memdev_open(f->store);

	fixture_close(f);
	f->store->segment_size = 0;
	options.env = f->options.env;
	CHECK_OK(segfs_mkfs(&dev->device, &options, NULL));
	memdev_close(dev);
	fixture_open(f);
}

FS_TEST_WITH(mkfs_keeps_its_options, .size = 16 * MIB + 12345)
{
	struct segfs_info info;

	format_again(f, (struct segfs_mkfs_options){
				.label = "home", .codec = SEGFS_CODEC_ZSTD, .uid = 7, .gid = 8});
	info = info_of(f->fs);
	CHECK_OK(strcmp(info.label, "home"));
	CHECK_EQ(info.codec, SEGFS_CODEC_ZSTD);
	CHECK_EQ(info.segment_size, MIB);
	CHECK_EQ(info.segments, 16);
	CHECK_EQ(stat_of(f->fs, NOW, ROOT).uid, 7);
	CHECK_EQ(stat_of(f->fs, NOW, ROOT).gid, 8);
}

FS_TEST(nothing_shows_through_from_a_volume_of_another_segment_size)
{
	static const uint64_t sizes[] = {4 * MIB, MIB, 2 * MIB, 2 * MIB};

	for (size_t i = 0; i < COUNT(sizes); i++) {
		write_pattern(f->fs, make_file(f->fs, ROOT, "file"), i + 1, 0, 9 * MIB);
		sync_tid(f->fs);
		fixture_crash(f);
		check_pattern(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "file"), i + 1, 0, 9 * MIB);
		format_again(f, (struct segfs_mkfs_options){.segment_size = sizes[i]});
		CHECK_EQ(info_of(f->fs).segment_size, sizes[i]);
		CHECK_EQ(info_of(f->fs).inodes, 1);
	}
}

FS_TEST_WITH(the_largest_segments_work, .size = SEGFS_SEGMENTS_MIN * SEGFS_SEGMENT_SIZE_MAX,
             .segment_size = SEGFS_SEGMENT_SIZE_MAX)
{
	uint64_t file = make_file(f->fs, ROOT, "file");

	write_pattern(f->fs, file, 1, 0, 3 * MIB);
	sync_tid(f->fs);
	fixture_crash(f);
	fixture_remount(f);
	check_pattern(f->fs, NOW, file, 1, 0, 3 * MIB);
}

FS_TEST(the_segment_list_and_the_byte_counts_agree)
{
	uint64_t live = 0, count = 0;
	struct segfs_segment_info segment;
	struct segfs_info info;

	write_pattern(f->fs, make_file(f->fs, ROOT, "kept"), 1, 0, 5 * MIB);
	write_pattern(f->fs, make_file(f->fs, ROOT, "gone"), 2, 0, 3 * MIB);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "gone"));
	fixture_remount(f);
	info = info_of(f->fs);
	CHECK_EQ(info.live_bytes / MIB, 5);
	CHECK_EQ(info.history_bytes / MIB, 3);
	CHECK_LE(info.total_bytes, f->store->size);
	CHECK_EQ(info.total_bytes, info.live_bytes + info.history_bytes + info.index_bytes +
	                                   info.reclaimable_bytes + info.reserved_bytes +
	                                   info.free_bytes);
	for (uint64_t slot = 0; segfs_segments(f->fs, slot, &segment, 1); slot = segment.slot + 1) {
		CHECK_LE(slot, segment.slot);
		CHECK_LE(segment.used_bytes, info.segment_size);
		live += segment.index ? 0 : segment.live_bytes;
		count++;
	}
	CHECK_EQ(count, info.segments_used);
	CHECK_EQ(live, info.live_bytes);
}
