/* Whole transactions waiting in memory to be written together, with their commit. */
#ifndef SEGFS_LOG_BATCH_H
#define SEGFS_LOG_BATCH_H

#include <sys/queue.h>

#include "segfs/log/commit.h"
#include "segfs/log/txn.h"

struct batch {
	STAILQ_ENTRY(batch) queue;
	struct commit commit; /* its offset is the batch's append point until it is sealed */
	VEC(struct record) records;
	VEC(struct deletion) deletions;
	VEC(struct iovec) data;
	VEC(void *) buffers; /* that `data` points into */
	uint8_t *spare;      /* unused room in a buffer */
	size_t spare_size;
	uint64_t *sum_wanted; /* where to put the commit's checksum, once it is known */
};

/* The records of consecutive batches in one segment, whose data has been written. */
struct table_part {
	VEC(struct disk_record) records; /* in order of index */
	struct position end;
};

struct batch *batch_new(const struct position *start);
void batch_free(struct batch *batch);

/* Adds all of the transaction or nothing, and sets where each of its new records lies. */
int batch_add(struct batch *batch, struct txn *txn);

/* What the batch takes in its segment, commit included. */
uint64_t batch_size(const struct batch *batch);

/*
 * Puts zeros before the commit, if there is `room`, so that it ends with a block and the next
 * batch need not write that block again. Nothing may be added afterwards.
 */
void batch_align(struct batch *batch, uint64_t room);

/* Encodes the commit, writes the data table's part, and adds the records to the part. */
int batch_write_data(struct batch *batch, struct volume *vol, struct table_part *part);
/* Writes the records to their table, and empties the part. */
int table_part_write(struct table_part *part, struct volume *vol);
/* Does both. None of the three flushes. */
int batch_write(struct batch *batch, struct volume *vol);

#endif
