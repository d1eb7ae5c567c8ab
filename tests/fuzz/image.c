/*
 * A libFuzzer target; see tests/fuzz/run. An input's first byte chooses a base image
 * and what to do with it, and the rest are patches, each aimed at one structure.
 */
#include <stdio.h>
#include <sys/stat.h>

#include "segfs/segment/checksum.h"
#include "tests/support/atlas.h"

#define PAGE 4096U
#define IMAGE_SIZE (16 * MIB)
#define PATCHES_MAX 16
#define VISITS_MAX 40

struct patch {
	uint8_t kind, site[2], offset[2], how, value[2];
};

const bool fuzzer_believes_checksums = true;

static struct base {
	struct store *store;
	struct atlas atlas;
	uint64_t past;
} bases[2];

/* The image being tried. Only the pages that differ from its base are put back. */
static struct store *stores[COUNT(bases)];
static bool dirty[IMAGE_SIZE / PAGE];
static int (*plain_write)(struct segfs_device *, const struct iovec *, size_t, uint64_t);
static struct world world;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

void check_abandon(const char *file, int line, const char *message)
{
	fprintf(stderr, "%s:%d: %s\n", file, line, message);
	abort();
}

static void populate(struct segfs *fs, const char *name)
{
	static const char value[700] = "value";
	uint64_t dir = make_dir(fs, SEGFS_ROOT, name), file = make_file(fs, dir, "file");

	write_pattern(fs, file, 1, 0, 9000);
	write_pattern(fs, file, 2 | PATTERN_COMPRESSIBLE, 100, 5000);
	CHECK_OK(segfs_allocate(fs, file, 50, 200, SEGFS_ALLOCATE_PUNCH));
	CHECK_OK(segfs_save(fs, file));
	sync_tid(fs);
	CHECK_OK(segfs_setxattr(fs, file, "user.a", value, sizeof(value), 0));
	CHECK_OK(segfs_link(fs, file, dir, "link", 0, NULL));
	CHECK_OK(segfs_create(fs, make_dir(fs, dir, "sub"), "symlink",
	                      &(struct segfs_new){.mode = S_IFLNK | 0777, .target = "file"}, 0,
	                      NULL));
	CHECK_OK(segfs_rename(fs, dir, "link", SEGFS_ROOT, "link", 0));
	sync_tid(fs);
}

/* Two log segments, history and moved masters; if `crashed`, also a tail and an orphan. */
static void make_base(struct base *base, struct store **copy, bool crashed)
{
	struct fixture *f = fixture_new((struct setup){
		.size = IMAGE_SIZE, .codec = crashed ? SEGFS_CODEC_ZSTD : SEGFS_CODEC_LZ4});
	struct segfs_stat st;

	populate(f->fs, "one");
	base->past = tid_of(f->fs);
	write_pattern(f->fs, make_file(f->fs, SEGFS_ROOT, "big"), 3, 0, MIB);
	CHECK_OK(segfs_lookup(f->fs, SEGFS_NOW, SEGFS_ROOT, "big", SEGFS_HOLD, &st));
	CHECK_OK(segfs_unlink(f->fs, SEGFS_ROOT, "big"));
	CHECK_OK(segfs_checkpoint(f->fs));
	populate(f->fs, "two");
	if (crashed)
		fixture_kill(f);
	else
		fixture_close(f);
	base->store = f->store;
	base->atlas = atlas_of(f->store);
	*copy = store_new(IMAGE_SIZE);
	memcpy((*copy)->bytes, f->store->bytes, IMAGE_SIZE);
	free(f);
}

static void soil(uint64_t offset, uint64_t len)
{
	for (uint64_t page = offset / PAGE; page * PAGE < offset + len; page++)
		dirty[page] = true;
}

static int tracked_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                         uint64_t offset)
{
	int rc = plain_write(dev, iov, count, offset);

	soil(offset, iov_length(iov, count));
	return rc;
}

static void alter(uint8_t *bytes, uint64_t room, const struct patch *patch, const uint8_t *other)
{
	switch (patch->how % 8) {
	case 0:
		bytes[0] = patch->value[0];
		break;
	case 1:
		bytes[0] = (uint8_t)(bytes[0] + patch->value[0]);
		break;
	case 2:
		bytes[0] ^= (uint8_t)(1U << patch->value[0] % 8);
		break;
	case 3:
		memcpy(bytes, patch->value, min64(room, sizeof(patch->value)));
		break;
	case 4:
		memset(bytes, 0xff, min64(room, patch->value[0] % 8 + 1U));
		break;
	case 5:
		memset(bytes, 0, min64(room, patch->value[0] + 1U));
		break;
	default:
		/* The same field of another structure is a value that nearly makes sense. */
		memcpy(bytes, other, min64(room, 8));
	}
}

static void apply(const struct base *base, struct store *store, const struct patch *patch)
{
	const struct site *sites = base->atlas.sites[patch->kind % SITE_KINDS].at;
	size_t count = base->atlas.sites[patch->kind % SITE_KINDS].count;
	const struct site *site = &sites[(size_t)(patch->site[0] | patch->site[1] << 8) % count];
	/* The rest of a header is mostly unused. */
	uint64_t length = site->length == HEADER_SIZE ? 336 : site->length;
	uint64_t at = (uint64_t)(patch->offset[0] | patch->offset[1] << 8) % length;
	const uint8_t *other = base->store->bytes +
	                       min64(sites[patch->value[0] % count].offset + at, IMAGE_SIZE - 8);
	bool both = patch->how & 8;

	alter(store->bytes + site->offset + at, length - at, patch, other);
	soil(site->offset, length);
	if (both && site->copy && at < sizeof(struct disk_body)) {
		alter(store->bytes + site->copy + at, sizeof(struct disk_body) - at, patch, other);
		soil(site->copy, sizeof(struct disk_body));
	}
}

