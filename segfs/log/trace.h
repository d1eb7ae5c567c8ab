/*
 * Finds the log's segments and its end with no checkpoint to start from. Unlike
 * recovery it goes on past damage, as far as the log is known to have been durable;
 * from there on it accepts what recovery would. Writes nothing.
 */
#ifndef SEGFS_LOG_TRACE_H
#define SEGFS_LOG_TRACE_H

#include "segfs/log/recover.h"
#include "segfs/log/walk.h"

struct trace {
	/* No commits are listed. Of the end, only the place is sure: see trace_note(). */
	struct tail tail;
	uint64_t vouched; /* the newest TID that a header calls durable */
	bool ragged;      /* the last commit cannot be read, so nothing may be added after it */
};

/*
 * Fills an empty inventory from the survey and from `known`, an earlier inventory
 * that may be empty. -EUCLEAN if there is no log at all.
 */
int trace_log(struct volume *vol, const struct survey *survey, const segment_list *known,
              struct trace *trace);

/* The place up to which, as far as headers tell, every logged deletion has been stamped. */
struct position survey_settled(const struct survey *survey);

/* walk_open(), for a segment of the traced log. */
int trace_walk(const struct trace *trace, struct volume *vol, const struct segment *segment,
               struct walk *walk);

/*
 * Visits every batch in order, until `visit` fails. Brings the inventory in line
 * with what it finds, which includes dropping segments that never got a batch.
 */
int trace_batches(struct trace *trace, struct volume *vol,
                  int (*visit)(void *context, struct walk *walk), void *context);

/* Raises the end's TID, sequence number and object counter to those of a batch. */
void trace_note(struct trace *trace, struct walk *walk);

/* Adds the segment that a batch links to, if no probe found it. Returns 1 if so. */
int trace_follow(struct volume *vol, const struct walk *walk);

#endif
