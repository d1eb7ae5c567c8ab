#include "tools/signature.h"

#include "tools/cli.h"

#include <blkid.h>
#include <fcntl.h>
#include <unistd.h>

#define PROBE_NOTHING 1
#define PROBE_AMBIVALENT (-2)
/* Bounds the wiping of a device that does not keep what is written to it. */
#define SIGNATURES_MAX 1024

static int with_probe(const char *path, int mode, int (*use)(blkid_probe probe, void *context),
                      void *context)
{
	int fd = open(path, mode | O_CLOEXEC);
	blkid_probe probe;
	int rc = -EIO;

	if (fd < 0)
		return last_error();
	probe = blkid_new_probe();
	if (!probe)
		rc = -ENOMEM;
	else if (!blkid_probe_set_device(probe, fd, 0, 0) &&
	         !blkid_probe_enable_superblocks(probe, 1) &&
	         !blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC |
	                                                           BLKID_SUBLKS_BADCSUM) &&
	         !blkid_probe_enable_partitions(probe, 1) &&
	         !blkid_probe_set_partitions_flags(probe,
	                                           BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT))
		rc = use(probe, context);
	blkid_free_probe(probe);
	close(fd);
	return rc;
}

static int describe(blkid_probe probe, void *context)
{
	struct signature *found = context;
	int result = blkid_do_safeprobe(probe);
	const char *type;

	if (result == PROBE_NOTHING)
		return 0;
	if (result < 0 && result != PROBE_AMBIVALENT)
		return -EIO;
	if (!result && !blkid_probe_lookup_value(probe, "TYPE", &type, NULL))
		snprintf(found->what, sizeof(found->what), "%s data", type);
	else if (!result && !blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL))
		snprintf(found->what, sizeof(found->what), "a %s partition table", type);
	else
		snprintf(found->what, sizeof(found->what), "the signatures of other filesystems");
	return 1;
}

int signature_find(const char *path, struct signature *found)
{
	return with_probe(path, O_RDONLY, describe, found);
}

static int wipe(blkid_probe probe, void *context)
{
	(void)context;
	for (int i = 0; i < SIGNATURES_MAX; i++) {
		int result = blkid_do_probe(probe);

		if (result == PROBE_NOTHING)
			return fsync(blkid_probe_get_fd(probe)) ? last_error() : 0;
		if (result || blkid_do_wipe(probe, 0))
			break;
	}
	return -EIO;
}

int signature_wipe(const char *path)
{
	return with_probe(path, O_RDWR, wipe, NULL);
}
