/* Kept strings and listings, for this layer and those that use it. */
#ifndef SNAPSHOT_UTIL_H
#define SNAPSHOT_UTIL_H

#include "segfs/base/util.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* Strings that are freed together. All zeros is empty. */
struct strings {
	VEC(char *) list;
};

/* A copy that lasts until strings_free(); NULL if memory ran out. */
const char *strings_keep(struct strings *strings, const char *text);
void strings_free(struct strings *strings);

/* Ends a listing that ran until there was no more. */
static inline int listing_result(int rc)
{
	return rc == -ENOENT ? 0 : rc;
}

#endif
