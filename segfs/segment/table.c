#include "segfs/segment/table.h"

#include "segfs/segment/checksum.h"

#define CHUNK_RECORDS 512U
#define BLOCK_RECORDS (BLOCK_SIZE_MAX / RECORD_SIZE)

int table_open(struct table *table, struct volume *vol, uint64_t serial)
{
	*table = (struct table){
		.vol = vol,
		.serial = serial,
		.salt = checksum_salt(vol->identity.uuid, serial),
		.limit = (uint32_t)((vol->identity.segment_size - DATA_START) / RECORD_SIZE),
		.chunk = malloc((size_t)CHUNK_RECORDS * RECORD_SIZE),
	};
	return table->chunk ? 0 : -ENOMEM;
}

void table_close(struct table *table)
{
	free(table->chunk);
	table->chunk = NULL;
}

void table_stop_at(struct table *table, uint32_t append)
{
	uint64_t room = table->vol->identity.segment_size - round_down(append, BLOCK_SIZE_MAX);

	table->limit = (uint32_t)min64(table->limit, room / RECORD_SIZE);
}

static void load(struct table *table, uint32_t index)
{
	uint64_t offset;

	table->first = index - index % CHUNK_RECORDS;
	table->count = (uint32_t)min64(CHUNK_RECORDS, table->limit - table->first);
	offset = record_offset(table->vol->identity.segment_size, table->first + table->count - 1);
	if (!volume_read(table->vol, table->serial, table->chunk,
	                 (size_t)table->count * RECORD_SIZE, offset))
		return;
	/* One bad block must not hide its neighbours. */
	for (size_t i = 0; i < table->count; i += BLOCK_RECORDS) {
		if (volume_read(table->vol, table->serial, &table->chunk[i], BLOCK_SIZE_MAX,
		                offset + i * RECORD_SIZE)) {
			memset(&table->chunk[i], 0, BLOCK_SIZE_MAX);
			table->unreadable = true;
		}
	}
}

bool table_get(struct table *table, uint32_t index, struct record *record)
{
	if (index >= table->limit)
		return false;
	if (index < table->first || index - table->first >= table->count)
		load(table, index);
	record->serial = table->serial;
	record->index = index;
	return record_decode(&table->chunk[table->first + table->count - 1 - index], table->salt,
	                     record);
}

int table_put(struct volume *vol, const struct record *record)
{
	struct disk_record disk;

	record_encode(record, checksum_salt(vol->identity.uuid, record->serial), &disk);
	return volume_write(vol, record->serial, &disk, sizeof(disk),
	                    record_offset(vol->identity.segment_size, record->index));
}
