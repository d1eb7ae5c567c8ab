/* Gets devices ready to be formatted, without destroying anything unasked. Every function reports.
 */
#ifndef TOOLS_BLANKS_H
#define TOOLS_BLANKS_H

#include "tools/paths.h"

struct blanks {
	/* Set by the caller, with the rest zero. */
	uint64_t size; /* of each image; 0 keeps the present one */
	bool force;
	bool unasked; /* the command is not one for formatting, so any file with data is spared */
	const struct segfs_mkfs_options *options; /* that each must be large enough for */

	struct paths paths;
	bool created[SEGFS_DEVICES_MAX];
	struct segfs_device *list; /* claimed */
};

/* Changes none of the devices until all have been found fit. Call blanks_end() even if it fails. */
int blanks_take(struct blanks *blanks, const char *volume);

/* Closes the devices. */
void blanks_release(struct blanks *blanks);
/* The same, and removes each image that it created unless `keep` says otherwise. */
void blanks_end(struct blanks *blanks, bool (*keep)(const char *path));

#endif
