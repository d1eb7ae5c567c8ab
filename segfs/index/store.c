#include "segfs/index/store.h"

#include <lz4.h>

#include "segfs/index/rows.h"
#include "segfs/segment/checksum.h"

#define BUFFER_SIZE MIB

/* The first byte of a stored node. */
enum {
	FORM_LZ4 = 1,
	FORM_ROWS = 2,
};

static uint64_t sum_of(const struct volume *vol, const struct pointer *where, const void *blob)
{
	return checksum(blob, where->length,
	                checksum_salt(vol->identity.uuid, where->serial) + where->offset);
}

static bool has_twin(struct volume *vol, uint64_t serial)
{
	struct segment twin;

	return volume_get(vol, serial + 1, &twin) && twin.kind == SEGMENT_INDEX && !twin.retired;
}

void store_resume(struct store_writer *writer, const struct pointer *last)
{
	writer->twinned = has_twin(writer->vol, last->serial);
	if (volume_get(writer->vol, last->serial, &writer->segment))
		writer->segment.append =
			(uint32_t)round_up(last->offset + last->length, DATA_ALIGN);
}

int store_drain(struct store_writer *writer)
{
	const struct segment *segment = &writer->segment;
	int rc = 0;

	for (unsigned copy = 0; !rc && writer->buffered && copy <= writer->twinned; copy++) {
		rc = volume_write(writer->vol, segment->serial + copy, writer->buffer,
		                  writer->buffered, segment->append - writer->buffered);
		volume_extend(writer->vol, segment->serial + copy, segment->append, 1, false);
	}
	free(writer->buffer);
	writer->buffer = NULL;
	writer->buffered = 0;
	return rc;
}

static int make_room(struct store_writer *writer, size_t len)
{
	uint64_t end = writer->vol->identity.segment_size - BLOCK_SIZE_MAX;
	bool full = !writer->segment.serial || writer->segment.append + len > end;
	struct segment next;
	int rc = full || writer->buffered + len > BUFFER_SIZE ? store_drain(writer) : 0;

	if (!rc && full) {
		rc = volume_allocate(writer->vol, SEGMENT_INDEX, 0, &next);
		if (rc)
			return rc;
		volume_extend(writer->vol, writer->segment.serial, writer->segment.append, 1, true);
		if (writer->twinned && writer->segment.serial)
			volume_extend(writer->vol, writer->segment.serial + 1,
			              writer->segment.append, 1, true);
		writer->segment = next;
		writer->twinned = has_twin(writer->vol, next.serial);
	}
	if (!rc && !writer->buffer)
		writer->buffer = malloc(BUFFER_SIZE);
	return rc || writer->buffer ? rc : -ENOMEM;
}

int store_reserve(struct store_writer *writer, uint64_t len)
{
	uint64_t end = writer->vol->identity.segment_size - BLOCK_SIZE_MAX;

	if (DATA_START + len > end ||
	    (writer->segment.serial && writer->segment.append + len <= end))
		return 0;
	return make_room(writer, len);
}

int store_append(struct store_writer *writer, const void *blob, size_t len, struct pointer *where)
{
	size_t padded = round_up(len, DATA_ALIGN);
	int rc = make_room(writer, padded);

	if (rc)
		return rc;
	*where = (struct pointer){writer->segment.serial, writer->segment.slot,
	                          writer->segment.append, (uint32_t)len, 0};
	where->sum = sum_of(writer->vol, where, blob);
	memcpy(writer->buffer + writer->buffered, blob, len);
	memset(writer->buffer + writer->buffered + len, 0, padded - len);
	writer->buffered += padded;
	writer->segment.append += (uint32_t)padded;
	return 0;
}

size_t store_pack(const struct page *page, uint8_t packed[NODE_SIZE])
{
	/* What has the full size is the page itself, and has no form byte. */
	const int room = NODE_SIZE - 2;
	int len = (int)rows_pack(page, packed + 1, (size_t)room);

	packed[0] = len ? FORM_ROWS : FORM_LZ4;
	if (!len)
		len = LZ4_compress_default((const char *)page, (char *)packed + 1, NODE_SIZE, room);
	if (len > 0)
		return (size_t)len + 1;
	memcpy(packed, page, NODE_SIZE);
	return NODE_SIZE;
}

int store_unpack(const uint8_t *packed, size_t len, struct page *page)
{
	bool whole = len == NODE_SIZE;

	if (whole)
		memcpy(page, packed, NODE_SIZE);
	else if (packed[0] == FORM_ROWS)
		whole = rows_unpack(packed + 1, len - 1, page);
	else if (packed[0] == FORM_LZ4)
		whole = LZ4_decompress_safe((const char *)packed + 1, (char *)page, (int)len - 1,
		                            NODE_SIZE) == NODE_SIZE;
	return whole && page_is_sound(page) ? 0 : -EBADMSG;
}

int store_append_page(struct store_writer *writer, const struct page *page, struct pointer *where)
{
	uint8_t packed[NODE_SIZE];

	return store_append(writer, packed, store_pack(page, packed), where);
}

int store_read(struct volume *vol, const struct pointer *where, void *blob, size_t room)
{
	uint64_t serial = where->serial;
	int rc = 0;

	if (!where->length || where->length > room || where->offset < DATA_START)
		return -EBADMSG;
	/* If it has no twin, whatever is read instead fails the checksum. */
	if (volume_is_away(vol, serial))
		rc = volume_adopt(vol, &(struct segment){.serial = ++serial,
		                                         .slot = NO_SLOT,
		                                         .records = 1,
		                                         .kind = SEGMENT_INDEX});
	if (!rc)
		rc = volume_read(vol, serial, blob, where->length, where->offset);
	return rc || checksum_matches(sum_of(vol, where, blob), where->sum) ? rc : -EBADMSG;
}
