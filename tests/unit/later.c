/* What a later release may write is refused, or kept, as docs/format.md promises. */
#include "segfs/fs/fs.h"
#include "segfs/object/settings.h"
#include "segfs/segment/checksum.h"
#include "tests/unit/unit.h"

#define UNKNOWN_KEY 100

/* Sets a byte in both copies of the header in each of the first `slots` slots. */
static void set_in_headers(struct store *store, uint64_t size, uint64_t slots, size_t offset,
                           uint8_t value)
{
	for (uint64_t i = 0; i < 2 * slots; i++) {
		uint8_t *bytes = store->bytes + i / 2 * size + i % 2 * HEADER_SIZE;
		struct disk_header *disk = (struct disk_header *)bytes;

		if (memcmp(disk->magic, HEADER_MAGIC, sizeof(disk->magic)) != 0)
			continue;
		bytes[offset] = value;
		disk->sum = put64(checksum(disk, offsetof(struct disk_header, sum), 0));
	}
}

static void check_refused(struct store *store, enum segfs_probe found)
{
	const struct segfs_options ways[] = {
		{0}, {.read_only = true}, {.read_only = true, .no_index = true}};
	const struct segfs_check_options repairs[] = {{.repair = true}, {.rebuild_index = true}};
	struct memdev *dev = memdev_open(store);
	struct segfs_check_result result;
	struct segfs *fs;

	CHECK_EQ(segfs_probe(&dev->device), found);
	for (size_t i = 0; i < COUNT(ways); i++)
		CHECK_EQ(segfs_open(&dev->device, &ways[i], &fs, NULL), -EPROTONOSUPPORT);
	for (size_t i = 0; i < COUNT(repairs); i++)
		CHECK_EQ(segfs_check(&dev->device, &repairs[i], &result, NULL), -EPROTONOSUPPORT);
	CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
}

static void refuse_and_remake(size_t offset)
{
	const uint64_t size = 4 * MIB;
	struct fixture *f = fixture_new((struct setup){.segment_size = size});
	struct segfs_mkfs_options smaller = {.segment_size = MIB, .env = f->options.env};
	struct memdev *dev;

	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 9 * MIB);
	fixture_close(f);
	set_in_headers(f->store, size, 1, offset, 2);
	check_refused(f->store, SEGFS_PROBE_FIRST);
	set_in_headers(f->store, size, f->store->size / size, offset, 2);
	memset(f->store->bytes, 0, DATA_START);
	check_refused(f->store, SEGFS_PROBE_ELSEWHERE);

	/* No header of it is left to be taken for the new volume's. */
	f->store->segment_size = 0;
	dev = memdev_open(f->store);
	CHECK_OK(segfs_mkfs(&dev->device, &smaller, NULL));
	memdev_close(dev);
	memset(f->store->bytes, 0, DATA_START);
	fixture_open(f);
	CHECK_EQ(info_of(f->fs).segment_size, MIB);
	fixture_free(f);
}

TEST(a_higher_version_is_refused_even_without_its_anchor)
{
	refuse_and_remake(offsetof(struct disk_header, version));
}

TEST(an_incompatible_feature_is_refused_even_without_its_anchor)
{
	refuse_and_remake(offsetof(struct disk_header, incompatible));
}

static int put_unknown(struct op *op)
{
	const struct record shared = {
		.object = OBJECT_SHARED, .key = UNKNOWN_KEY, .span = 7, .type = RECORD_SHARED};
	int rc = change_begin(op);

	if (!rc)
		rc = setting_put(op, UNKNOWN_KEY, 7);
	if (!rc)
		rc = change_put(op, NULL, shared, NULL, 0);
	return rc ? rc : change_commit(op, PURPOSE_GROW);
}

static uint64_t unknown_setting(struct segfs *fs, uint64_t object)
{
	struct entry entry;
	struct op op;
	int rc;

	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, op_get(&op, object, UNKNOWN_KEY, &entry));
	CHECK_OK(op_leave(&op, rc));
	return entry.record.span;
}

FS_TEST(compatible_features_and_unknown_settings_are_kept)
{
	const uint64_t size = info_of(f->fs).segment_size;
	struct segfs_repack_result repacked;
	struct op op;
	int rc;

	op_enter(&op, &f->fs->engine, SEGFS_NOW);
	PERSIST(rc, put_unknown(&op));
	CHECK_OK(op_leave(&op, rc));
	fixture_close(f);
	set_in_headers(f->store, size, 1, offsetof(struct disk_header, compatible), 4);

	fixture_open(f);
	write_pattern(f->fs, make_file(f->fs, ROOT, "file"), 1, 0, 3 * MIB);
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){.all = true}, &repacked));
	fixture_close(f);
	check_is_clean(f->store, f->options);
	check_store(f->store,
	            (struct segfs_check_options){.rebuild_index = true, .env = f->options.env});

	fixture_open(f);
	CHECK_EQ(f->fs->engine.vol.identity.compatible, 4);
	CHECK_EQ(unknown_setting(f->fs, OBJECT_LOCAL), 7);
	CHECK_EQ(unknown_setting(f->fs, OBJECT_SHARED), 7);
}
