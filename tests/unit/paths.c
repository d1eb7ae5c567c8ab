/* Files by path and by handle, and on the caller's memory. */
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/unit.h"

static void make_link(struct segfs *fs, uint64_t dir, const char *name, const char *target)
{
	const struct segfs_new what = {.mode = S_IFLNK | 0777, .target = target};

	CHECK_OK(segfs_create(fs, dir, name, &what, 0, NULL));
}

/* The inode number, or a negative errno. */
static int64_t found(struct segfs *fs, uint64_t dir, const char *path, unsigned flags)
{
	struct segfs_stat st;
	int rc = segfs_resolve(fs, NOW, dir, path, flags, &st);

	return rc ? rc : (int64_t)st.ino;
}

static void put(struct segfs *fs, const char *path, const char *text)
{
	struct segfs_file *file;

	CHECK_OK(segfs_file_open(fs, NOW, path, SEGFS_OPEN_CREATE | SEGFS_OPEN_TRUNCATE, 0640,
	                         &file));
	CHECK_OK(segfs_file_write(file, text, strlen(text)));
	CHECK_OK(segfs_file_close(file));
}

static void check_rest(struct segfs_file *file, const char *text)
{
	char bytes[64] = "";

	CHECK_EQ(segfs_file_read(file, bytes, sizeof(bytes) - 1), strlen(text));
	CHECK(!strcmp(bytes, text));
}

static void check_text(struct segfs *fs, uint64_t at, const char *path, const char *text)
{
	struct segfs_file *file;

	CHECK_OK(segfs_file_open(fs, at, path, 0, 0, &file));
	check_rest(file, text);
	CHECK_OK(segfs_file_close(file));
}

static int refusal(struct segfs *fs, uint64_t at, const char *path, unsigned flags)
{
	struct segfs_file *file;
	int rc = segfs_file_open(fs, at, path, flags, 0600, &file);

	CHECK(!file);
	return rc;
}

FS_TEST(are_followed_as_by_the_kernel)
{
	uint64_t a = make_dir(f->fs, ROOT, "a"), b = make_dir(f->fs, a, "b");
	uint64_t file = make_file(f->fs, b, "f");
	char long_name[SEGFS_NAME_MAX + 2] = "";

	CHECK_EQ(found(f->fs, ROOT, "a/b/f", 0), file);
	CHECK_EQ(found(f->fs, b, "//a/./b//f", 0), file);
	CHECK_EQ(found(f->fs, b, "../../../../a/b/", 0), b);
	CHECK_EQ(found(f->fs, b, ".", 0), b);
	CHECK_EQ(found(f->fs, b, "/", 0), ROOT);
	CHECK_EQ(found(f->fs, b, "", 0), -ENOENT);
	CHECK_EQ(found(f->fs, b, "f/", 0), -ENOTDIR);
	CHECK_EQ(found(f->fs, b, "f/..", 0), -ENOTDIR);
	CHECK_EQ(found(f->fs, b, "none/..", 0), -ENOENT);
	memset(long_name, 'x', SEGFS_NAME_MAX + 1);
	CHECK_EQ(found(f->fs, b, long_name, 0), -ENAMETOOLONG);
	CHECK_EQ(found(f->fs, b, long_name + 1, 0), -ENOENT);
}

FS_TEST(links_lead_within_the_volume)
{
	uint64_t a = make_dir(f->fs, ROOT, "a"), b = make_dir(f->fs, a, "b");
	uint64_t file = make_file(f->fs, b, "f");

	make_link(f->fs, a, "near", "b");
	make_link(f->fs, ROOT, "far", "../../a/near");
	make_link(f->fs, b, "top", "/far/f");
	make_link(f->fs, b, "loop", "loop");
	CHECK_EQ(found(f->fs, ROOT, "far/top", 0), file);
	CHECK_EQ(found(f->fs, ROOT, "far/..", 0), a);
	CHECK_EQ(found(f->fs, ROOT, "far/top", SEGFS_NO_FOLLOW), ino_of(f->fs, NOW, b, "top"));
	CHECK_EQ(found(f->fs, ROOT, "far/", SEGFS_NO_FOLLOW), b);
	CHECK_EQ(found(f->fs, ROOT, "far/top/", 0), -ENOTDIR);
	CHECK_EQ(found(f->fs, ROOT, "far/loop", 0), -ELOOP);
	CHECK_EQ(found(f->fs, ROOT, "far/f", SEGFS_NO_SYMLINKS), -ELOOP);
	CHECK_EQ(found(f->fs, b, "top", SEGFS_NO_SYMLINKS | SEGFS_NO_FOLLOW),
	         ino_of(f->fs, NOW, b, "top"));
}

