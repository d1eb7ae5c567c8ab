/* One set of functions both packs and unpacks, so that the two cannot predict differently. */
#include "segfs/index/rows.h"

#include <lz4.h>

#include "segfs/index/entry.h"

#define KINDS_MAX 32
#define NUMBER_BYTES_MAX 10
#define ROW_BYTES_MAX ((FIELD_COUNT + 3) * NUMBER_BYTES_MAX)

/* The bits of a row's mask. Those that the extents of one file need fit in its first byte. */
enum field {
	FIELD_WINDOW,
	FIELD_WITHIN,
	FIELD_CREATE,
	FIELD_SPAN,
	FIELD_SERIAL,
	FIELD_INDEX,
	FIELD_OFFSET,
	FIELD_KIND,
	FIELD_OBJECT,
	FIELD_LENGTH,
	FIELD_DELETED,
	FIELD_COUNT,
};

/* A type, flags and codec; and what the last row with those had. */
struct kind {
	uint64_t code, key, span, length;
	bool steady; /* the last two had the same span */
};

struct coder {
	uint8_t *out; /* NULL when unpacking */
	const uint8_t *in, *end;
	bool failed;
	uint64_t mask;

	struct record last;
	uint64_t data_end; /* of the last row that had data, in units of DATA_ALIGN */
	struct kind kinds[KINDS_MAX];
	uint64_t kind, kind_count;
};

static uint8_t *put_number(uint8_t *out, uint64_t number)
{
	for (; number >= 0x80; number >>= 7)
		*out++ = (uint8_t)(number | 0x80);
	*out++ = (uint8_t)number;
	return out;
}

/* Each of these writes the value that it is given, or ignores that and reads one. */
static uint64_t code_number(struct coder *coder, uint64_t number)
{
	if (coder->out) {
		coder->out = put_number(coder->out, number);
		return number;
	}
	number = 0;
	for (unsigned shift = 0; shift < 64 && coder->in < coder->end; shift += 7) {
		number |= (uint64_t)(*coder->in & 0x7f) << shift;
		if (*coder->in++ < 0x80)
			return number;
	}
	coder->failed = true;
	return 0;
}

static inline uint64_t code_field(struct coder *coder, enum field field, uint64_t value,
                                  uint64_t predicted)
{
	uint64_t change = value - predicted;

	if (coder->out && change)
		coder->mask |= 1U << field;
	if (!(coder->mask >> field & 1))
		return predicted;
	if (!predicted)
		return code_number(coder, value);
	change = code_number(coder, change << 1 ^ -(change >> 63));
	return predicted + (change >> 1 ^ -(change & 1));
}

static uint32_t code_sum(struct coder *coder, uint32_t sum)
{
	le32 stored = put32(sum);

	if (coder->out) {
		coder->out = mempcpy(coder->out, &stored, sizeof(stored));
	} else if ((size_t)(coder->end - coder->in) < sizeof(stored)) {
		coder->failed = true;
	} else {
		memcpy(&stored, coder->in, sizeof(stored));
		coder->in += sizeof(stored);
	}
	return get32(stored);
}

static struct kind *code_kind(struct coder *coder, struct record *row)
{
	uint64_t code = row->type | (uint64_t)row->flags << 8 | (uint64_t)row->codec << 16, i = 0;

	while (coder->out && i < coder->kind_count && coder->kinds[i].code != code)
		i++;
	i = code_field(coder, FIELD_KIND, i, coder->kind);
	if (i > coder->kind_count || i == KINDS_MAX) {
		coder->failed = true;
		return coder->kinds;
	}
	if (i == coder->kind_count)
		coder->kinds[coder->kind_count++].code = code_number(coder, code);
	coder->kind = i;
	code = coder->kinds[i].code;
	row->type = (uint8_t)code;
	row->flags = (uint8_t)(code >> 8);
	row->codec = (uint8_t)(code >> 16);
	return &coder->kinds[i];
}

static void code_identity(struct coder *coder, const struct kind *kind, struct record *row)
{
	const struct record *last = &coder->last;
	uint64_t key = kind->key, window;
	bool superseded;

	row->object = code_field(coder, FIELD_OBJECT, row->object, last->object);
	if (row->type == RECORD_EXTENT)
		key = row->object == last->object ? last->key + last->span : 0;
	window = code_field(coder, FIELD_WINDOW, row->key / PAYLOAD_MAX, key / PAYLOAD_MAX);
	row->key = window * PAYLOAD_MAX +
	           code_field(coder, FIELD_WITHIN, row->key % PAYLOAD_MAX,
	                      window == key / PAYLOAD_MAX ? key % PAYLOAD_MAX : 0);
	row->create = code_field(coder, FIELD_CREATE, row->create, last->create);
	superseded = last->deleted && row->object == last->object && row->key == last->key;
	row->deleted = code_field(coder, FIELD_DELETED, row->deleted,
	                          superseded ? last->create : last->deleted);
}

