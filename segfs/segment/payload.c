#include "segfs/segment/payload.h"

#include <inttypes.h>
#include <lz4.h>
#include <zstd.h>

#include "segfs/base/env.h"
#include "segfs/segment/checksum.h"

#define STRIDE (PIECE_SIZE + sizeof(le32))
#define PIECES_MAX (PAYLOAD_MAX / PIECE_SIZE)
#define COMPRESS_MIN 128
#define ZSTD_LEVEL 3

uint32_t payload_sum(const void *stored, size_t len)
{
	return (uint32_t)checksum(stored, len, 0);
}

/* Ties a piece to its place in one payload: a stale or misplaced piece does not verify. */
static uint32_t piece_mask(uint32_t data_sum, size_t piece)
{
	return data_sum + (uint32_t)piece * UINT32_C(0x9e3779b1);
}

static bool in_pieces(const struct record *record)
{
	return record->codec == SEGFS_CODEC_NONE && record->data_length > PIECE_SIZE;
}

static void store_plain(const uint8_t *plain, size_t len, struct payload *out)
{
	size_t count = (len + PIECE_SIZE - 1) / PIECE_SIZE;
	le32 sums[PIECES_MAX];

	if (count <= 1) {
		memcpy(out->bytes, plain, len);
		out->length = (uint32_t)len;
		out->sum = payload_sum(out->bytes, len);
		return;
	}
	/* Hash the copy, not the caller's bytes, which a shared mapping may be changing. */
	for (size_t i = 0; i < count; i++) {
		size_t size = min64(PIECE_SIZE, len - i * PIECE_SIZE);

		memcpy(out->bytes + i * STRIDE, plain + i * PIECE_SIZE, size);
		sums[i] = put32(payload_sum(out->bytes + i * STRIDE, size));
	}
	out->length = (uint32_t)(len + count * sizeof(le32));
	out->sum = payload_sum(sums, count * sizeof(le32));
	for (size_t i = 0; i < count; i++) {
		le32 sum = put32(get32(sums[i]) ^ piece_mask(out->sum, i));

		memcpy(out->bytes + min64((i + 1) * STRIDE, out->length) - sizeof(sum), &sum,
		       sizeof(sum));
	}
}

/* The compressed length, or 0. Both codecs race through data in which they find no matches. */
static size_t compress(const void *plain, size_t len, enum segfs_codec codec, size_t room,
                       void *out)
{
	size_t size;

	if (codec == SEGFS_CODEC_NONE || len < COMPRESS_MIN)
		return 0;
	if (codec == SEGFS_CODEC_LZ4)
		return (size_t)LZ4_compress_default(plain, out, (int)len, (int)room);
	size = ZSTD_compress(out, room, plain, len, ZSTD_LEVEL);
	return ZSTD_isError(size) ? 0 : size;
}

int payload_encode(const void *plain, size_t len, enum segfs_codec codec, struct payload *out)
{
	return payload_encode_within(plain, len, codec, len - len / 8, out);
}

int payload_encode_within(const void *plain, size_t len, enum segfs_codec codec, size_t room,
                          struct payload *out)
{
	size_t packed;

	*out = (struct payload){.bytes = malloc(len + PIECES_MAX * sizeof(le32) + DATA_ALIGN)};
	if (!out->bytes)
		return -ENOMEM;
	packed = compress(plain, len, codec, room, out->bytes);
	if (packed) {
		/* The log holds the buffer until it is written, and counts only what is used. */
		uint8_t *shrunk = realloc(out->bytes, packed + DATA_ALIGN);

		if (shrunk)
			out->bytes = shrunk;
		out->codec = (uint8_t)codec;
		out->length = (uint32_t)packed;
		out->sum = payload_sum(out->bytes, packed);
	} else {
		store_plain(plain, len, out);
	}
	memset(out->bytes + out->length, 0, round_up(out->length, DATA_ALIGN) - out->length);
	return 0;
}

int payload_wrap(const struct record *record, const uint8_t *stored, struct payload *out)
{
	size_t length = record->data_length, padded = round_up(length, DATA_ALIGN);

	*out = (struct payload){malloc(padded), record->data_length, record->data_sum,
	                        record->codec, false};
	if (!out->bytes)
		return -ENOMEM;
	memcpy(out->bytes, stored, length);
	memset(out->bytes + length, 0, padded - length);
	return 0;
}

void payload_free(struct payload *payload)
{
	if (!payload->given)
		free(payload->bytes);
	*payload = (struct payload){0};
}

uint64_t payload_size(const struct record *record)
{
	if (record->codec != SEGFS_CODEC_NONE)
		return record->span;
	if (!in_pieces(record))
		return record->data_length;
	return record->data_length - (record->data_length + STRIDE - 1) / STRIDE * sizeof(le32);
}

static bool is_plausible(const struct record *record)
{
	return record->data_length <= PAYLOAD_STORED_MAX && payload_size(record) <= PAYLOAD_MAX &&
	       record->data_offset >= DATA_START;
}

/* Reads part of the stored bytes into a new buffer. */
static int fetch(struct volume *vol, const struct record *record, size_t start, size_t end,
                 uint8_t **stored)
{
	if (!is_plausible(record) || start >= end)
		return -EBADMSG;
	*stored = malloc(round_up(end - start, DATA_ALIGN));
	if (!*stored)
		return -ENOMEM;
	return volume_read(vol, record->serial, *stored, end - start, record->data_offset + start);
}

static bool piece_is_intact(const struct record *record, const uint8_t *piece, size_t i)
{
	size_t size = min64(PIECE_SIZE, payload_size(record) - i * PIECE_SIZE);
	le32 sum;

	memcpy(&sum, piece + size, sizeof(sum));
	return checksum_matches(payload_sum(piece, size),
	                        get32(sum) ^ piece_mask(record->data_sum, i));
}

