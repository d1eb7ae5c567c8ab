/*
 * What every question about the past has in common. A path is from the root of the filesystem,
 * starts with '/', and has no empty, "." or ".." parts.
 */
#ifndef SNAPSHOT_QUERY_H
#define SNAPSHOT_QUERY_H

#include "snapshot/access.h"
#include "snapshot/util.h"

struct query {
	struct segfs *fs;
	uint64_t present;            /* a kept TID; nothing later is looked at */
	const struct viewer *viewer; /* may be NULL */
	/* May be NULL. Called for each piece of work; false stops the query with -ECANCELED. */
	bool (*proceed)(void *context);
	void *context;
};

static inline int query_step(const struct query *query)
{
	return !query->proceed || query->proceed(query->context) ? 0 : -ECANCELED;
}

/* The span as it looked at the query's present. */
static inline struct segfs_span query_span(const struct query *query, struct segfs_span span)
{
	return (struct segfs_span){span.from, span.until > query->present ? SEGFS_NOW : span.until};
}

#endif
