/* Decides whether a replica's copy will do for a record here, and what to store. */
#ifndef SEGFS_HEAL_CURE_H
#define SEGFS_HEAL_CURE_H

#include "segfs/heal/donor.h"
#include "segfs/object/op.h"
#include "segfs/repack/remedy.h"

/* Whether the record's data was damaged when it was indexed. */
static inline bool entry_lacks_data(const struct entry *entry)
{
	return entry->record.type != RECORD_EXTENT && entry->record.data_length &&
	       !entry->data_length;
}

enum cure_kind {
	CURE_NONE,
	CURE_EXACT, /* the very bytes that the record had */
	CURE_OTHER, /* they read the same at every kept TID */
};

/*
 * Gives an enum cure_kind, and unless that is none a payload for the caller to free. With
 * `exact` false, an extent's hidden bytes are always left out. After the `fork`, the replica
 * may have another record by the same name, so only a checksum is believed. Drops the lock; no
 * RETRY.
 */
int cure_make(struct op *op, const struct record *record, const struct copy *copy, uint64_t fork,
              bool exact, struct cure *cure);

/* The same for a record that is not an extent, from its decoded data. Needs no lock. */
int cure_small(const struct record *record, const uint8_t *plain, size_t length, struct cure *cure);

/* The same for an extent whose decoded data is known to be right. It changes `plain`. */
int cure_extent(struct op *op, const struct record *record, uint8_t *plain, struct cure *cure);

#endif