FS_TEST(name_what_is_made_moved_and_removed)
{
	CHECK_OK(segfs_mkdir(f->fs, "/a/", 0750));
	CHECK_EQ(stat_of(f->fs, NOW, ino_of(f->fs, NOW, ROOT, "a")).mode, S_IFDIR | 0750);
	CHECK_EQ(segfs_mkdir(f->fs, "a", 0750), -EEXIST);
	CHECK_EQ(segfs_mkdir(f->fs, "/", 0750), -EEXIST);
	CHECK_EQ(segfs_mkdir(f->fs, "b/c", 0750), -ENOENT);
	put(f->fs, "a/f", "one");
	put(f->fs, "g", "two");
	CHECK_EQ(segfs_mkdir(f->fs, "g/c", 0750), -ENOTDIR);
	CHECK_EQ(segfs_move(f->fs, "g", "a/f", SEGFS_RENAME_NOREPLACE), -EEXIST);
	CHECK_EQ(segfs_move(f->fs, "g", "h/", 0), -ENOTDIR);
	CHECK_OK(segfs_move(f->fs, "g", "a/f", 0));
	CHECK_OK(segfs_move(f->fs, "a/", "b/", 0));
	check_text(f->fs, NOW, "b/f", "two");
	CHECK_EQ(segfs_remove(f->fs, "b"), -ENOTEMPTY);
	CHECK_EQ(segfs_remove(f->fs, "b/f/"), -ENOTDIR);
	CHECK_EQ(segfs_remove(f->fs, "b/.."), -EINVAL);
	CHECK_OK(segfs_remove(f->fs, "b/f"));
	CHECK_OK(segfs_remove(f->fs, "b"));
	CHECK_EQ(info_of(f->fs).inodes, 1);
}

FS_TEST(a_handle_has_a_position)
{
	size_t size = 3 * info_of(f->fs).write_max + 5;
	uint8_t *bytes = check_alloc(size);
	struct segfs_file *file;

	pattern_fill(7, 0, bytes, size);
	CHECK_OK(segfs_file_open(f->fs, NOW, "f", SEGFS_OPEN_EXCLUSIVE, 0600, &file));
	CHECK_OK(segfs_file_write(file, bytes, size));
	check_pattern(f->fs, NOW, segfs_file_ino(file), 7, 0, size);
	CHECK_EQ(segfs_file_seek(file, 0, SEEK_CUR), size);
	CHECK_OK(segfs_file_write(file, "end", 3));
	CHECK_EQ(segfs_file_seek(file, -2, SEEK_END), size + 1);
	check_rest(file, "nd");
	check_rest(file, "");
	CHECK_EQ(segfs_file_seek(file, -1, SEEK_SET), -EINVAL);
	CHECK_EQ(segfs_file_seek(file, INT64_MAX, SEEK_CUR), -EOVERFLOW);
	CHECK_EQ(segfs_file_seek(file, 0, SEEK_HOLE), -EINVAL);
	CHECK_OK(segfs_file_truncate(file, 9));
	CHECK_EQ(segfs_file_seek(file, 0, SEEK_END), 9);
	CHECK_OK(segfs_file_close(file));
	free(bytes);
}

FS_TEST(opening_refuses_what_it_should)
{
	uint64_t past;

	put(f->fs, "f", "one");
	make_node(f->fs, ROOT, "pipe", S_IFIFO);
	make_link(f->fs, ROOT, "dangling", "none");
	make_link(f->fs, ROOT, "link", "f");
	past = tid_of(f->fs);
	CHECK_EQ(refusal(f->fs, NOW, "none", SEGFS_OPEN_WRITE), -ENOENT);
	CHECK_EQ(refusal(f->fs, NOW, "f", SEGFS_OPEN_EXCLUSIVE), -EEXIST);
	CHECK_EQ(refusal(f->fs, NOW, "dangling", SEGFS_OPEN_CREATE), -EEXIST);
	CHECK_EQ(refusal(f->fs, NOW, "link", SEGFS_NO_FOLLOW), -ELOOP);
	CHECK_EQ(refusal(f->fs, NOW, "new/", SEGFS_OPEN_CREATE), -EISDIR);
	CHECK_EQ(refusal(f->fs, NOW, "/", SEGFS_OPEN_WRITE), -EISDIR);
	CHECK_EQ(refusal(f->fs, NOW, "pipe", 0), -ENXIO);
	CHECK_EQ(refusal(f->fs, NOW, "f", 1 << 20), -EINVAL);
	CHECK_EQ(refusal(f->fs, past, "f", SEGFS_OPEN_TRUNCATE), -EROFS);
	CHECK_EQ(refusal(f->fs, past + 1, "f", 0), -ERANGE);
	CHECK_EQ(tid_of(f->fs), past);
	/* No refusal has left a hold behind. */
	CHECK_OK(segfs_remove(f->fs, "pipe"));
	CHECK_OK(segfs_remove(f->fs, "link"));
	CHECK_EQ(info_of(f->fs).inodes, 3);
}

