#include "tools/cmd/commands.h"
#include "tools/helpers/helpers.h"
#include "tools/mounts.h"

#include <sys/mount.h>

static int take_option(void *context, int key, const char *value)
{
	int *flags = context;

	(void)value;
	if (key == 'N')
		return cli_usage(&helper_umount, HELPER_NO_NAMESPACE);
	*flags |= (key == 'f' ? MNT_FORCE : 0) | (key == 'l' ? MNT_DETACH : 0);
	return EXIT_SUCCESS;
}

/* These are for a daemon that does not answer, so ask it nothing. */
static int detach(char *dir, int flags)
{
	struct segfs_error err = {0};
	int rc;

	if (flags & MNT_FORCE)
		rc = umount2(dir, flags | UMOUNT_NOFOLLOW) ? last_error() : 0;
	else
		rc = mounts_detach(dir, true, &err);
	if (rc == -EINVAL)
		return cli_fail(rc, dir,
		                "not a mount point; 'findmnt -t fuse.segfs' lists the mounts");
	return rc ? cli_fail(rc, dir, err.message) : 0;
}

static int run(int argc, char **argv)
{
	char *words[] = {"umount", "--", NULL, NULL};
	char **operands;
	int flags = 0, status = cli_parse(&helper_umount, argc, argv, &flags, &operands);

	if (status != CLI_PROCEED)
		return helper_mount_status(status);
	if (flags)
		return detach(operands[0], flags) ? HELPER_MOUNT_FAILED : EXIT_SUCCESS;
	words[2] = operands[0];
	return helper_mount_status(command_umount.run(3, words));
}

const struct command helper_umount = {
	.name = "umount.segfs",
	.synopsis = "DIR [-flnrv]",
	.help = "Unmounts for umount(8), and returns once everything is durable.\n\n"
		"  -l          detach at once; the daemon commits when the last file is closed\n"
		"  -f          cut the daemon off; writes that the kernel has cached may be lost\n"
		"  -n, -r, -v  have no effect\n",
	.example = "umount /home",
	.short_options = ":hflnrvt:N:",
	.options = helper_options,
	.operands = 1,
	.option = take_option,
	.run = run,
};
