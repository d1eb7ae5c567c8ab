/* The device that is an image file. */
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/unit.h"

/* A file without a name, which a failed test cannot leave behind. */
struct image {
	FILE *file;
	char path[32];
};

static struct image image_new(uint64_t size)
{
	struct image image = {.file = tmpfile()};

	CHECK(image.file);
	CHECK_OK(ftruncate(fileno(image.file), (off_t)size));
	snprintf(image.path, sizeof(image.path), "/proc/self/fd/%d", fileno(image.file));
	return image;
}

static struct segfs_device *image_open(const struct image *image, unsigned flags)
{
	struct segfs_device *dev;

	CHECK_OK(segfs_device_open(image->path, flags, &dev, NULL));
	return dev;
}

TEST(only_files_and_block_devices_open)
{
	static const char *const paths[] = {"", "/", "/dev/null"};
	struct segfs_device *dev;

	for (size_t i = 0; i < COUNT(paths); i++) {
		struct segfs_error err = {""};

		CHECK(segfs_device_open(paths[i], 0, &dev, &err) < 0);
		CHECK(err.message[0]);
	}
}

TEST(a_write_takes_any_number_of_unaligned_pieces)
{
	static uint8_t bytes[3000 * 3], got[sizeof(bytes)];
	static struct iovec iov[3000];
	struct image image = image_new(MIB);
	struct segfs_device *dev = image_open(&image, SEGFS_DEVICE_WRITE);

	pattern_fill(1, 0, bytes, sizeof(bytes));
	for (size_t i = 0; i < COUNT(iov); i++)
		iov[i] = (struct iovec){bytes + 3 * i, 3};
	CHECK_EQ(dev->size, MIB);
	CHECK_OK(dev->write(dev, iov, COUNT(iov), 777));
	CHECK_OK(dev->flush(dev));
	CHECK_OK(dev->read(dev, got, sizeof(got), 777));
	CHECK_OK(memcmp(got, bytes, sizeof(got)));
	CHECK(dev->read(dev, got, 2, MIB - 1) < 0);
	dev->close(dev);
	CHECK_OK(fclose(image.file));
}

TEST(locks_belong_to_a_handle)
{
	struct image image = image_new(MIB);
	struct segfs_device *a = image_open(&image, SEGFS_DEVICE_WRITE);
	struct segfs_device *b = image_open(&image, SEGFS_DEVICE_WRITE);

	CHECK_OK(a->lock(a, SEGFS_LOCK_SHARED, 10, 5));
	CHECK_OK(a->lock(a, SEGFS_LOCK_TEST, 10, 5));
	CHECK_OK(b->lock(b, SEGFS_LOCK_SHARED, 14, 1));
	CHECK_EQ(b->lock(b, SEGFS_LOCK_TEST, 0, 11), -EAGAIN);
	CHECK_EQ(b->lock(b, SEGFS_LOCK_EXCLUSIVE, 14, 1), -EAGAIN);
	CHECK_OK(b->lock(b, SEGFS_LOCK_EXCLUSIVE, 15, 1));
	CHECK_EQ(a->lock(a, SEGFS_LOCK_SHARED, 15, 1), -EAGAIN);
	a->close(a);
	CHECK_OK(b->lock(b, SEGFS_LOCK_EXCLUSIVE, 0, 100));
	b->close(b);
	CHECK_OK(fclose(image.file));
}

TEST(a_volume_works_on_a_file_with_the_system_clock)
{
	struct image image = image_new(MIB);
	struct segfs_device *dev = image_open(&image, SEGFS_DEVICE_WRITE);
	struct segfs *fs;
	uint64_t file;

	CHECK_OK(segfs_device_recreate(dev, 32 * MIB, NULL));
	CHECK_OK(segfs_mkfs(dev, &(struct segfs_mkfs_options){0}, NULL));
	CHECK_OK(segfs_open(dev, &(struct segfs_options){0}, &fs, NULL));
	file = make_file(fs, ROOT, "file");
	write_pattern(fs, file, 1, 0, 3 * MIB);
	CHECK_OK(segfs_close(fs, NULL));
	dev->close(dev);

	dev = image_open(&image, 0);
	CHECK_EQ(dev->size, 32 * MIB);
	CHECK_OK(segfs_open(dev, &(struct segfs_options){.read_only = true}, &fs, NULL));
	check_pattern(fs, NOW, file, 1, 0, 3 * MIB);
	CHECK_OK(segfs_close(fs, NULL));
	dev->close(dev);
	CHECK_OK(fclose(image.file));
}
