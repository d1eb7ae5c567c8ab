/* embedded create|look IMAGE FILES: uses the library with a 1 MiB cache. See library.py. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "segfs/segfs.h"

#define LOOKUPS 20000

static int (*plain_read)(struct segfs_device *dev, void *buf, size_t len, uint64_t offset);
static unsigned long reads;

static int counted_read(struct segfs_device *dev, void *buf, size_t len, uint64_t offset)
{
	reads++;
	return plain_read(dev, buf, len, offset);
}

static void check(int rc)
{
	if (rc) {
		fprintf(stderr, "embedded: %s\n", strerror(-rc));
		exit(EXIT_FAILURE);
	}
}

static double microseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static void create(struct segfs *fs, unsigned long number)
{
	struct segfs_file *file;
	char name[32], text[1000] = "";

	snprintf(name, sizeof(name), "file-%lu", number);
	check(segfs_file_open(fs, SEGFS_NOW, name, SEGFS_OPEN_EXCLUSIVE, 0644, &file));
	for (size_t i = 0; i < sizeof(text); i++)
		text[i] = (char)random();
	check(segfs_file_write(file, text, sizeof(text)));
	check(segfs_file_close(file));
}

static void look(struct segfs *fs, unsigned long number)
{
	struct segfs_stat st;
	char name[32];

	snprintf(name, sizeof(name), "file-%lu", number);
	check(segfs_resolve(fs, SEGFS_NOW, SEGFS_ROOT, name, 0, &st));
}

/* Prints the microseconds and device reads that each takes. */
int main(int argc, char **argv)
{
	unsigned long files = argc == 4 ? strtoul(argv[3], NULL, 10) : 0, count;
	bool creating = files && !strcmp(argv[1], "create");
	const struct segfs_options options = {.read_only = !creating, .cache_size = 1 << 20};
	struct segfs_device *dev;
	struct segfs *fs;
	double start;

	if (!files) {
		fputs("usage: embedded create|look IMAGE FILES\n", stderr);
		return 2;
	}
	check(segfs_device_open(argv[2], creating ? SEGFS_DEVICE_WRITE : 0, &dev, NULL));
	plain_read = dev->read;
	dev->read = counted_read;
	check(segfs_open(dev, &options, &fs, NULL));
	count = creating ? files : LOOKUPS;
	reads = 0;
	start = microseconds();
	for (unsigned long i = 0; i < count; i++) {
		if (creating)
			create(fs, i);
		else
			look(fs, (unsigned long)random() % files);
	}
	check(segfs_close(fs, NULL));
	printf("%f %f\n", (microseconds() - start) / (double)count, (double)reads / (double)count);
	dev->close(dev);
	return EXIT_SUCCESS;
}
