/* WHEN: how a user names a moment in a filesystem's history. */
#ifndef SNAPSHOT_WHEN_H
#define SNAPSHOT_WHEN_H

#include "segfs/segfs.h"

#include <inttypes.h>

#define TID_FORMAT "0x%016" PRIx64

enum when_kind {
	WHEN_PRESENT,
	WHEN_TID,
	WHEN_TIME,
	WHEN_SNAPSHOT,
};

/* Zeroed, it means the present. It depends on no zone or clock, so another process can use it. */
struct when {
	uint64_t kind;  /* enum when_kind */
	uint64_t value; /* the TID or time */
	char name[SEGFS_NAME_MAX + 1];
};

/* Checks the spelling, which needs no filesystem. An age counts back from `now`. */
int when_read(const char *text, uint64_t now, struct when *when, struct segfs_error *err);

/*
 * Gives a kept TID that is no later than `present`, which may be SEGFS_NOW. Fails with -ERANGE,
 * naming the nearest that are kept, or -ENOENT for an unknown snapshot.
 */
int when_find(struct segfs *fs, uint64_t present, const struct when *when, uint64_t *tid,
              struct segfs_error *err);

/* -EINVAL, saying why, unless when_read() would take the name for a snapshot's. */
int when_check_name(const char *name, struct segfs_error *err);

/* Whether the name ends in "@@0x" and 16 hex digits. Gives the TID, and the length before that. */
bool when_split_name(const char *name, size_t *stem, uint64_t *tid);

/* The first and last kept TIDs within a span. False if pruning has left none. */
bool span_kept(struct segfs *fs, struct segfs_span span, uint64_t *first, uint64_t *last);

#endif