/* `stored` starts with the piece that holds `offset`. With `buf` NULL, only verifies. */
static int take_pieces(const struct record *record, const uint8_t *stored, uint8_t *buf, size_t len,
                       size_t offset)
{
	for (size_t i = offset / PIECE_SIZE; i * PIECE_SIZE < offset + len; i++, stored += STRIDE) {
		size_t start = i * PIECE_SIZE, from = max64(start, offset),
		       to = min64(start + PIECE_SIZE, offset + len);

		if (!piece_is_intact(record, stored, i))
			return -EBADMSG;
		if (buf)
			memcpy(buf + (from - offset), stored + (from - start), to - from);
	}
	return 0;
}

struct stored_part payload_part(const struct record *record, size_t len, size_t offset)
{
	if (!in_pieces(record))
		return (struct stored_part){0, record->data_length};
	return (struct stored_part){
		offset / PIECE_SIZE * STRIDE,
		min64((offset + len + PIECE_SIZE - 1) / PIECE_SIZE * STRIDE, record->data_length)};
}

static bool whole_is_intact(const struct record *record, const uint8_t *stored)
{
	return checksum_matches(payload_sum(stored, record->data_length), record->data_sum);
}

/* The partial decoder copies its last match a byte at a time, and in zeros that is all of it. */
static int lz4_prefix(const struct record *record, const char *stored, char *out, int len)
{
	if ((size_t)len == payload_size(record))
		return LZ4_decompress_safe(stored, out, (int)record->data_length, len);
	return LZ4_decompress_safe_partial(stored, out, (int)record->data_length, len, len);
}

/* Gives the first `len` bytes. `out` has room for all of them, unless the codec is lz4. */
static int decompress(const struct record *record, const uint8_t *stored, uint8_t *out, size_t len)
{
	if (record->codec == SEGFS_CODEC_LZ4)
		return lz4_prefix(record, (const char *)stored, (char *)out, (int)len) == (int)len
		               ? 0
		               : -EBADMSG;
	if (record->codec == SEGFS_CODEC_ZSTD &&
	    ZSTD_decompress(out, record->span, stored, record->data_length) == record->span)
		return 0;
	return -EBADMSG;
}

int payload_decode_part(const struct record *record, const uint8_t *stored, void *buf, size_t len,
                        size_t offset)
{
	uint8_t *plain;
	int rc;

	if (offset + len > payload_size(record) || payload_size(record) > PAYLOAD_MAX)
		return -EBADMSG;
	if (in_pieces(record))
		return take_pieces(record, stored, buf, len, offset);
	if (!whole_is_intact(record, stored))
		return -EBADMSG;
	if (record->codec == SEGFS_CODEC_NONE) {
		memcpy(buf, stored + offset, len);
		return 0;
	}
	if (len == record->span)
		return decompress(record, stored, buf, len);
	plain = malloc(record->span);
	rc = plain ? decompress(record, stored, plain, offset + len) : -ENOMEM;
	if (!rc)
		memcpy(buf, plain + offset, len);
	free(plain);
	return rc;
}

int payload_decode(const struct record *record, const uint8_t *stored, void *buf, size_t len,
                   size_t offset)
{
	if (offset > payload_size(record))
		return -EBADMSG;
	return payload_decode_part(record, stored + payload_part(record, len, offset).start, buf,
	                           len, offset);
}

static int read_part(struct volume *vol, const struct record *record, uint8_t *buf, size_t len,
                     size_t offset)
{
	const struct stored_part part = payload_part(record, len, offset);
	uint8_t *stored = NULL;
	int rc = fetch(vol, record, part.start, part.end, &stored);

	if (!rc)
		rc = payload_decode_part(record, stored, buf, len, offset);
	free(stored);
	return rc;
}

int payload_read(struct volume *vol, const struct record *record, void *buf, size_t len,
                 size_t offset)
{
	int rc;

	if (!len)
		return 0;
	if (offset + len > payload_size(record))
		rc = -EBADMSG;
	else
		rc = read_part(vol, record, buf, len, offset);
	if (!rc || rc == -ENOMEM)
		return rc;
	if (volume_is_away(vol, record->serial))
		return -EIO;
	if (volume_has_left(vol, record->serial))
		return -ESTALE;
	env_report(&vol->env,
	           "damaged data of inode %" PRIu64 " in segment %" PRIu64 "; run segfs scrub",
	           record->object, record->serial);
	return -EIO;
}

int payload_verify(struct volume *vol, const struct record *record)
{
	struct payload copy = {0};
	int rc = record->data_length ? payload_copy(vol, record, &copy) : 0;

	payload_free(&copy);
	return rc;
}

static int check_stored(const struct record *record, const uint8_t *stored)
{
	if (in_pieces(record))
		return take_pieces(record, stored, NULL, payload_size(record), 0);
	return whole_is_intact(record, stored) ? 0 : -EBADMSG;
}

int payload_copy(struct volume *vol, const struct record *record, struct payload *out)
{
	uint32_t length = record->data_length;
	uint8_t *stored = NULL;
	int rc = fetch(vol, record, 0, length, &stored);

	if (rc) {
		free(stored);
		return rc;
	}
	memset(stored + length, 0, round_up(length, DATA_ALIGN) - length);
	*out = (struct payload){stored, length, record->data_sum, record->codec, false};
	return check_stored(record, stored);
}

int payload_load(struct volume *vol, const struct record *record, uint8_t *stored)
{
	int rc = is_plausible(record) ? volume_read(vol, record->serial, stored,
	                                            record->data_length, record->data_offset)
	                              : -EBADMSG;

	return rc ? rc : check_stored(record, stored);
}
