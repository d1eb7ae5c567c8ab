/*
 * Reads one log segment batch by batch, making the most of whatever is intact. A
 * record is in the table and in its commit, and a commit whose record is lost is
 * looked for in the data. Does I/O; an unreadable sector counts as a damaged one.
 */
#ifndef SEGFS_LOG_WALK_H
#define SEGFS_LOG_WALK_H

#include "segfs/log/commit.h"
#include "segfs/segment/table.h"

struct walk {
	/* The batch: the records from `first` up to `end`, the commit's own included. */
	uint32_t first, end;
	uint32_t append; /* where its data ends, as far as is known */
	bool has_commit; /* else these may be several batches */
	struct commit commit;

	struct table table;
	struct segment segment;
	bool exact;
	struct record candidate; /* the next commit record in the table */
	uint32_t scanned, seen;  /* how far the table has been read, and had valid records */
};

/* segment->records says where the segment ends if `exact`, and otherwise is a lower bound. */
int walk_open(struct walk *walk, struct volume *vol, const struct segment *segment, bool exact);
void walk_close(struct walk *walk);

/* 1 if there is another batch, 0 at the end, or -ENOMEM. */
int walk_next(struct walk *walk);

enum source {
	FOUND_NOWHERE,
	FOUND_IN_COMMIT, /* which does not know of its stamps */
	FOUND_IN_TABLE,
};

/* Gives one record of the batch. */
enum source walk_record(struct walk *walk, uint32_t index, struct record *record);

#endif
