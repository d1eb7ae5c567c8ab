#include "tests/support/fixture.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "tests/support/rack.h"

struct fixture *fixture_new(struct setup setup)
{
	struct fixture *f = check_alloc(sizeof(*f));
	struct segfs_mkfs_options mkfs = {
		.segment_size = setup.segment_size ? setup.segment_size : MIB,
		.codec = setup.codec,
		.env = world_env(&f->world),
	};
	struct memdev *dev;

	world_init(&f->world, 1);
	f->store = store_new(setup.size ? setup.size : 64 * MIB);
	f->store->segment_size = mkfs.segment_size;
	f->options = (struct segfs_options){
		.background = setup.background, .cache_size = setup.cache_size, .env = mkfs.env};
	dev = memdev_open(f->store);
	CHECK_OK(segfs_mkfs(&dev->device, &mkfs, NULL));
	memdev_close(dev);
	fixture_open(f);
	return f;
}

void fixture_format_rack(struct fixture *f, enum segfs_codec codec)
{
	const struct segfs_mkfs_options mkfs = {
		.segment_size = f->store->segment_size, .codec = codec, .env = f->options.env};
	struct segfs_device *list = rack_open(f->store, true);

	CHECK_OK(segfs_mkfs(list, &mkfs, NULL));
	list->close(list);
}

void fixture_free(struct fixture *f)
{
	if (f->fs)
		fixture_close(f);
	store_free(f->store);
	free(f);
}

static struct segfs *open_or_fail(struct segfs_device *dev, const struct segfs_options *options)
{
	struct segfs_error err = {""};
	struct segfs *fs = NULL;
	int result = segfs_open(dev, options, &fs, &err);

	if (result != 0)
		FAIL("cannot open: %s (%s)", err.message, strerror(-result));
	return fs;
}

void fixture_open(struct fixture *f)
{
	if (f->store->next)
		f->list = rack_open(f->store, true);
	else
		f->dev = memdev_open(f->store);
	f->fs = open_or_fail(f->list ? f->list : &f->dev->device, &f->options);
}

static int release(struct fixture *f)
{
	int result = segfs_close(f->fs, NULL);

	if (f->list)
		f->list->close(f->list);
	else
		memdev_close(f->dev);
	f->list = NULL;
	f->fs = NULL;
	f->dev = NULL;
	return result;
}

void fixture_close(struct fixture *f)
{
	CHECK_OK(release(f));
}

void fixture_remount(struct fixture *f)
{
	fixture_close(f);
	fixture_open(f);
}

void fixture_kill(struct fixture *f)
{
	struct segfs_device *list = f->list ? f->list : &f->dev->device, *dev;

	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++) {
		((struct memdev *)dev)->write_error = EIO;
		((struct memdev *)dev)->flush_error = EIO;
	}
	/* Only to free its memory. It fails or not, as it has anything left to write. */
	(void)release(f);
}

void fixture_crash(struct fixture *f)
{
	fixture_kill(f);
	fixture_open(f);
}

struct reader reader_open(struct store *store, struct segfs_options options)
{
	struct reader reader = {.list = store->next ? rack_open(store, false) : NULL};

	options.read_only = true;
	if (!reader.list)
		reader.dev = memdev_open(store);
	reader.fs = open_or_fail(reader.list ? reader.list : &reader.dev->device, &options);
	return reader;
}

static void close_unwritten(struct segfs_device *list, bool may_be_written)
{
	struct segfs_device *dev;

	for (size_t i = 0; !may_be_written && (dev = segfs_devices_get(list, i)); i++)
		CHECK_EQ(((struct memdev *)dev)->counts.writes, 0);
	list->close(list);
}

void reader_close(struct reader reader)
{
	CHECK_OK(segfs_close(reader.fs, NULL));
	close_unwritten(reader.list ? reader.list : &reader.dev->device, false);
}

struct segfs_check_result check_store(struct store *store, struct segfs_check_options options)
{
	struct segfs_device *dev =
		store->next ? rack_open(store, false) : &memdev_open(store)->device;
	struct segfs_check_result result;
	struct segfs_error err = {""};

	if (segfs_check(dev, &options, &result, &err))
		FAIL("cannot check: %s", err.message);
	close_unwritten(dev, options.repair || options.rebuild_index);
	return result;
}

static void refuse_finding(void *context, const struct segfs_finding *finding)
{
	(void)context;
	if (finding->kind != SEGFS_FINDING_NOTE)
		FAIL("the check found: %s: %s", finding->path ? finding->path : "-",
		     finding->message);
}

