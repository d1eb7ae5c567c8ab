/*
 * The programs that util-linux runs for the type segfs. Each is a link to the command, and has the
 * options and exit statuses of the program that runs it.
 */
#ifndef TOOLS_HELPERS_HELPERS_H
#define TOOLS_HELPERS_HELPERS_H

#include "tools/cli.h"

/* As in mount(8) and umount(8). */
#define HELPER_MOUNT_USAGE 1
#define HELPER_MOUNT_FAILED 32

#define HELPER_NO_NAMESPACE "-N is not supported; enter the namespace with nsenter(1)"

extern const struct command helper_fsck;
extern const struct command helper_mount;
extern const struct command helper_umount;

static const struct option helper_options[] = {{"help", no_argument, NULL, 'h'}, {0}};

static inline int helper_mount_status(int status)
{
	if (status == EXIT_SUCCESS)
		return status;
	return status == EXIT_USAGE ? HELPER_MOUNT_USAGE : HELPER_MOUNT_FAILED;
}

#endif
