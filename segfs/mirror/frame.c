#include "segfs/mirror/frame.h"

#include <assert.h>

#include "segfs/segment/checksum.h"

/* Each sum takes in the one before, so that no frame can be dropped, repeated or moved. */
static uint64_t sum_of(const uint8_t *bytes, size_t length, uint64_t previous)
{
	const struct wire_header *header = (const struct wire_header *)bytes;
	uint64_t type = get32(header->type);

	return checksum(bytes + sizeof(*header), length - sizeof(*header),
	                (type == FRAME_GREETING ? 0 : previous) + (type << 32) + length);
}

void frame_start(struct frame *frame, enum frame_type type)
{
	const struct wire_header header = {.type = put32(type)};

	frame->length = 0;
	frame_add(frame, &header, sizeof(header));
}

uint8_t *frame_add(struct frame *frame, const void *bytes, size_t length)
{
	uint8_t *place = frame->bytes + frame->length;

	assert(length <= SEGFS_FRAME_MAX - frame->length);
	if (bytes)
		memcpy(place, bytes, length);
	frame->length += length;
	return place;
}

ssize_t frame_seal(struct frame *frame)
{
	struct wire_header *header = (struct wire_header *)frame->bytes;

	frame->sum = sum_of(frame->bytes, frame->length, frame->sum);
	header->length = put32((uint32_t)frame->length);
	header->sum = put64(frame->sum);
	return (ssize_t)frame->length;
}

ssize_t segfs_frame_length(const void *header, struct segfs_error *err)
{
	const struct wire_header *wire = header;
	uint32_t length = get32(wire->length), type = get32(wire->type);

	if (length < sizeof(*wire) || length > SEGFS_FRAME_MAX || !type || type > FRAME_END)
		return error_set(err, -EBADMSG, "this is no segfs stream, or a damaged one");
	return length;
}

int frame_open(const void *bytes, size_t length, uint64_t previous, struct parser *parser,
               struct segfs_error *err)
{
	const struct wire_header *header = bytes;

	if (length < sizeof(*header) || segfs_frame_length(header, NULL) != (ssize_t)length)
		return bad_stream(err, "a frame has the wrong length");
	*parser = (struct parser){(const uint8_t *)(header + 1), length - sizeof(*header),
	                          get32(header->type), get64(header->sum)};
	if (!checksum_matches(sum_of(bytes, length, previous), parser->sum))
		return bad_stream(err, "a frame has the wrong checksum, or is out of order");
	return 0;
}

const void *frame_take(struct parser *parser, size_t length)
{
	const uint8_t *bytes = parser->next;

	if (length > parser->left)
		return NULL;
	parser->next += length;
	parser->left -= length;
	return bytes;
}

int greeting_open(struct parser *parser, const struct wire_greeting **greeting,
                  struct segfs_error *err)
{
	const struct wire_greeting *wire = (const struct wire_greeting *)parser->next;

	if (parser->type != FRAME_GREETING ||
	    parser->left < offsetof(struct wire_greeting, codec) ||
	    memcmp(wire->magic, STREAM_MAGIC, sizeof(wire->magic)) != 0)
		return error_set(err, -EBADMSG, "this is not the start of a segfs stream");
	if (get32(wire->version) != STREAM_VERSION)
		return error_set(err, -EPROTONOSUPPORT,
		                 "the stream has version %" PRIu32
		                 ", and this segfs reads version %d",
		                 get32(wire->version), STREAM_VERSION);
	if (!frame_take(parser, sizeof(*wire)) || get32(wire->codec) > SEGFS_CODEC_ZSTD ||
	    wire->label[SEGFS_LABEL_MAX] || !get64(wire->first_tid) ||
	    get64(wire->first_tid) >= STREAM_TID_LIMIT || parser->left % sizeof(struct wire_epoch))
		return bad_stream(err, "its greeting makes no sense");
	*greeting = wire;
	return 0;
}
