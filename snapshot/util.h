/* Growable arrays, kept strings and error messages, for this layer and those that use it. */
#ifndef SNAPSHOT_UTIL_H
#define SNAPSHOT_UTIL_H

#include "segfs/segfs.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define NS_PER_SECOND UINT64_C(1000000000)

/* All zeros is empty. Release it with free(list.at). */
#define LIST(type)                                                                                 \
	struct {                                                                                   \
		type *at; /* NOLINT(bugprone-macro-parentheses) */                                 \
		size_t count, room;                                                                \
	}

/* Gives 0 or -ENOMEM. */
#define list_add(list, item)                                                                       \
	(list_grow(&(list)->at, &(list)->room, (list)->count, sizeof((list)->at[0]))               \
	         ? -ENOMEM                                                                         \
	         : ((list)->at[(list)->count++] = (item), 0))

#define list_sort(list, compare)                                                                   \
	((list)->count ? qsort((list)->at, (list)->count, sizeof((list)->at[0]), compare) : (void)0)

int list_grow(void *items, size_t *room, size_t count, size_t item_size);

/* Strings that are freed together. All zeros is empty. */
struct strings {
	LIST(char *) list;
};

/* A copy that lasts until strings_free(); NULL if memory ran out. */
const char *strings_keep(struct strings *strings, const char *text);
void strings_free(struct strings *strings);

void describe_error(struct segfs_error *err, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Fills in `err`, which may be NULL, and evaluates to `rc`. */
#define explain(err, rc, ...) (describe_error(err, __VA_ARGS__), (rc))

static inline int order_of(uint64_t a, uint64_t b)
{
	return (a > b) - (a < b);
}

static inline uint64_t lesser(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t greater(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

/* Ends a listing that ran until there was no more. */
static inline int listing_result(int rc)
{
	return rc == -ENOENT ? 0 : rc;
}

#endif
