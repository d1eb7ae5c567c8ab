/* What a round needs in order to empty a damaged segment. Each call takes NULL for none. */
#ifndef SEGFS_REPACK_REMEDY_H
#define SEGFS_REPACK_REMEDY_H

#include "segfs/index/index.h"

/* Good data for a record. */
struct cure {
	struct payload payload;
	uint8_t flags; /* that the record has with it */
};

struct remedy {
	record_list records; /* all that the index has there; the table is not read */
	struct map cures;    /* record index to struct cure */
};

bool remedy_has(const struct remedy *remedy, const struct record *record);

/* The record as its copy is to be. */
struct record remedy_record(const struct remedy *remedy, const struct record *record);

/* As payload_copy(), but gives the cure if there is one, and nothing for a record without data. */
int remedy_payload(const struct remedy *remedy, struct volume *vol, const struct record *record,
                   struct payload *out);

#endif
