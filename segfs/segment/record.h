/* Records, as the engine holds them and as a record table does. */
#ifndef SEGFS_SEGMENT_RECORD_H
#define SEGFS_SEGMENT_RECORD_H

#include "segfs/base/util.h"
#include "segfs/segment/format.h"

/* TIDs are below this, and above 0. */
#define TID_LIMIT (UINT64_C(1) << 63)

/* An object's number is a zero bit, the logical id of its home segment, and a counter. */
#define COUNTER_BITS 39

static inline uint32_t object_home(uint64_t object)
{
	return (uint32_t)(object >> COUNTER_BITS) % LOGICAL_ID_LIMIT;
}

struct record {
	uint64_t object, key, create;
	uint64_t deleted; /* 0 while it lives; `create` once erased, so that no TID sees it */
	uint64_t span;    /* by type: an extent's length, an entry's inode, a master's segment */
	uint64_t serial;  /* with index, where it lies */
	uint32_t index;
	uint32_t data_offset, data_length, data_sum;
	uint8_t type, flags, codec;
};

static inline uint64_t record_offset(uint64_t segment_size, uint32_t index)
{
	return segment_size - ((uint64_t)index + 1) * RECORD_SIZE;
}

/* What a record takes in its segment: itself, its copy in the commit, and its data. */
static inline uint64_t record_cost(const struct record *record)
{
	return RECORD_SIZE + sizeof(struct disk_body) + round_up(record->data_length, DATA_ALIGN);
}

static inline bool record_visible(const struct record *record, uint64_t at)
{
	return record->create <= at && (!record->deleted || at < record->deleted);
}

/* The last moment at which the record is visible. */
static inline uint64_t record_last_seen(const struct record *record)
{
	return record->deleted ? record->deleted - 1 : SEGFS_NOW;
}

/* False for the records that only give the log its structure. */
static inline bool record_is_indexed(const struct record *record)
{
	return record->type >= RECORD_MASTER;
}

static inline bool record_is_master(const struct record *record)
{
	return record->type == RECORD_MASTER || record->type == RECORD_FORWARD;
}

/* Inodes, names and contents: what a slave holds exactly as its master does. */
static inline bool record_is_of_tree(const struct record *record)
{
	return record->type >= RECORD_INODE && record->type < RECORD_SHARED;
}

void record_encode_body(const struct record *record, struct disk_body *body);
/* Sets all but delete, serial and index. False if the body makes no sense. */
bool record_decode_body(const struct disk_body *body, struct record *record);

/* The checksum covers record->index, which the caller sets before decoding too. */
void record_encode(const struct record *record, uint64_t salt, struct disk_record *disk);
bool record_decode(const struct disk_record *disk, uint64_t salt, struct record *record);

/* Encodes the body without what a stamp may change. */
void record_encode_original(const struct record *record, struct disk_body *body);
bool record_same_body(const struct record *a, const struct record *b);

#endif
