#include "segfs/repack/remedy.h"

static const struct cure *find(const struct remedy *remedy, const struct record *record)
{
	const struct map_cell *cell = remedy ? map_find(&remedy->cures, record->index) : NULL;

	return cell ? cell->pointer : NULL;
}

bool remedy_has(const struct remedy *remedy, const struct record *record)
{
	return find(remedy, record) != NULL;
}

struct record remedy_record(const struct remedy *remedy, const struct record *record)
{
	const struct cure *cure = find(remedy, record);
	struct record copy = *record;

	if (cure) {
		copy.data_length = cure->payload.length;
		copy.data_sum = cure->payload.sum;
		copy.codec = cure->payload.codec;
		copy.flags = cure->flags;
	}
	return copy;
}

int remedy_payload(const struct remedy *remedy, struct volume *vol, const struct record *record,
                   struct payload *out)
{
	const struct cure *cure = find(remedy, record);
	size_t size;

	if (!cure)
		return record->data_length ? payload_copy(vol, record, out) : 0;
	/* The packer takes the bytes over, and the round may have to begin again. */
	size = round_up(cure->payload.length, DATA_ALIGN);
	*out = cure->payload;
	out->bytes = malloc(size);
	if (!out->bytes)
		return -ENOMEM;
	memcpy(out->bytes, cure->payload.bytes, size);
	return 0;
}