static void code_sizes(struct coder *coder, const struct kind *kind, struct record *row)
{
	uint64_t room = PAYLOAD_MAX - row->key % PAYLOAD_MAX, span = kind->span;
	uint64_t length = kind->length;

	if (row->type == RECORD_EXTENT && (!kind->steady || span > room))
		span = room;
	span = row->span = code_field(coder, FIELD_SPAN, row->span, span);
	if (row->type == RECORD_EXTENT && row->codec == SEGFS_CODEC_NONE)
		length = span > PIECE_SIZE
		                 ? span + (span + PIECE_SIZE - 1) / PIECE_SIZE * sizeof(le32)
		                 : span;
	row->data_length = (uint32_t)code_field(coder, FIELD_LENGTH, row->data_length, length);
}

static void code_place(struct coder *coder, struct record *row)
{
	uint64_t index = coder->last.index + UINT64_C(1), offset;

	row->serial = code_field(coder, FIELD_SERIAL, row->serial, coder->last.serial);
	if (row->serial != coder->last.serial)
		index = coder->data_end = 0;
	row->index = (uint32_t)code_field(coder, FIELD_INDEX, row->index, index);
	if (!row->data_length)
		return;
	offset = code_field(coder, FIELD_OFFSET, row->data_offset / DATA_ALIGN, coder->data_end);
	row->data_offset = (uint32_t)(offset * DATA_ALIGN);
	row->data_sum = code_sum(coder, row->data_sum);
	coder->data_end = offset + round_up(row->data_length, DATA_ALIGN) / DATA_ALIGN;
}

static void code_row(struct coder *coder, struct record *row)
{
	struct kind *kind = code_kind(coder, row);

	code_identity(coder, kind, row);
	code_sizes(coder, kind, row);
	code_place(coder, row);
	*kind = (struct kind){kind->code, row->key, row->span, row->data_length,
	                      kind->span == row->span};
	coder->last = *row;
}

static size_t inlined(const struct record *row)
{
	return row->type == RECORD_EXTENT ? 0 : min64(row->data_length, INLINE_MAX);
}

/* Whether a row can say all that the item does. It cannot if the record's data was damaged. */
static bool read_item(const struct page *page, unsigned i, struct entry *entry)
{
	const struct disk_item *item = page_item(page, i);
	const struct key key = page_key(page, i);
	const struct record *row = &entry->record;

	if (entry_decode(&key, item->value, get16(item->length), entry))
		return false;
	return entry->data_length == inlined(row) &&
	       (row->data_length ? row->data_offset % DATA_ALIGN == 0
	                         : !row->data_offset && !row->data_sum);
}

size_t rows_pack(const struct page *page, uint8_t *out, size_t room)
{
	uint8_t data[NODE_SIZE], fields[ROW_BYTES_MAX], *next = out;
	struct coder coder = {0};
	size_t data_length = 0;
	int packed;

	if (page->level || room < NUMBER_BYTES_MAX)
		return 0;
	next = put_number(next, page_count(page));
	for (unsigned i = 0; i < page_count(page); i++) {
		struct entry entry;

		if (!read_item(page, i, &entry) || (size_t)(next - out) + sizeof(fields) > room)
			return 0;
		coder.out = fields;
		coder.mask = 0;
		code_row(&coder, &entry.record);
		next = mempcpy(put_number(next, coder.mask), fields, (size_t)(coder.out - fields));
		memcpy(data + data_length, entry.data, entry.data_length);
		data_length += entry.data_length;
	}
	if (coder.failed || !data_length)
		return coder.failed ? 0 : (size_t)(next - out);
	packed = LZ4_compress_default((const char *)data, (char *)next, (int)data_length,
	                              (int)(out + room - next));
	return packed > 0 ? (size_t)(next + packed - out) : 0;
}

static bool unpack_data(const struct coder *coder, size_t length, struct page *page)
{
	char data[NODE_SIZE];
	const char *next = data;

	if (!length)
		return coder->in == coder->end;
	if (LZ4_decompress_safe((const char *)coder->in, data, (int)(coder->end - coder->in),
	                        sizeof(data)) != (int)length)
		return false;
	for (unsigned i = 0; i < page_count(page); i++) {
		struct disk_item *item = page_item(page, i);
		size_t size = get16(item->length) - sizeof(struct disk_entry);

		memcpy(item->value + sizeof(struct disk_entry), next, size);
		next += size;
	}
	return true;
}

bool rows_unpack(const uint8_t *bytes, size_t len, struct page *page)
{
	struct coder coder = {.in = bytes, .end = bytes + len};
	uint64_t count = code_number(&coder, 0);
	uint8_t value[VALUE_MAX] = {0};
	size_t data_length = 0;

	page_init(page, 0);
	for (unsigned i = 0; i < count && !coder.failed; i++) {
		struct record row = {0};
		struct key key;
		size_t length;

		coder.mask = code_number(&coder, 0);
		code_row(&coder, &row);
		key = entry_key(&row);
		length = entry_encode(&row, NULL, 0, value) + inlined(&row);
		if (!page_fits(page, length))
			return false;
		page_insert(page, i, &key, value, length);
		data_length += inlined(&row);
	}
	return !coder.failed && unpack_data(&coder, data_length, page);
}
