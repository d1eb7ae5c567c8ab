/* The two changes made to a record in place: its delete TID, and a master's forwarding. */
#ifndef SEGFS_SEGMENT_STAMP_H
#define SEGFS_SEGMENT_STAMP_H

#include "segfs/segment/record.h"
#include "segfs/segment/volume.h"

struct stamp {
	uint64_t serial;
	uint64_t value; /* the delete TID, or the logical id to forward to */
	uint32_t index;
	uint32_t order : 31; /* of two stamps on one record, the later wins */
	uint32_t forward : 1;
};

typedef VEC(struct stamp) stamp_list;

void stamp_apply(const struct stamp *stamp, struct record *record);

/* Orders the stamps by segment and record. */
void stamps_sort(stamp_list *stamps);

/*
 * Writes sorted stamps, whose transactions must be durable, without a flush.
 * Damaged records are left alone: the commits still tell their fate.
 */
int stamps_write(struct volume *vol, const stamp_list *stamps);

#endif
