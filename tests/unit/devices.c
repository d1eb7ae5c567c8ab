/* Volumes of several devices: naming, growing, adding, removing, and doing without one. */
#include <pthread.h>

#include "tests/support/rack.h"
#include "tests/unit/unit.h"

#define SMALL .size = (32 * MIB)

/* Gives the fixture a list, and a store that is not in the volume yet. */
static struct store *spare(struct fixture *f, uint64_t size)
{
	struct store *store = rack_extend(f->store, size);

	fixture_remount(f);
	return store;
}

static int try_add(struct fixture *f, struct store *store, const struct segfs_progress *progress)
{
	struct segfs_device *dev = rack_open_one(store, true);
	int result = segfs_add_device(f->fs, dev, progress, NULL);

	CHECK_OK(segfs_devices_put(f->list, dev));
	store->out = result != 0;
	if (store->out)
		segfs_devices_drop(f->list, dev);
	return result;
}

static struct store *add(struct fixture *f, uint64_t size)
{
	struct store *store = spare(f, size);

	CHECK_OK(try_add(f, store, NULL));
	return store;
}

static int try_remove(struct fixture *f, struct store *store, const struct segfs_progress *progress)
{
	struct segfs_device *dev = rack_find(f->list, store);
	int result = segfs_remove_device(f->fs, dev, 0, progress, NULL);

	store->out = result == 0;
	if (store->out)
		segfs_devices_drop(f->list, dev);
	return result;
}

/* Files of 1 MiB, named and seeded by their numbers. */
static void fill(struct fixture *f, uint64_t first, uint64_t last)
{
	for (uint64_t i = first; i <= last; i++)
		write_pattern(f->fs, make_file(f->fs, ROOT, numbered(i)), i, 0, MIB);
}

static void check_files(struct segfs *fs, uint64_t at, uint64_t first, uint64_t last)
{
	for (uint64_t i = first; i <= last; i++)
		check_pattern(fs, at, ino_of(fs, at, ROOT, numbered(i)), i, 0, MIB);
}

static struct store *copy_of(struct fixture *f, const struct store *original)
{
	struct store *copy = rack_extend(f->store, original->size);

	memcpy(copy->bytes, original->bytes, original->size);
	return copy;
}

static void check_refused(struct fixture *f, int code, const char *words)
{
	struct segfs_error err = {""};

	CHECK_EQ(rack_try(f->store, &err), code);
	if (!strstr(err.message, words))
		FAIL("'%s' does not say '%s'", err.message, words);
}

static void swap(struct store *a, struct store *b)
{
	a->out = !a->out;
	b->out = !b->out;
}

static bool count_down(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)stage;
	(void)done;
	(void)total;
	return --*(int *)context > 0;
}

FS_TEST_WITH(growing_makes_room_and_survives_a_crash, .size = 64 * MIB)
{
	fixture_close(f);
	f->store->size = 16 * MIB;
	fixture_format_rack(f, SEGFS_CODEC_NONE);
	fixture_open(f);
	CHECK_EQ(segfs_grow(f->fs, &f->dev->device, 15 * MIB, NULL, NULL), -EINVAL);
	CHECK_EQ(segfs_grow(f->fs, &f->dev->device, 65 * MIB, NULL, NULL), -ENOTSUP);
	CHECK_OK(segfs_grow(f->fs, &f->dev->device, 40 * MIB, NULL, NULL));
	fixture_crash(f);
	CHECK_EQ(info_of(f->fs).total_bytes, 40 * MIB);
	f->store->size = 64 * MIB;
	CHECK_OK(segfs_grow(f->fs, &f->dev->device, 0, NULL, NULL));
	fill(f, 1, 44);
	fixture_close(f);
	/* The size must not depend on the first header alone. */
	memset(f->store->bytes, 0, 8 * KIB);
	fixture_open(f);
	CHECK_EQ(info_of(f->fs).total_bytes, 64 * MIB);
	check_files(f->fs, NOW, 1, 44);
}

