/* Records as the trees hold them. */
#ifndef SEGFS_INDEX_ENTRY_H
#define SEGFS_INDEX_ENTRY_H

#include "segfs/index/tree.h"
#include "segfs/segment/record.h"

/* The start of each record's data is kept in the index, except for extents. */
#define INLINE_MAX 512U

struct disk_entry {
	le64 deleted, span, serial;
	le32 index, data_offset, data_length, data_sum;
	uint8_t type, flags, codec, checksum_id;
	uint8_t data[];
};

_Static_assert(sizeof(struct disk_entry) == 44, "index entry size");
_Static_assert(sizeof(struct disk_entry) + INLINE_MAX <= VALUE_MAX, "an entry fits in an item");

struct entry {
	struct record record;
	const uint8_t *data;     /* valid until the index changes or the lock is dropped */
	size_t data_length;      /* 0 if the data was damaged when it was indexed */
	const struct page *leaf; /* that it lies in, if it comes from a lookup */
};

static inline struct key entry_key(const struct record *record)
{
	return (struct key){record->object, record->key, ~record->create};
}

size_t entry_encode(const struct record *record, const uint8_t *data, size_t data_length,
                    uint8_t value[VALUE_MAX]);
int entry_decode(const struct key *key, const uint8_t *value, size_t length, struct entry *entry);
int entry_at(const struct cursor *cursor, struct entry *entry);
/* The create TID, and the delete TID if there is one. A master has an empty range. */
struct tid_range entry_tids(const struct page *leaf, unsigned i);

/* A directory entry's place in the names tree. */
struct disk_name {
	le64 directory, key;
};

struct key name_key(const struct record *entry);

#endif