static void read_file(struct segfs *fs, uint64_t at, uint64_t ino)
{
	static char buf[SEGFS_XATTR_VALUE_MAX];
	int64_t offset = 0;

	CHECK_LE(segfs_listxattr(fs, at, ino, buf, sizeof(buf)), sizeof(buf));
	CHECK_LE(segfs_getxattr(fs, at, ino, "user.a", buf, sizeof(buf)), sizeof(buf));
	CHECK_LE(segfs_readlink(fs, at, ino, buf), SEGFS_SYMLINK_MAX);
	CHECK_LE(segfs_path(fs, at, ino, buf, 256), 0);
	for (int i = 0; i < 3 && offset >= 0; i++) {
		CHECK_LE(segfs_read(fs, at, ino, buf, 16 * KIB, (uint64_t)offset), 16 * KIB);
		offset = segfs_seek(fs, at, ino, (uint64_t)offset, i % 2 == 0);
	}
}

static void visit(struct segfs *fs, uint64_t at)
{
	uint64_t queue[VISITS_MAX] = {SEGFS_ROOT};
	struct segfs_dirent entries[8];
	struct segfs_stat st;

	for (size_t done = 0, count = 1; done < count; done++) {
		ssize_t listed = segfs_readdir(fs, at, queue[done], 0, entries, COUNT(entries));

		read_file(fs, at, queue[done]);
		for (ssize_t i = 0; i < listed && count < VISITS_MAX; i++) {
			CHECK_LE(segfs_lookup(fs, at, queue[done], entries[i].name, 0, &st), 0);
			queue[count++] = entries[i].ino;
		}
	}
}

/* Any of these may fail. */
static void change(struct segfs *fs)
{
	static const char bytes[300];
	struct segfs_stat st;

	if (!segfs_lookup(fs, SEGFS_NOW, SEGFS_ROOT, "link", 0, &st)) {
		CHECK_LE(segfs_write(fs, st.ino, bytes, sizeof(bytes), 40, 0), sizeof(bytes));
		segfs_setattr(fs, st.ino, SEGFS_SET_SIZE, &(struct segfs_stat){.size = 99}, NULL);
		segfs_removexattr(fs, st.ino, "user.a");
	}
	if (!segfs_lookup(fs, SEGFS_NOW, SEGFS_ROOT, "two", 0, &st)) {
		segfs_rename(fs, SEGFS_ROOT, "one", st.ino, "moved", 0);
		segfs_unlink(fs, st.ino, "file");
	}
	segfs_unlink(fs, SEGFS_ROOT, "link");
	segfs_create(fs, SEGFS_ROOT, "new", &(struct segfs_new){.mode = S_IFREG}, 0, NULL);
}

static void mount(struct segfs_device *dev, struct segfs_options options, uint64_t past)
{
	struct segfs_segment_info segments[16];
	struct segfs *fs;

	options.env = world_env(&world);
	if (segfs_open(dev, &options, &fs, NULL))
		return;
	if (!options.read_only)
		change(fs);
	visit(fs, SEGFS_NOW);
	visit(fs, past);
	info_of(fs);
	CHECK_LE(segfs_segments(fs, 0, segments, COUNT(segments)), COUNT(segments));
	segfs_close(fs, NULL);
}

static void hear(void *context, const struct segfs_finding *finding)
{
	(void)context;
	CHECK(finding->message[0] && (!finding->path || finding->path[0] == '/'));
}

static void exercise(struct store *store, unsigned mode, uint64_t past)
{
	struct segfs_check_options check = {.env = world_env(&world), .finding = hear};
	struct memdev *dev = memdev_open(store);
	struct segfs_check_result result;

	plain_write = dev->device.write;
	dev->device.write = tracked_write;
	check.repair = mode == 4;
	check.rebuild_index = mode == 5;
	if (mode >= 3)
		segfs_check(&dev->device, &check, &result, NULL);
	if (mode != 3)
		mount(&dev->device,
		      (struct segfs_options){.read_only = mode < 2, .no_index = mode == 1}, past);
	if (mode < 2 || mode == 3)
		CHECK_EQ(dev->counts.writes, 0);
	memdev_close(dev);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	size_t which = size ? data[0] % COUNT(bases) : 0;
	struct base *base = &bases[which];
	struct patch patch;

	if (!size)
		return 0;
	if (!base->store)
		make_base(base, &stores[which], which);
	world_init(&world, 2);
	for (size_t i = 0; i < min64((size - 1) / sizeof(patch), PATCHES_MAX); i++) {
		memcpy(&patch, data + 1 + i * sizeof(patch), sizeof(patch));
		apply(base, stores[which], &patch);
	}
	exercise(stores[which], data[0] / COUNT(bases) % 6, base->past);
	for (size_t page = 0; page < COUNT(dirty); page++)
		if (dirty[page])
			memcpy(stores[which]->bytes + page * PAGE, base->store->bytes + page * PAGE,
			       PAGE);
	memset(dirty, 0, sizeof(dirty));
	return 0;
}