FS_TEST_WITH(files_span_devices_named_in_any_order, SMALL)
{
	add(f, 16 * MIB);
	add(f, 32 * MIB);
	CHECK_EQ(info_of(f->fs).total_bytes, 80 * MIB);
	fill(f, 1, 52);
	for (int turn = 0; turn < 3; turn++) {
		fixture_remount(f);
		check_files(f->fs, NOW, 1, 52);
	}
	fixture_close(f);
	check_is_clean(f->store, f->options);
	CHECK(check_store(f->store, (struct segfs_check_options){.rebuild_index = true}).rebuilt);
	fixture_open(f);
	check_files(f->fs, NOW, 1, 52);
}

FS_TEST_WITH(a_commit_flushes_only_the_device_that_it_touched, SMALL)
{
	struct store *second = add(f, 32 * MIB);
	struct memdev *a = (struct memdev *)rack_find(f->list, f->store);
	struct memdev *b = (struct memdev *)rack_find(f->list, second);

	sync_tid(f->fs);
	memdev_reset_counts(a);
	memdev_reset_counts(b);
	make_file(f->fs, ROOT, "file");
	sync_tid(f->fs);
	CHECK_EQ(a->counts.flushes, 1);
	CHECK_EQ(b->counts.writes + b->counts.flushes, 0);
}

FS_TEST_WITH(removing_the_first_device_keeps_the_present_and_the_past, SMALL)
{
	uint64_t past;

	fill(f, 1, 12);
	past = sync_tid(f->fs);
	CHECK_OK(segfs_unlink(f->fs, ROOT, "1"));
	add(f, 32 * MIB);
	CHECK_OK(try_remove(f, f->store, NULL));
	fixture_crash(f);
	CHECK_EQ(info_of(f->fs).total_bytes, 32 * MIB);
	check_files(f->fs, NOW, 2, 12);
	check_files(f->fs, past, 1, 12);
	CHECK_EQ(try_remove(f, f->store->next, NULL), -EINVAL);
	fixture_close(f);
	check_is_clean(f->store, f->options);
}

FS_TEST_WITH(the_last_device_opens_without_a_list, SMALL)
{
	struct store *second = add(f, 32 * MIB);
	struct reader reader;

	fill(f, 1, 3);
	CHECK_OK(try_remove(f, f->store, NULL));
	reader = reader_open(second, f->options);
	CHECK(!reader.list);
	check_files(reader.fs, NOW, 1, 3);
	reader_close(reader);
}

FS_TEST_WITH(a_stopped_removal_goes_on_where_it_was, .size = 64 * MIB)
{
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];
	int left = 3, stops = 0, result;

	fill(f, 1, 30);
	add(f, 64 * MIB);
	while ((result = try_remove(f, f->store, &(struct segfs_progress){&left, count_down}))) {
		CHECK_EQ(result, -ECANCELED);
		CHECK_EQ(segfs_devices(f->fs, devices), 2);
		CHECK(devices[0].leaving);
		fixture_crash(f);
		left = 3 << ++stops;
	}
	CHECK_LE(1, stops);
	check_files(f->fs, NOW, 1, 30);
}

static struct segfs_device_info device_at(struct fixture *f, size_t place)
{
	struct segfs_device_info devices[SEGFS_DEVICES_MAX];

	CHECK_LE(place + 1, segfs_devices(f->fs, devices));
	return devices[place];
}

static void begin_to_remove(struct fixture *f, struct store *store)
{
	int left = 1;

	CHECK_EQ(try_remove(f, store, &(struct segfs_progress){&left, count_down}), -ECANCELED);
}

FS_TEST_WITH(a_device_that_is_half_removed_is_filled_last, SMALL)
{
	uint64_t used;

	fill(f, 1, 4);
	add(f, 32 * MIB);
	begin_to_remove(f, f->store);
	fixture_crash(f);
	used = device_at(f, 0).segments_used;
	fill(f, 5, 20);
	/* The index may have begun a segment. */
	CHECK_LE(device_at(f, 0).segments_used, used + 1);
	fill(f, 21, 36);
	check_files(f->fs, NOW, 1, 36);
	CHECK_EQ(try_remove(f, f->store, NULL), -ENOSPC);
	fixture_crash(f);
	CHECK(!device_at(f, 0).leaving);
}

