#include "tools/cmd/commands.h"
#include "tools/codec.h"
#include "tools/mounts.h"
#include "tools/signature.h"
#include "tools/size.h"
#include "tools/volume.h"

#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

/* Suits every valid segment size, so that a check against it finds fault only with options. */
#define AMPLE_SIZE (SEGFS_SEGMENT_SIZE_MAX * SEGFS_SEGMENTS_MIN * 4)

struct settings {
	const char *path;
	uint64_t size; /* 0 keeps the present one */
	bool force;
	struct segfs_mkfs_options mkfs;
};

static int take_option(void *context, int key, const char *value)
{
	struct settings *settings = context;

	switch (key) {
	case 's':
	case 'S':
		if (!size_parse(value, key == 's' ? &settings->size : &settings->mkfs.segment_size))
			return cli_usage(&command_mkfs, "'%s' is not a size such as 512M or 1.5T",
			                 value);
		break;
	case 'c':
		if (!codec_parse(value, &settings->mkfs.codec))
			return cli_usage(&command_mkfs, "'%s' is not none, lz4 or zstd", value);
		break;
	case 'l':
		settings->mkfs.label = value;
		break;
	default:
		settings->force = true;
	}
	return EXIT_SUCCESS;
}

static int check_size(const struct settings *settings, uint64_t size)
{
	struct segfs_error err = {0};
	int rc = segfs_mkfs_check(size, &settings->mkfs, &err);

	return rc ? cli_fail(rc, settings->path, err.message) : 0;
}

static int check_unused(const char *path)
{
	struct mounts_of_volume mounts;

	mounts_find_volume(path, &mounts);
	if (mounts.fd >= 0)
		close(mounts.fd);
	if (!mounts.any)
		return 0;
	cli_error("%s: in use: mounted on %s; unmount it first", path, mounts.dir);
	return -EBUSY;
}

static int check_blank(const char *path, struct segfs_device *dev)
{
	struct signature found = {"a segfs volume"};
	int rc;

	if (!dev->size)
		return 0;
	rc = signature_find(path, &found);
	if (!rc)
		rc = segfs_probe(dev);
	if (rc <= 0)
		return rc ? cli_fail(rc, path, NULL) : 0;
	cli_error("%s: already holds %s; use --force to destroy it", path, found.what);
	return -EEXIST;
}

static int format_device(const struct settings *settings, struct segfs_device *dev)
{
	const char *path = settings->path;
	struct segfs_error err = {0};
	int rc = segfs_device_claim(dev, VOLUME_WAIT_MS, &err);

	if (rc)
		return cli_fail(rc, path, err.message);
	rc = settings->force ? 0 : check_blank(path, dev);
	if (!rc && !settings->size)
		rc = check_size(settings, dev->size);
	if (rc)
		return rc;

	if (settings->size)
		rc = segfs_device_recreate(dev, settings->size, &err);
	else if (settings->force)
		rc = signature_wipe(path);
	if (!rc)
		rc = segfs_mkfs(dev, &settings->mkfs, &err);
	return rc ? cli_fail(rc, path, err.message) : 0;
}

static int format(const struct settings *settings)
{
	struct segfs_error err = {0};
	struct segfs_device *dev;
	int rc = segfs_device_open(settings->path, SEGFS_DEVICE_WRITE, &dev, &err);

	if (rc)
		return cli_fail(rc, settings->path, err.message);
	rc = format_device(settings, dev);
	dev->close(dev);
	return rc;
}

/* An image whose name is not durable can vanish with everything synced inside it. */
static int sync_name(const char *path, int image_fd)
{
	char copy[PATH_MAX];
	int fd, rc;

	snprintf(copy, sizeof(copy), "%s", path);
	fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return syncfs(image_fd) ? cli_fail(last_error(), path, NULL) : 0;
	rc = fsync(fd) && errno != EINVAL ? cli_fail(last_error(), path, NULL) : 0;
	close(fd);
	return rc;
}

static int format_new_image(const struct settings *settings)
{
	int fd, rc;

	if (!settings->size)
		return cli_fail(-ENOENT, settings->path,
		                "no such file or device; use --size to create an image");
	/* Whoever can read the image can read every file in it. */
	fd = open(settings->path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	if (fd < 0)
		return cli_fail(last_error(), settings->path, NULL);
	rc = format(settings);
	if (!rc)
		rc = sync_name(settings->path, fd);
	close(fd);
	if (rc)
		unlink(settings->path);
	return rc;
}

static int make(const struct settings *settings)
{
	const char *path = settings->path;
	struct stat st;
	int rc = settings->size ? check_size(settings, settings->size) : 0;

	if (rc)
		return rc;
	if (stat(path, &st))
		return errno == ENOENT ? format_new_image(settings)
		                       : cli_fail(last_error(), path, NULL);
	if (!S_ISREG(st.st_mode) && !S_ISBLK(st.st_mode))
		return cli_fail(-ENOTBLK, path, "neither an image file nor a block device");
	if (S_ISBLK(st.st_mode) && settings->size)
		return cli_fail(-EINVAL, path, "a block device has its own size; leave out --size");
	rc = check_unused(path);
	return rc ? rc : format(settings);
}

static int run(int argc, char **argv)
{
	struct settings settings = {
		.mkfs = {.codec = SEGFS_CODEC_LZ4, .uid = geteuid(), .gid = getegid()},
	};
	struct segfs_error err = {0};
	char **operands;
	int status = cli_parse(&command_mkfs, argc, argv, &settings, &operands);

	if (status != CLI_PROCEED)
		return status;
	if (segfs_mkfs_check(AMPLE_SIZE, &settings.mkfs, &err))
		return cli_usage(&command_mkfs, "%s", err.message);
	/* Going over RLIMIT_FSIZE should fail like any write, so that we clean up. */
	signal(SIGXFSZ, SIG_IGN);
	settings.path = operands[0];
	return make(&settings) ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const struct option options[] = {
	{"size", required_argument, NULL, 's'},
	{"segment-size", required_argument, NULL, 'S'},
	{"label", required_argument, NULL, 'l'},
	{"compress", required_argument, NULL, 'c'},
	{"force", no_argument, NULL, 'f'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_mkfs = {
	.name = "mkfs",
	.synopsis = "[OPTION...] VOLUME",
	.summary = "create a filesystem",
	.help = "Creates a filesystem in an image file or on a block device.\n\n"
		"  --size N          make a sparse image of N bytes, such as 512M or 1.5T\n"
		"  --segment-size N  a power of two from 1M to 4G; by default 64M, or less\n"
		"                    on a small volume\n"
		"  --label L         a name of up to 63 bytes\n"
		"  --compress ALG    none, lz4 (the default) or zstd\n"
		"  --force           destroy a filesystem or partition table found there;\n"
		"                    a volume in use is refused even so\n",
	.example = "segfs mkfs --size 2G --label work disk.img",
	.short_options = ":h",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
