/*
 * A commit ends a batch of transactions, which lies in one segment. It is a
 * record, whose key is its sequence number and whose span is the newest sequence
 * number known to be durable, and that record's data: a header, a second copy of
 * each record of the batch, and the deletions. The data checks itself, so that it
 * can be found when the record is lost.
 */
#ifndef SEGFS_LOG_COMMIT_H
#define SEGFS_LOG_COMMIT_H

#include "segfs/segment/record.h"
#include "segfs/segment/volume.h"

#define COMMIT_MAGIC "SEGFSCMT"
#define COMMIT_MAX (1U << 20)
/* The log never has more records than this written and not flushed. */
#define UNFLUSHED_RECORDS_MAX 16384U

struct disk_commit {
	char magic[8];
	le64 sum;
	le32 first_record, record_count, deletion_count, data_start;
	le64 sequence, previous_sum, durable;
	le64 tid, wall_time;
	le64 next_serial, next_bisection, next_object;
	le64 link_serial;
	le32 link_slot, link_id, link_piece;
	uint8_t pad[4];
	le64 floor;
};

struct disk_deletion {
	le64 object, key, create, deleted;
};

_Static_assert(sizeof(struct disk_commit) == 128, "commit header size");
_Static_assert(sizeof(struct disk_deletion) == 32, "logged deletion size");

/* A place in the log, between two batches. */
struct position {
	uint64_t serial;
	uint32_t append, records;
	uint64_t sequence, sum; /* of the commit before it */
	uint64_t tid, next_object;
};

struct deletion {
	uint64_t object, key, create, deleted;
};

struct commit {
	uint64_t serial;
	uint32_t offset; /* of its data, which follows the batch's */
	uint32_t data_start, first_record, record_count, deletion_count;
	uint64_t sequence, sum, previous_sum, durable;
	uint64_t floor; /* as in the log */
	uint64_t tid, wall_time, next_object;
	struct cursors next;
	struct segment link; /* where the log goes on; serial 0 if in this segment */
	uint8_t *bytes;      /* the encoded data, from malloc() */
};

static inline uint64_t commit_length(uint64_t records, uint64_t deletions)
{
	return round_up(sizeof(struct disk_commit) + records * sizeof(struct disk_body) +
	                        deletions * sizeof(struct disk_deletion),
	                DATA_ALIGN);
}

/* Sets `bytes` and `sum` from the other fields. */
int commit_encode(struct commit *commit, uint64_t salt, const struct record *records,
                  const struct deletion *deletions);
void commit_as_record(const struct commit *commit, struct record *record);
struct position commit_end(const struct commit *commit);

/* Reads the commit whose data starts at `offset`: 0, -EBADMSG if none does, or an errno. */
int commit_read(struct volume *vol, uint64_t serial, uint32_t offset, struct commit *commit);
void commit_free(struct commit *commit);

void commit_record(const struct commit *commit, uint32_t i, struct record *record);
struct deletion commit_deletion(const struct commit *commit, uint32_t i);

/* Brings the inventory and the allocators up to an accepted commit. */
void commit_note(struct volume *vol, const struct commit *commit);

#endif