FS_TEST_WITH(growing_a_device_calls_off_its_removal, SMALL)
{
	fill(f, 1, 4);
	add(f, 32 * MIB);
	begin_to_remove(f, f->store);
	CHECK_OK(segfs_grow(f->fs, rack_find(f->list, f->store), 0, NULL, NULL));
	fixture_crash(f);
	CHECK(!device_at(f, 0).leaving);
}

FS_TEST_WITH(a_device_in_the_place_of_a_removed_one_is_not_leaving, SMALL)
{
	CHECK_OK(try_remove(f, add(f, 32 * MIB), NULL));
	add(f, 32 * MIB);
	CHECK(!device_at(f, 1).leaving);
	fixture_crash(f);
	CHECK(!device_at(f, 1).leaving);
}

FS_TEST_WITH(a_stopped_addition_changes_nothing, SMALL)
{
	struct store *second = spare(f, 32 * MIB);
	int left = 3;

	CHECK_EQ(try_add(f, second, &(struct segfs_progress){&left, count_down}), -ECANCELED);
	CHECK_EQ(try_add(f, rack_extend(f->store, 15 * MIB), NULL), -EINVAL);
	CHECK_EQ(segfs_add_device(f->fs, rack_find(f->list, f->store), NULL, NULL), -EEXIST);
	fixture_remount(f);
	CHECK_EQ(info_of(f->fs).total_bytes, 32 * MIB);
	CHECK_OK(try_add(f, second, NULL));
}

/* Whether or not the data would fit, the reserves must; and history is not given up for it. */
FS_TEST_WITH(a_removal_needs_room_for_everything, SMALL)
{
	struct store *second = add(f, 32 * MIB);
	uint64_t past;

	fill(f, 1, 26);
	past = sync_tid(f->fs);
	for (uint64_t i = 11; i <= 26; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	CHECK_EQ(try_remove(f, second, NULL), -ENOSPC);
	check_files(f->fs, past, 1, 26);
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}));
	CHECK_OK(try_remove(f, second, NULL));
	fill(f, 31, 36);
	check_files(f->fs, NOW, 1, 10);
}

FS_TEST_WITH(a_removal_first_collects_the_garbage_on_the_others, SMALL)
{
	struct store *second = add(f, 32 * MIB);
	uint64_t ino = make_file(f->fs, ROOT, "churn");

	for (uint64_t i = 1; i <= 80; i++) {
		write_pattern(f->fs, ino, i, 0, MIB);
		if (i % 8 == 0)
			fill(f, i / 8, i / 8);
	}
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}));
	CHECK_OK(try_remove(f, second, NULL));
	check_files(f->fs, NOW, 1, 10);
	check_pattern(f->fs, NOW, ino, 80, 0, MIB);
}

FS_TEST_WITH(a_stranger_is_refused, SMALL)
{
	struct fixture *other = fixture_new((struct setup){SMALL});

	add(f, 16 * MIB);
	fixture_close(f);
	fixture_close(other);
	fixture_format_rack(other, SEGFS_CODEC_NONE);
	copy_of(f, other->store)->out = false;
	for (int turn = 0; turn < 3; turn++)
		check_refused(f, -EXDEV, "disk2 belongs to a different volume");
	memset(f->store->next->next->bytes, 0, 32 * MIB);
	check_refused(f, -EMEDIUMTYPE, "disk2: not a segfs volume");
	fixture_free(other);
}

FS_TEST_WITH(a_stale_copy_is_refused, SMALL)
{
	struct store *second = add(f, 16 * MIB), *copy;

	fixture_close(f);
	copy = copy_of(f, second);
	copy->out = false;
	check_refused(f, -EXDEV, "copies of one device");
	second->out = true;
	CHECK_OK(rack_try(f->store, NULL));
	swap(second, copy);
	fixture_open(f);
	fixture_kill(f);
	swap(second, copy);
	check_refused(f, -EXDEV, "disk2 is a stale copy");
}

