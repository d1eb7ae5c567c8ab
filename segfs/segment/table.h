/* Reads one segment's record table, a chunk at a time. */
#ifndef SEGFS_SEGMENT_TABLE_H
#define SEGFS_SEGMENT_TABLE_H

#include "segfs/segment/record.h"
#include "segfs/segment/volume.h"

struct table {
	struct volume *vol;
	uint64_t serial, salt;
	uint32_t limit;        /* how many records the segment could hold */
	uint32_t first, count; /* in `chunk` */
	bool unreadable;       /* the device failed to read part of the table */
	struct disk_record *chunk;
};

int table_open(struct table *table, struct volume *vol, uint64_t serial);
void table_close(struct table *table);
/* Keeps later reads out of the blocks below `append`, which are known to hold data. */
void table_stop_at(struct table *table, uint32_t append);

/* False if there is no valid record at `index`, or it cannot be read. */
bool table_get(struct table *table, uint32_t index, struct record *record);

/* Makes the next table_get() read the device again. */
static inline void table_forget(struct table *table)
{
	table->count = 0;
}

/* Overwrites one record, without a flush. */
int table_put(struct volume *vol, const struct record *record);

#endif
