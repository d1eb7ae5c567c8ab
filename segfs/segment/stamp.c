#include "segfs/segment/stamp.h"

#include "segfs/segment/checksum.h"

/* Stamps this near each other share a read and a write, up to a run of RUN_MAX records. */
#define GAP_MAX (BLOCK_SIZE_MAX / RECORD_SIZE)
#define RUN_MAX 4096U

static int by_place(const void *left, const void *right)
{
	const struct stamp *a = left, *b = right;

	if (a->serial != b->serial)
		return compare64(a->serial, b->serial);
	return a->index != b->index ? compare64(a->index, b->index) : compare64(a->order, b->order);
}

void stamps_sort(stamp_list *stamps)
{
	for (size_t i = 0; i < stamps->count; i++)
		stamps->at[i].order = i & INT32_MAX;
	vec_sort(stamps, by_place);
}

void stamp_apply(const struct stamp *stamp, struct record *record)
{
	if (stamp->forward) {
		record->type = RECORD_FORWARD;
		record->span = stamp->value;
	} else {
		record->deleted = stamp->value;
	}
}

static void apply(const struct stamp *stamp, uint64_t salt, struct disk_record *disk)
{
	struct record record = {.index = stamp->index};

	if (!record_decode(disk, salt, &record))
		return;
	stamp_apply(stamp, &record);
	record_encode(&record, salt, disk);
}

static int write_run(struct volume *vol, const struct stamp *run, size_t count,
                     struct disk_record *table)
{
	uint32_t last = run[count - 1].index;
	uint64_t salt = checksum_salt(vol->identity.uuid, run->serial);
	uint64_t offset = record_offset(vol->identity.segment_size, last);
	size_t len = (size_t)(last - run->index + 1) * RECORD_SIZE;
	int rc = volume_read(vol, run->serial, table, len, offset);

	if (rc)
		return rc == -ENOMEM ? rc : 0;
	for (size_t i = 0; i < count; i++)
		apply(&run[i], salt, &table[last - run[i].index]);
	return volume_write(vol, run->serial, table, len, offset);
}

int stamps_write(struct volume *vol, const stamp_list *stamps)
{
	struct disk_record *table = malloc(RUN_MAX * sizeof(*table));
	const struct stamp *at = stamps->at;
	int rc = table ? 0 : -ENOMEM;

	for (size_t first = 0, end; !rc && first < stamps->count; first = end) {
		for (end = first + 1; end < stamps->count; end++)
			if (at[end].serial != at[first].serial ||
			    at[end].index - at[end - 1].index > GAP_MAX ||
			    at[end].index - at[first].index >= RUN_MAX)
				break;
		rc = write_run(vol, &at[first], end - first, table);
	}
	free(table);
	return rc;
}
