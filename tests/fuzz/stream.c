/*
 * A libFuzzer target; see tests/fuzz/run. An input's first byte chooses a volume and a true
 * stream for it, and the rest are patches, each aimed at one part of that. The stream is
 * then sealed, so that only the receiver's own checks stand between it and the volume.
 */
#include <stdio.h>

#include "segfs/segment/checksum.h"
#include "tests/support/tape.h"

#define PAGE 4096U
#define IMAGE_SIZE (20 * MIB)
#define PATCHES_MAX 16
#define VISITS_MAX 40

struct patch {
	uint8_t site[2], offset[2], how, value[3];
};

enum scene {
	SCENE_EMPTY,  /* a slave that has nothing yet */
	SCENE_BEHIND, /* one that has missed some pruning and purging */
	SCENE_FOLLOWER,
	SCENE_FORKED, /* an old master, which is told to discard */
	SCENES
};

const bool fuzzer_believes_checksums = false;

static struct base {
	struct store *pristine, *store;
	struct tape tape;
	uint64_t snapshot, digest; /* that no stream may take away or alter; or 0 */
} bases[SCENES];

/* Only the pages that have been written are put back. */
static bool dirty[IMAGE_SIZE / PAGE];
static int (*plain_write)(struct segfs_device *, const struct iovec *, size_t, uint64_t);
static struct world world;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

void check_abandon(const char *file, int line, const char *message)
{
	fprintf(stderr, "%s:%d: %s\n", file, line, message);
	abort();
}

static void move_on(struct segfs *fs, uint64_t dir, uint64_t fleeting)
{
	struct segfs_prune_options prune = {.first = tid_of(fs)};
	struct segfs_prune_result pruned;
	uint64_t file = ino_of(fs, SEGFS_NOW, dir, "file"), tid;

	CHECK_OK(segfs_removexattr(fs, file, "user.long"));
	prune.last = tid_of(fs);
	CHECK_OK(segfs_set_no_history(fs, file, true));
	write_pattern(fs, file, 4, 0, 4200);
	write_pattern(fs, fleeting, 5, 0, 30);
	CHECK_OK(segfs_unlink(fs, dir, "purged"));
	purge_entry(fs, dir, "purged");
	CHECK_OK(segfs_prune(fs, &prune, &pruned));
	make_variety(fs, "two");
	CHECK_OK(segfs_snapshot_delete(fs, "again"));
	CHECK_OK(segfs_snapshot_create(fs, "again", SEGFS_NOW, &tid));
}

static void keep(struct base *base, struct fixture *f)
{
	fixture_close(f);
	base->pristine = f->store;
	base->store = store_new(IMAGE_SIZE);
	memcpy(base->store->bytes, f->store->bytes, IMAGE_SIZE);
	free(f);
}

static void make_base(struct base *base, enum scene scene)
{
	const struct setup setup = {.size = IMAGE_SIZE,
	                            .codec = scene % 2 ? SEGFS_CODEC_LZ4 : SEGFS_CODEC_ZSTD};
	struct fixture *source = fixture_new(setup), *target = slave_new(source->fs, setup);
	uint64_t dir = make_variety(source->fs, "one"), since, snapshot;
	uint64_t fleeting = make_file(source->fs, dir, "fleeting");
	struct segfs_sender *watcher = NULL;

	CHECK_OK(segfs_set_no_history(source->fs, fleeting, true));
	make_file(source->fs, dir, "purged");
	CHECK_OK(segfs_snapshot_create(source->fs, "again", SEGFS_NOW, &snapshot));
	make_file(source->fs, dir, "later");
	if (scene != SCENE_EMPTY)
		catch_up(source->fs, target->fs);
	since = tid_of(target->fs);
	if (scene == SCENE_BEHIND) {
		base->snapshot = snapshot;
		base->digest = digest_of(target->fs, snapshot);
	} else if (scene == SCENE_FOLLOWER) {
		slave_follow_deletions(target->fs);
	} else if (scene == SCENE_FORKED) {
		struct fixture *heir = target;

		CHECK_OK(segfs_promote(heir->fs, false, &since, NULL));
		target = source;
		source = heir;
		CHECK_OK(segfs_unlink(target->fs, dir, "file"));
		since = 0;
	}
	/* While a sender is at work, what files without history had stays in the stream. */
	if (scene != SCENE_FOLLOWER)
		CHECK_OK(segfs_sender_new(source->fs, &watcher, NULL));
	move_on(source->fs, dir, fleeting);
	base->tape = tape_record(source->fs, since);
	segfs_sender_free(watcher);
	fixture_free(source);
	keep(base, target);
}