FS_TEST_WITH(copies_that_went_their_own_ways_do_not_mix, SMALL)
{
	struct store *b = add(f, 16 * MIB), *a2, *b2;

	fixture_close(f);
	a2 = copy_of(f, f->store);
	b2 = copy_of(f, b);
	for (int side = 0; side < 2; side++) {
		fixture_open(f);
		fixture_close(f);
		swap(f->store, a2);
		swap(b, b2);
	}
	swap(b, b2);
	check_refused(f, -EXDEV, "stale copy");
}

FS_TEST_WITH(a_removed_device_is_refused_even_when_its_index_is_reused, SMALL)
{
	struct store *second = add(f, 32 * MIB), *copy, *third;

	fill(f, 1, 3);
	sync_tid(f->fs);
	copy = copy_of(f, second);
	CHECK_OK(try_remove(f, second, NULL));
	copy->out = false;
	check_refused(f, -EXDEV, "disk2 was removed");
	copy->out = true;
	third = add(f, 32 * MIB);
	swap(third, copy);
	check_refused(f, -EXDEV, "disk2 was removed");
	swap(third, copy);
}

/* Its labels have the right salt, and must not be taken for segments. */
FS_TEST_WITH(an_old_copy_can_be_added_as_a_new_device, SMALL)
{
	struct store *copy;

	fill(f, 1, 8);
	sync_tid(f->fs);
	copy = copy_of(f, f->store);
	fixture_remount(f);
	for (uint64_t i = 1; i <= 4; i++)
		CHECK_OK(segfs_unlink(f->fs, ROOT, numbered(i)));
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}));
	CHECK_OK(segfs_repack(f->fs, &(struct segfs_repack_options){.all = true},
	                      &(struct segfs_repack_result){0}));
	CHECK_OK(try_add(f, copy, NULL));
	fixture_close(f);
	CHECK_EQ(check_store(f->store, (struct segfs_check_options){.rebuild_index = true})
	                 .remaining,
	         0);
	fixture_open(f);
	CHECK_EQ(ino_of(f->fs, NOW, ROOT, "1"), 0);
	check_files(f->fs, NOW, 5, 8);
}

/* Gives how many of the files can be read. All must be listed. */
static int read_degraded(struct fixture *f, struct store *missing, uint64_t files)
{
	struct segfs_options options = f->options;
	uint8_t *bytes = check_alloc(MIB);
	struct reader reader;
	int whole = 0;

	missing->out = true;
	check_refused(f, -ENODEV, missing->name);
	options.degraded = true;
	reader = reader_open(f->store, options);
	CHECK_EQ(info_of(reader.fs).devices_missing, 1);
	for (uint64_t i = 1; i <= files; i++) {
		uint64_t ino = ino_of(reader.fs, NOW, ROOT, numbered(i));

		CHECK_EQ(stat_of(reader.fs, NOW, ino).size, MIB);
		if (segfs_read(reader.fs, NOW, ino, bytes, MIB, 0) == -EIO)
			continue;
		check_pattern(reader.fs, NOW, ino, i, 0, MIB);
		whole++;
	}
	reader_close(reader);
	missing->out = false;
	free(bytes);
	return whole;
}

FS_TEST_WITH(either_device_can_be_read_without_the_other, SMALL)
{
	struct store *second;
	int on_first, on_second;

	fill(f, 1, 18);
	second = add(f, 32 * MIB);
	fill(f, 19, 38);
	fixture_close(f);
	on_first = read_degraded(f, second, 38);
	on_second = read_degraded(f, f->store, 38);
	CHECK(on_first >= 18 && on_second >= 10);
	/* One file may lie on both. */
	CHECK(on_first + on_second == 37 || on_first + on_second == 38);
}

