/* The exit statuses of fsck(8). */
#ifndef TOOLS_CMD_FSCK_H
#define TOOLS_CMD_FSCK_H

enum {
	FSCK_CLEAN = 0,
	FSCK_CORRECTED = 1,
	FSCK_UNCORRECTED = 4,
	FSCK_FAILED = 8,
	FSCK_USAGE = 16,
	FSCK_CANCELLED = 32,
};

#endif
