/*
 * Copies a file or tree out of a past view, through ordinary system calls. So the kernel decides
 * what the caller may read and write, and what is overwritten becomes history in its turn.
 *
 * 1. What already reads the same is left alone.
 * 2. A file is replaced in one step, by a rename. It is rewritten in place only if it has other
 *    links, is someone else's, or lies in a directory that cannot be written.
 * 3. A directory loses the names that it did not have then, but for those that keep no history,
 *    or whose past has been purged.
 * 4. No symbolic link is followed, and no other filesystem is entered.
 */
#ifndef SNAPSHOT_RESTORE_H
#define SNAPSHOT_RESTORE_H

#include "snapshot/util.h"

struct restore {
	uint64_t tid; /* of the view */
	void *context;
	/* False stops the restore with -ECANCELED. */
	bool (*progress)(void *context, const struct restore *restore);
	/* A failure that concerns one path, relative to the top. The rest goes on. */
	void (*failed)(void *context, const char *path, int rc);

	uint64_t restored, removed, failures;
	uint64_t incomplete; /* files whose owner or attributes could not all be set */
};

/* Returns a negative errno if it had to stop. Either name may be ".". */
int restore_path(struct restore *restore, int from_dir, const char *from_name, int to_dir,
                 const char *to_name);

/* Makes a directory with the attributes of a past one and nothing in it; or with NULL, plain. */
int restore_parent(int from_dir, const char *from_name, int to_dir, const char *to_name);

#endif