FS_TEST_WITH(a_degraded_reader_says_when_the_end_of_the_log_is_missing, SMALL)
{
	struct segfs_options options = {.degraded = true};
	struct segfs_device *list;
	struct reader reader;
	struct segfs *fs;
	uint64_t tid;

	add(f, 32 * MIB);
	CHECK_OK(segfs_checkpoint(f->fs));
	make_file(f->fs, ROOT, "late");
	tid = sync_tid(f->fs);
	fixture_kill(f);
	f->store->out = true;
	reader = reader_open(f->store, options);
	CHECK(info_of(reader.fs).end_missing && tid_of(reader.fs) < tid);
	reader_close(reader);
	list = rack_open(f->store, true);
	CHECK_EQ(segfs_open(list, &options, &fs, NULL), -ENODEV);
	list->close(list);
	swap(f->store, f->store->next);
	reader = reader_open(f->store, options);
	CHECK(!info_of(reader.fs).end_missing && tid_of(reader.fs) == tid);
	reader_close(reader);
}

FS_TEST_WITH(locks_hold_whichever_devices_are_named, SMALL)
{
	struct store *second = add(f, 32 * MIB);
	struct memdev *dev = memdev_open(second);
	struct segfs_options options = {.read_only = true, .degraded = true};
	struct segfs *fs;

	CHECK_EQ(segfs_open(&dev->device, &f->options, &fs, NULL), -EBUSY);
	CHECK_EQ(segfs_device_claim(&dev->device, 0, NULL), -EBUSY);
	fill(f, 1, 2);
	CHECK_OK(segfs_checkpoint(f->fs));
	options.pinned_tid = sync_tid(f->fs);
	CHECK_OK(segfs_open(&dev->device, &options, &fs, NULL));
	CHECK_OK(segfs_unlink(f->fs, ROOT, "1"));
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW},
	                     &(struct segfs_prune_result){0}));
	check_files(f->fs, options.pinned_tid, 1, 2);
	CHECK_EQ(try_remove(f, second, NULL), -EBUSY);
	CHECK_OK(segfs_close(fs, NULL));
	CHECK_OK(try_remove(f, second, NULL));
	CHECK_OK(segfs_device_claim(&dev->device, 0, NULL));
	memdev_close(dev);
}

FS_TEST_WITH(a_device_with_a_destroyed_anchor_still_belongs, SMALL)
{
	struct store *second = add(f, 32 * MIB);

	fill(f, 1, 4);
	fixture_close(f);
	memset(second->bytes, 0, 8 * KIB);
	fixture_open(f);
	fixture_close(f);
	memset(f->store->bytes, 0, 8 * KIB);
	fixture_open(f);
	check_files(f->fs, NOW, 1, 4);
}

struct load {
	struct fixture *f;
	atomic_bool stop;
	uint64_t rounds;
};

static void *read_and_write(void *argument)
{
	struct load *load = argument;
	struct segfs *fs = load->f->fs;
	uint64_t ino = make_file(fs, ROOT, "busy");

	do {
		write_pattern(fs, ino, ++load->rounds, 0, 4 * KIB);
		check_pattern(fs, NOW, ino, load->rounds, 0, 4 * KIB);
		check_files(fs, NOW, load->rounds % 8 + 1, load->rounds % 8 + 1);
	} while (!load->stop);
	return NULL;
}

FS_TEST_WITH(devices_come_and_go_under_load, .size = 64 * MIB, .background = true)
{
	struct store *in = f->store, *out = spare(f, 64 * MIB);
	struct load load = {.f = f};
	pthread_t thread;

	fill(f, 1, 8);
	CHECK_OK(pthread_create(&thread, NULL, read_and_write, &load));
	for (int turn = 0; turn < 6; turn++) {
		struct store *left = in;

		CHECK_OK(try_add(f, out, NULL));
		CHECK_OK(try_remove(f, in, NULL));
		in = out;
		out = left;
	}
	load.stop = true;
	CHECK_OK(pthread_join(thread, NULL));
	fixture_close(f);
	check_is_clean(f->store, f->options);
}
