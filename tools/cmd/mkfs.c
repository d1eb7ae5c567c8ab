#include "tools/blanks.h"
#include "tools/cmd/commands.h"
#include "tools/codec.h"
#include "tools/size.h"
#include "tools/volume.h"

#include <signal.h>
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
	case 'L':
		settings->mkfs.label = value;
		break;
	default: /* or -q or -v, which other programs pass to any mkfs */
		settings->force |= key == 'f' || key == 'F';
	}
	return EXIT_SUCCESS;
}

static int make(const struct settings *settings)
{
	struct blanks blanks = {
		.size = settings->size, .force = settings->force, .options = &settings->mkfs};
	struct segfs_error err = {0};
	int rc = blanks_take(&blanks, settings->path);

	if (!rc && (rc = segfs_mkfs(blanks.list, &settings->mkfs, &err)))
		volume_report(blanks.list, rc, settings->path, &err);
	if (rc)
		blanks_end(&blanks, NULL);
	else
		blanks_release(&blanks);
	return rc;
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
	{"label", required_argument, NULL, 'L'},
	{"compress", required_argument, NULL, 'c'},
	{"force", no_argument, NULL, 'f'},
	{"help", no_argument, NULL, 'h'},
	{0},
};

const struct command command_mkfs = {
	.name = "mkfs",
	.synopsis = "[OPTION...] VOLUME",
	.summary = "create a filesystem",
	.help = "Creates a filesystem in an image file, on a block device, in a Ceph pool\n"
		"(rados://POOL/NAME), or across several joined by commas.\n\n"
		"  --size N          make each image N sparse bytes, such as 512M or 1.5T\n"
		"  --segment-size N  a power of two from 1M to 4G; by default 64M, or less\n"
		"                    on a small volume\n"
		"  -L, --label L     a name of up to 63 bytes\n"
		"  --compress ALG    none, lz4 (the default) or zstd\n"
		"  -f, --force       destroy a filesystem or partition table found there;\n"
		"                    a volume in use is refused even so\n",
	.example = "segfs mkfs --size 2G --label work disk.img",
	.short_options = ":hL:fFqv",
	.options = options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
