/* Other volumes on the same medium, stored in a file or left from before, are never taken for it.
 */
#include "tests/support/atlas.h"
#include "tests/support/findings.h"
#include "tests/unit/unit.h"

static void check_reads_as(struct fixture *f, const uint8_t uuid[16], uint64_t file,
                           const void *bytes, size_t len)
{
	for (int no_index = 0; no_index < 2; no_index++) {
		struct segfs_options options = {.no_index = no_index, .env = f->options.env};
		struct reader reader = reader_open(f->store, options);
		struct segfs_info info = info_of(reader.fs);

		CHECK_OK(memcmp(info.uuid, uuid, sizeof(info.uuid)));
		CHECK_EQ(ino_of(reader.fs, NOW, ROOT, "other"), 0);
		CHECK_EQ(ino_of(reader.fs, NOW, ROOT, "file"), file);
		check_bytes(reader.fs, NOW, file, bytes, 0, len);
		reader_close(reader);
	}
}

/* Makes a volume with a UUID of its own on the closed fixture's store. */
static void format(struct fixture *f, uint64_t segment_size)
{
	struct segfs_mkfs_options options = {.segment_size = segment_size, .env = f->options.env};
	struct memdev *dev = memdev_open(f->store);

	f->store->segment_size = 0;
	CHECK_OK(segfs_mkfs(&dev->device, &options, NULL));
	memdev_close(dev);
	fixture_open(f);
}

static void check_survives_losses(struct fixture *f, uint64_t file, const void *bytes, size_t len)
{
	struct segfs_info info = info_of(f->fs);

	fixture_close(f);
	check_is_clean(f->store, f->options);
	check_reads_as(f, info.uuid, file, bytes, len);
	memset(f->store->bytes, 0, DATA_START);
	check_reads_as(f, info.uuid, file, bytes, len);
	destroy_indexes(f->store);
	findings_of_repair(f);
	check_is_clean(f->store, f->options);
	check_reads_as(f, info.uuid, file, bytes, len);
}

static struct fixture *other_volume(void)
{
	struct fixture *other = fixture_new((struct setup){.size = 16 * MIB});

	fixture_close(other);
	format(other, MIB);
	write_pattern(other->fs, make_file(other->fs, ROOT, "other"), 1, 0, 5 * MIB);
	fixture_close(other);
	return other;
}

FS_TEST_WITH(an_image_in_a_file_is_only_data, .size = 64 * MIB, .segment_size = 4 * MIB)
{
	struct fixture *inner = other_volume();
	uint64_t file = make_file(f->fs, ROOT, "file");

	/* A piece at a time is stored as it is, with no checksums in between. */
	for (uint64_t at = 0; at < 8 * MIB; at += PIECE_SIZE)
		CHECK_EQ(segfs_write(f->fs, file, inner->store->bytes + at, PIECE_SIZE, at, 0),
		         PIECE_SIZE);
	CHECK_OK(segfs_checkpoint(f->fs));
	/* At worst its segments lie just where a probe for their size looks. */
	for (uint64_t slot = 10; slot < 16; slot++)
		memcpy(f->store->bytes + slot * 4 * MIB + MIB, inner->store->bytes, 3 * MIB);
	check_survives_losses(f, file, inner->store->bytes, 8 * MIB);
	fixture_free(inner);
}

static void remake(uint64_t old_size, uint64_t new_size)
{
	struct fixture *f = fixture_new((struct setup){.segment_size = old_size});
	static uint8_t bytes[6 * MIB];
	uint64_t file;

	write_pattern(f->fs, make_file(f->fs, ROOT, "other"), 1, 0, 30 * MIB);
	fixture_close(f);
	format(f, new_size);
	file = make_file(f->fs, ROOT, "file");
	write_pattern(f->fs, file, 2, 0, sizeof(bytes));
	pattern_fill(2, 0, bytes, sizeof(bytes));
	check_survives_losses(f, file, bytes, sizeof(bytes));
	fixture_free(f);
}

TEST(an_older_volume_with_larger_segments_is_gone)
{
	remake(4 * MIB, MIB);
}

TEST(an_older_volume_with_smaller_segments_is_gone)
{
	remake(MIB, 4 * MIB);
}

TEST(an_older_volume_with_the_same_segments_is_gone)
{
	remake(2 * MIB, 2 * MIB);
}