static int tracked_write(struct segfs_device *dev, const struct iovec *iov, size_t count,
                         uint64_t offset)
{
	for (uint64_t page = offset / PAGE; page * PAGE < offset + iov_length(iov, count); page++)
		dirty[page] = true;
	return plain_write(dev, iov, count, offset);
}

static void alter(uint8_t *bytes, size_t room, const struct patch *patch)
{
	const unsigned how = patch->how % 16;
	le64 number = {0};

	if (how < 2) {
		bytes[0] ^= how ? patch->value[0] : (uint8_t)(1U << patch->value[0] % 8);
	} else if (how == 2) {
		memcpy(bytes, patch->value, min64(room, sizeof(patch->value)));
	} else if (how < 5) {
		memset(bytes, how == 3 ? 0xff : 0, min64(room, patch->value[0] % 8 + 1U));
	} else {
		/* TIDs and inode numbers are consecutive, so this leads to others that exist. */
		memcpy(&number, bytes, min64(room, sizeof(number)));
		number = put64(get64(number) + patch->value[0] % 64 - 32);
		memcpy(bytes, &number, min64(room, sizeof(number)));
	}
}

static void apply(struct tape *tape, const struct patch *patch)
{
	size_t site = (size_t)(patch->site[0] | patch->site[1] << 8) % tape->parts.count;
	size_t other = (size_t)(patch->value[0] | patch->value[1] << 8) % tape->parts.count;
	size_t count = min64(patch->value[2] % 8 + 1U, tape->parts.count - site);
	struct part *part = &tape->parts.at[site];
	size_t at = (size_t)(patch->offset[0] | patch->offset[1] << 8) % max64(part->length, 1);
	uint8_t *bytes = tape_at(tape, site);

	switch (patch->how % 16) {
	case 9:
	case 10:
		/* The same field of another part is a value that nearly makes sense. */
		at -= at % 8;
		memmove(bytes + at,
		        (uint8_t *)tape_at(tape, other) + min64(at, tape->parts.at[other].length),
		        min64(8, excess(min64(part->length, tape->parts.at[other].length), at)));
		break;
	case 11:
	case 12:
		tape_remove(tape, site, min64(count, tape->parts.count - 1));
		break;
	case 13:
		/* The copy shares its bytes, and so any later patches. */
		for (size_t i = 0; i < count; i++)
			tape_insert(tape, other + i,
			            tape->parts.at[site + i + (other <= site ? i : 0)]);
		break;
	case 14:
		part->length = at;
		break;
	case 15:
		part->kind = PART_HEAD;
		part->frame = patch->value[0] % (FRAME_END + 2);
		break;
	default:
		if (patch->how % 16 > 5)
			at -= at % 8;
		if (part->length)
			alter(bytes + at, part->length - at, patch);
	}
	if (patch->how < 0xf0)
		tape_reseal_data(tape, site);
}

