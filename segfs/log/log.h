/*
 * The log: takes transactions in order, and makes prefixes of them durable.
 *
 * 1. A batch holds whole transactions and lies in one segment.
 * 2. Batches are written in order, by one thread at a time.
 * 3. All of a segment is flushed before the next one gets a batch, so only the
 *    last segment can have an uncertain tail.
 * 4. That tail is at most UNFLUSHED_RECORDS_MAX records.
 * 5. A segment always keeps room for the commit that links it to the next.
 * 6. A batch is *listed* once its records are in the table, at the segment's far end. One
 *    that is full of data waits for the next that is not, or for a flush, to save two seeks.
 *
 * Everything here is called with the engine lock held, and drops it for I/O.
 */
#ifndef SEGFS_LOG_LOG_H
#define SEGFS_LOG_LOG_H

#include "segfs/log/batch.h"

struct log {
	struct volume *vol;
	pthread_mutex_t *lock;
	pthread_cond_t progress;

	struct position head; /* after the last sealed batch; tid and next_object are current */
	uint32_t head_id;     /* the logical id of the segment being filled */
	struct batch *open;   /* may be NULL */
	STAILQ_HEAD(, batch) sealed;
	uint64_t sealed_bytes;

	struct position written, listed, flushed;
	struct table_part unlisted;  /* belongs to the thread that is `writing` */
	uint64_t awaited;            /* the last commit that a sync has asked for */
	uint64_t changed, confirmed; /* the last commit with transactions; the last confirmed */
	uint64_t floor;    /* on a slave, the earliest TID that it may yet receive; else 0 */
	uint64_t spanning; /* the newest TID whose transaction takes several commits */
	uint64_t total_records, total_bytes;     /* written since opening */
	uint64_t listed_records, listed_bytes;   /* the part of that which is listed */
	uint64_t flushed_records, flushed_bytes; /* and which is durable */
	bool writing, flushing, switching;
};

void log_init(struct log *log, struct volume *vol, pthread_mutex_t *lock);
/* Continues after `end`, which must be durable if anything is to be appended. */
int log_resume(struct log *log, const struct position *end);
void log_destroy(struct log *log);

/* An upper bound on what appending `txn` takes, but for up to a block that ends a full batch. */
uint64_t log_cost(const struct txn *txn);
/* What is left in the segment being filled. */
uint64_t log_room(const struct log *log);

/*
 * 0 if `cost` bytes fit in the segment being filled. Otherwise moves on to a new
 * one, whose logical id is adjacent if a file is `spilling` over, and gives RETRY.
 */
int log_make_room(struct log *log, uint64_t cost, bool spilling);
/* The same, however much room there is. It may only have waited for another to do so. */
int log_move_on(struct log *log, bool spilling);

/* Appends all of a transaction for which there is room, or nothing. Keeps the lock. */
int log_append(struct log *log, struct txn *txn);

/* Ends the open batch, and gives the place after it. at->sum is set by the next log_sync(). */
void log_mark(struct log *log, struct position *at);

/* Writes the data of the sealed batches. */
int log_write(struct log *log);
/* 0 if the record's data can be read from the device; else writes it, and gives RETRY. */
int log_make_readable(struct log *log, const struct record *record);
/* Makes all that has been appended durable. */
int log_sync(struct log *log);
/*
 * Syncs, then writes a commit and a header which say so, from which recovery can tell
 * later rot from a torn tail. Unless `always`, only if there is something to confirm.
 */
int log_confirm(struct log *log, bool always);

static inline bool log_is_settled(const struct log *log)
{
	return log->confirmed >= log->changed;
}

/* The newest TID that has no commit after `at`, and so is durable if `at` is. */
static inline uint64_t log_whole_tid(const struct log *log, const struct position *at)
{
	return at->tid == log->spanning ? at->tid - 1 : at->tid;
}

#endif
