/*
 * The client for scale.py. It works on FILES names in the current directory: every fifth is in
 * "large", and the rest are in directories of 800. It prints how many operations it did.
 */
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SHARE 5
#define GROUP 1000
/* A prime above any count, so that its multiples visit each name once, in a scattered order. */
#define STRIDE 2654435761ULL

typedef unsigned long long number;

static const char *path_of(number i)
{
	static char path[64];

	if (i % SHARE)
		(void)snprintf(path, sizeof(path), "%llu/file-%09llu", i / GROUP, i);
	else
		(void)snprintf(path, sizeof(path), "large/file-%09llu", i);
	return path;
}

static void make_directory(const char *path)
{
	if (mkdir(path, 0755) && errno != EEXIST)
		err(1, "%s", path);
}

static number create(number first, number count)
{
	make_directory("large");
	for (number i = first; i < first + count; i++) {
		char group[32];
		int fd;

		if (i == first || i % GROUP == 0) {
			(void)snprintf(group, sizeof(group), "%llu", i / GROUP);
			make_directory(group);
		}
		fd = open(path_of(i), O_WRONLY | O_CREAT | O_EXCL, 0644);
		if (fd < 0 || (i + 1 == first + count && fsync(fd)) || close(fd))
			err(1, "%s", path_of(i));
	}
	return count;
}

/* Among every `step`th name. */
static number look_up(number files, number count, number step)
{
	for (number i = 0; i < count; i++) {
		const char *path = path_of(i * STRIDE % (files / step) * step);
		struct stat st;

		if (stat(path, &st))
			err(1, "%s", path);
	}
	return count;
}

static number list(void)
{
	DIR *dir = opendir("large");
	const struct dirent *entry;
	number count = 0;

	if (!dir)
		err(1, "large");
	for (errno = 0; (entry = readdir(dir));)
		count += entry->d_name[0] != '.';
	if (errno || closedir(dir))
		err(1, "large");
	return count;
}

int main(int argc, char **argv)
{
	const char *verb = argc == 4 ? argv[1] : "";
	number files = *verb ? strtoull(argv[2], NULL, 10) : 0;
	number count = *verb ? strtoull(argv[3], NULL, 10) : 0;

	if (!strcmp(verb, "create"))
		count = create(files, count);
	else if (!strcmp(verb, "lookup") && files)
		count = look_up(files, count, 1);
	else if (!strcmp(verb, "lookup-large") && files >= SHARE)
		count = look_up(files, count, SHARE);
	else if (!strcmp(verb, "list"))
		count = list();
	else
		errx(2, "usage: names create|lookup|lookup-large|list FILES COUNT");
	return printf("%llu\n", count) < 0;
}
