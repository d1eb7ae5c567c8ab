#include "tools/misnamed.h"

#include "tools/cli.h"
#include "tools/mounts.h"
#include "tools/storage.h"

#include <sys/stat.h>
#include <unistd.h>

#define NO_VOLUME "neither an image file nor a block device"

int misnamed_check_volume(const char *name)
{
	struct mount_entry entry;
	struct stat st;

	if (storage_is_shared(name) || stat(name, &st) || !S_ISDIR(st.st_mode))
		return 0;
	if (mounts_find_dir(name, &entry))
		cli_error("%s: " NO_VOLUME ", but a directory; the volume comes first", name);
	else
		cli_error("%s: " NO_VOLUME ", but a mount point; its volume is %s", name,
		          entry.volume);
	return -EMEDIUMTYPE;
}

int misnamed_mount_point(int rc, const char *name, const char *fault)
{
	struct mounts_of_volume mounts;
	struct mount_entry entry;
	char path[PATH_MAX];

	mounts_find_volume(name, &mounts);
	if (mounts.fd >= 0)
		close(mounts.fd);
	if (mounts.any)
		cli_error("%s: %s; it is mounted on %s, so name that", name, fault, mounts.dir);
	else if (realpath(name, path) && !mounts_find_above(path, &entry))
		cli_error("%s: %s; it lies under %s, so name that", name, fault, entry.dir);
	else
		cli_error("%s: %s; 'findmnt -t fuse.segfs' lists the mounts", name, fault);
	return rc;
}