void check_is_clean(struct store *store, struct segfs_options options)
{
	const struct segfs_check_options strict = {
		.cache_size = options.cache_size, .env = options.env, .finding = refuse_finding};

	CHECK_LE(1, check_store(store, strict).inodes);
}

struct segfs_info info_of(struct segfs *fs)
{
	struct segfs_info info;

	segfs_info(fs, &info);
	return info;
}

uint64_t tid_of(struct segfs *fs)
{
	return info_of(fs).tid;
}

uint64_t sync_tid(struct segfs *fs)
{
	uint64_t tid = 0;

	CHECK_OK(segfs_sync(fs, &tid));
	return tid;
}

struct segfs_stat stat_of(struct segfs *fs, uint64_t at, uint64_t ino)
{
	struct segfs_stat st;

	CHECK_OK(segfs_getattr(fs, at, ino, 0, &st));
	return st;
}

uint64_t ino_of(struct segfs *fs, uint64_t at, uint64_t dir, const char *name)
{
	struct segfs_stat st;
	int result = segfs_lookup(fs, at, dir, name, 0, &st);

	if (result == -ENOENT)
		return 0;
	CHECK_OK(result);
	return st.ino;
}

bool time_equal(struct segfs_time a, struct segfs_time b)
{
	return a.sec == b.sec && a.nsec == b.nsec;
}

const char *numbered(uint64_t number)
{
	static _Thread_local char name[24];

	snprintf(name, sizeof(name), "%" PRIu64, number);
	return name;
}

uint64_t make_node(struct segfs *fs, uint64_t dir, const char *name, uint32_t mode)
{
	struct segfs_stat st;

	CHECK_OK(segfs_create(fs, dir, name, &(struct segfs_new){.mode = mode}, 0, &st));
	return st.ino;
}

uint64_t make_file(struct segfs *fs, uint64_t dir, const char *name)
{
	return make_node(fs, dir, name, S_IFREG | 0644);
}

uint64_t make_dir(struct segfs *fs, uint64_t dir, const char *name)
{
	return make_node(fs, dir, name, S_IFDIR | 0755);
}

void set_size(struct segfs *fs, uint64_t ino, uint64_t size)
{
	CHECK_OK(segfs_setattr(fs, ino, SEGFS_SET_SIZE, &(struct segfs_stat){.size = size}, NULL));
}

static uint8_t *pattern_new(uint64_t seed, uint64_t offset, uint64_t len)
{
	uint8_t *bytes = check_alloc(len);

	if (seed != 0)
		pattern_fill(seed, offset, bytes, len);
	return bytes;
}

void write_pattern(struct segfs *fs, uint64_t ino, uint64_t seed, uint64_t offset, uint64_t len)
{
	uint8_t *bytes = pattern_new(seed, offset, len);

	for (uint64_t done = 0; done < len;) {
		ssize_t written = segfs_write(fs, ino, bytes + done, len - done, offset + done, 0);

		CHECK_LE(1, written);
		done += (uint64_t)written;
	}
	free(bytes);
}

void check_pattern(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t seed, uint64_t offset,
                   uint64_t len)
{
	uint8_t *expected = pattern_new(seed, offset, len);

	check_bytes(fs, at, ino, expected, offset, len);
	free(expected);
}

void check_bytes(struct segfs *fs, uint64_t at, uint64_t ino, const void *expected, uint64_t offset,
                 size_t len)
{
	const uint8_t *want = expected;
	uint8_t *got = check_alloc(len);

	/* So that a hole left unfilled does not pass for zeros. */
	memset(got, 0xa5, len);
	CHECK_EQ(segfs_read(fs, at, ino, got, len, offset), len);
	if (memcmp(got, want, len) != 0) {
		size_t i = 0;

		while (got[i] == want[i])
			i++;
		FAIL("byte %" PRIu64 " is %#x, not %#x", offset + i, got[i], want[i]);
	}
	free(got);
}

uint64_t write_until_full(struct segfs *fs, uint64_t file)
{
	static uint8_t bytes[128 * KIB];
	uint64_t size = 0;
	ssize_t len;

	do {
		pattern_fill(1, size, bytes, sizeof(bytes));
		len = segfs_write(fs, file, bytes, sizeof(bytes), size, 0);
		size += len > 0 ? (uint64_t)len : 0;
	} while (len > 0);
	CHECK_EQ(len, -ENOSPC);
	return size;
}
