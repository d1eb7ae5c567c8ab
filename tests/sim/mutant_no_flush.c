/* Linked with --wrap: the filesystem's flushes never reach the device. */
#include "segfs/segfs.h"

__typeof__(segfs_open) __wrap_segfs_open, __real_segfs_open;

static int skip_flush(struct segfs_device *dev)
{
	(void)dev;
	return 0;
}

int __wrap_segfs_open(struct segfs_device *dev, const struct segfs_options *options,
                      struct segfs **fs, struct segfs_error *err)
{
	dev->flush = skip_flush;
	return __real_segfs_open(dev, options, fs, err);
}