FS_TEST(a_handle_keeps_its_file_or_its_past)
{
	struct segfs_file *present, *past;
	struct segfs_prune_result pruned;
	struct segfs_span saved;
	uint64_t then;

	put(f->fs, "f", "the first");
	then = tid_of(f->fs);
	put(f->fs, "f", "second");
	CHECK_OK(segfs_file_open(f->fs, then, "f", 0, 0, &past));
	CHECK_OK(segfs_file_open(f->fs, NOW, "f", 0, 0, &present));
	CHECK_OK(segfs_last_version(f->fs, then, segfs_file_ino(past), SEGFS_VERSION_SAVE, &saved));
	CHECK_EQ(saved.from, then);
	CHECK_EQ(segfs_file_write(present, "x", 1), -EBADF);
	CHECK_EQ(segfs_file_truncate(present, 0), -EBADF);
	CHECK_OK(segfs_remove(f->fs, "f"));
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
	check_rest(past, "the first");
	check_rest(present, "second");
	CHECK_OK(segfs_file_close(past));
	CHECK_OK(segfs_file_close(present));
	CHECK_EQ(info_of(f->fs).inodes, 1);
	CHECK_OK(segfs_prune(f->fs, &(struct segfs_prune_options){.last = NOW}, &pruned));
	CHECK_EQ(segfs_check_tid(f->fs, then, NULL), -ERANGE);
}

FS_TEST(a_directory_is_listed_through_a_handle)
{
	struct segfs_dirent entry;
	struct segfs_file *dir;

	for (uint64_t i = 0; i < 20; i++)
		make_file(f->fs, ROOT, numbered(i));
	CHECK_OK(segfs_file_open(f->fs, NOW, "/", 0, 0, &dir));
	for (int round = 0; round < 2; round++) {
		uint32_t seen = 0;

		while (segfs_file_next(dir, &entry) == 1)
			for (uint32_t i = 0; i < 20; i++)
				seen += strcmp(entry.name, numbered(i)) ? 0 : 1U << i;
		CHECK_EQ(seen, (1U << 20) - 1);
		CHECK_EQ(segfs_file_next(dir, &entry), 0);
		CHECK_EQ(segfs_file_seek(dir, 1, SEEK_SET), -EINVAL);
		CHECK_EQ(segfs_file_seek(dir, 0, SEEK_SET), 0);
	}
	CHECK_EQ(segfs_file_read(dir, &entry, 1), -EISDIR);
	CHECK_OK(segfs_file_close(dir));
}

TEST(a_volume_in_memory_is_its_bytes)
{
	const size_t size = 16 * MIB;
	uint8_t *bytes = check_alloc(size), *copy = check_alloc(size);
	struct segfs_device *dev;
	struct segfs *fs;

	CHECK_OK(segfs_device_memory(bytes, size, &dev));
	CHECK_EQ(dev->read(dev, copy, 2, size - 1), -EIO);
	CHECK_EQ(dev->write(dev, &(struct iovec){copy, 2}, 1, size - 1), -EIO);
	CHECK_OK(segfs_mkfs(dev, &(struct segfs_mkfs_options){0}, NULL));
	CHECK_OK(segfs_open(dev, &(struct segfs_options){.background = true}, &fs, NULL));
	put(fs, "f", "kept");
	CHECK_OK(segfs_close(fs, NULL));
	dev->close(dev);
	memcpy(copy, bytes, size);
	free(bytes);
	CHECK_OK(segfs_device_memory(copy, size, &dev));
	CHECK_OK(segfs_open(dev, &(struct segfs_options){0}, &fs, NULL));
	check_text(fs, NOW, "f", "kept");
	CHECK_OK(segfs_close(fs, NULL));
	dev->close(dev);
	free(copy);
}

/* The bytes read to find a name, with nothing cached: the mean of 20 names. */
static uint64_t lookup_cost(struct fixture *f, uint64_t files, uint64_t *reads)
{
	uint64_t bytes = 0;

	*reads = 0;
	for (uint64_t i = 0; i < 20; i++) {
		fixture_remount(f);
		memdev_reset_counts(f->dev);
		CHECK(found(f->fs, ROOT, numbered(i * 7919 % files), 0) > 0);
		bytes += f->dev->counts.read_bytes;
		*reads += f->dev->counts.reads;
	}
	return bytes / 20;
}

FS_TEST_WITH(lookup_is_logarithmic_in_a_small_cache, .size = 1024 * MIB, .segment_size = 8 * MIB,
             .cache_size = MIB)
{
	uint64_t few = 0, many, peak = 0;

	for (uint64_t i = 0; i < 100000; i++) {
		if (i == 1000)
			lookup_cost(f, i, &few);
		make_file(f->fs, ROOT, numbered(i));
		peak = i % 64 || info_of(f->fs).cache_bytes < peak ? peak
		                                                   : info_of(f->fs).cache_bytes;
	}
	CHECK_LE(peak, MIB + MIB / 8);
	CHECK_LE(lookup_cost(f, 100000, &many), KIB * 8 * 8);
	/* One more level, for the name and for its inode; or two. */
	CHECK_LE(many, few + UINT64_C(20) * 4);
}