/* A forged tree need not hang together, so any of this may fail. */
static void visit(struct segfs *fs)
{
	static char buf[SEGFS_XATTR_VALUE_MAX];
	uint64_t queue[VISITS_MAX] = {SEGFS_ROOT};
	struct segfs_dirent entries[8];

	for (size_t done = 0, count = 1; done < count; done++) {
		uint64_t ino = queue[done];
		ssize_t listed = segfs_readdir(fs, SEGFS_NOW, ino, 0, entries, COUNT(entries));

		CHECK_LE(segfs_listxattr(fs, SEGFS_NOW, ino, buf, sizeof(buf)), sizeof(buf));
		CHECK_LE(segfs_readlink(fs, SEGFS_NOW, ino, buf), SEGFS_SYMLINK_MAX);
		CHECK_LE(segfs_read(fs, SEGFS_NOW, ino, buf, 8 * KIB, 0), 8 * KIB);
		CHECK_LE(segfs_read(fs, SEGFS_NOW, ino, buf, 8 * KIB, MIB), 8 * KIB);
		CHECK_LE(segfs_path(fs, SEGFS_NOW, ino, buf, 256), 0);
		for (ssize_t i = 0; i < listed && count < VISITS_MAX; i++) {
			const char *name = entries[i].name;

			CHECK(name[0] && !strchr(name, '/') && strcmp(name, ".") != 0 &&
			      strcmp(name, "..") != 0);
			queue[count++] = entries[i].ino;
		}
	}
}

static struct segfs *open_volume(struct memdev *dev)
{
	const struct segfs_options options = {.following = true, .env = world_env(&world)};
	struct segfs_error err;
	struct segfs *fs;

	if (segfs_open(&dev->device, &options, &fs, &err))
		FAIL("cannot open: %s", err.message);
	return fs;
}

static void refuse_fault(void *context, const struct segfs_finding *finding)
{
	(void)context;
	if (finding->kind == SEGFS_FINDING_FAULT)
		FAIL("the check found: %s", finding->message);
}

static void exercise(const struct base *base, const struct tape *tape, bool patched, bool tidy)
{
	const struct segfs_check_options check = {
		.checksums_only = patched, .env = world_env(&world), .finding = refuse_fault};
	struct memdev *dev = memdev_open(base->store);
	struct segfs *fs;
	uint64_t shown;
	int rc;

	plain_write = dev->device.write;
	dev->device.write = tracked_write;
	fs = open_volume(dev);
	rc = tape_play(tape, fs, base == &bases[SCENE_FORKED]);
	CHECK(patched || !rc);
	CHECK(!info_of(fs).failed);
	visit(fs);
	if (tidy)
		prune_and_repack(fs);
	shown = tid_of(fs);
	if (shown)
		CHECK_OK(segfs_check_tid(fs, shown, NULL));
	CHECK_OK(segfs_close(fs, NULL));
	check_store(base->store, check);
	fs = open_volume(dev);
	CHECK_EQ(tid_of(fs), shown);
	if (base->snapshot)
		CHECK_EQ(digest_of(fs, base->snapshot), base->digest);
	CHECK_OK(segfs_close(fs, NULL));
	memdev_close(dev);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct patch patch;
	struct base *base;
	struct tape tape;

	if (!size)
		return 0;
	base = &bases[data[0] % SCENES];
	if (!base->store)
		make_base(base, data[0] % SCENES);
	world_init(&world, 2);
	tape = tape_copy(&base->tape);
	for (size_t i = 0; i < min64((size - 1) / sizeof(patch), PATCHES_MAX); i++) {
		memcpy(&patch, data + 1 + i * sizeof(patch), sizeof(patch));
		apply(&tape, &patch);
	}
	exercise(base, &tape, size > sizeof(patch), data[0] / SCENES % 4 == 0);
	tape_free(&tape);
	for (size_t page = 0; page < COUNT(dirty); page++)
		if (dirty[page])
			memcpy(base->store->bytes + page * PAGE,
			       base->pristine->bytes + page * PAGE, PAGE);
	memset(dirty, 0, sizeof(dirty));
	return 0;
}
