#include "tests/support/tape.h"

#include "segfs/segment/checksum.h"

static const struct {
	size_t head, element;
} sizes[] = {
	[FRAME_GREETING] = {sizeof(struct wire_greeting), sizeof(struct wire_epoch)},
	[FRAME_BEGIN] = {sizeof(struct wire_begin), 0},
	[FRAME_PURGES] = {0, sizeof(struct wire_purge)},
	[FRAME_GAPS] = {0, sizeof(struct wire_gap)},
	[FRAME_RECORDS] = {sizeof(struct wire_records), sizeof(struct wire_item)},
	[FRAME_SNAPSHOTS] = {0, sizeof(struct wire_snapshot)},
	[FRAME_END] = {sizeof(struct wire_end), 0},
};

static size_t append(struct tape *tape, const void *bytes, size_t length)
{
	CHECK(!vec_reserve(&tape->bytes, length + 1) && tape->bytes.at);
	memcpy(tape->bytes.at + tape->bytes.count, bytes, length);
	tape->bytes.count += length;
	return tape->bytes.count - length;
}

static void take_part(struct tape *tape, struct parser *parser, enum part_kind kind, size_t length)
{
	const void *bytes = frame_take(parser, length);

	CHECK(bytes);
	tape_insert(tape, tape->parts.count,
	            (struct part){kind, parser->type, append(tape, bytes, length), length});
}

static void take_apart(struct tape *tape, struct parser *parser)
{
	take_part(tape, parser, PART_HEAD, sizes[parser->type].head);
	while (parser->left) {
		size_t length = sizes[parser->type].element, data = 0;

		CHECK(length && length <= parser->left);
		if (parser->type == FRAME_SNAPSHOTS)
			length += ((const struct wire_snapshot *)parser->next)->length;
		if (parser->type == FRAME_RECORDS &&
		    ((const struct wire_item *)parser->next)->type) {
			data = get32(
				((const struct wire_body *)(parser->next + length))->data_length);
			length += sizeof(struct wire_body);
		}
		take_part(tape, parser, PART_ELEMENT, length);
		if (data)
			take_part(tape, parser, PART_DATA, data);
	}
}

struct tape tape_record(struct segfs *source, uint64_t since)
{
	struct segfs_sender *sender;
	struct parser parser = {0};
	struct tape tape = {0};
	const void *frame;
	ssize_t length;

	sync_tid(source);
	CHECK_OK(segfs_sender_new(source, &sender, NULL));
	CHECK_OK(segfs_sender_since(sender, since, NULL));
	while ((length = segfs_sender_next(sender, &frame, NULL)) > 0) {
		CHECK_OK(frame_open(frame, (size_t)length, parser.sum, &parser, NULL));
		take_apart(&tape, &parser);
	}
	CHECK_OK(length);
	segfs_sender_free(sender);
	return tape;
}

struct tape tape_copy(const struct tape *tape)
{
	struct tape copy = {0};

	append(&copy, tape->bytes.at, tape->bytes.count);
	for (size_t i = 0; i < tape->parts.count; i++)
		tape_insert(&copy, i, tape->parts.at[i]);
	return copy;
}

void tape_free(struct tape *tape)
{
	vec_free(&tape->bytes);
	vec_free(&tape->parts);
}

void tape_insert(struct tape *tape, size_t place, struct part part)
{
	CHECK_OK(vec_push(&tape->parts, part));
	memmove(&tape->parts.at[place + 1], &tape->parts.at[place],
	        (tape->parts.count - 1 - place) * sizeof(part));
	tape->parts.at[place] = part;
}

void tape_remove(struct tape *tape, size_t first, size_t count)
{
	tape->parts.count -= count;
	memmove(&tape->parts.at[first], &tape->parts.at[first + count],
	        (tape->parts.count - first) * sizeof(struct part));
}

void tape_replace(struct tape *tape, size_t part, const void *bytes, size_t length)
{
	tape->parts.at[part].offset = append(tape, bytes, length);
	tape->parts.at[part].length = length;
}

void tape_reseal_data(struct tape *tape, size_t part)
{
	const struct part *parts = tape->parts.at;
	struct wire_body *body;

	if (!part || part >= tape->parts.count || parts[part].kind != PART_DATA ||
	    parts[part - 1].length != sizeof(struct wire_item) + sizeof(*body))
		return;
	body = (struct wire_body *)((struct wire_item *)tape_at(tape, part - 1) + 1);
	body->data_length = put32((uint32_t)parts[part].length);
	body->data_sum = put32(payload_sum(tape_at(tape, part), parts[part].length));
}

/* It follows docs/stream.md and not frame.c, and so holds the two together. */
uint8_t *tape_seal(const struct tape *tape, size_t *length)
{
	const struct part *parts = tape->parts.at;
	size_t room = 1, start = 0, end = 0;
	uint64_t sum = 0, type = 0;
	uint8_t *stream;

	for (size_t i = 0; i < tape->parts.count; i++)
		room += SEGFS_FRAME_HEADER + parts[i].length;
	stream = check_alloc(room);
	for (size_t i = 0; i < tape->parts.count; i++) {
		if (!i || parts[i].kind == PART_HEAD) {
			type = parts[i].frame;
			start = end;
			end += SEGFS_FRAME_HEADER;
		}
		memcpy(stream + end, tape_at(tape, i), parts[i].length);
		end += parts[i].length;
		if (i + 1 < tape->parts.count && parts[i + 1].kind != PART_HEAD)
			continue;
		sum = checksum(stream + start + SEGFS_FRAME_HEADER,
		               end - start - SEGFS_FRAME_HEADER,
		               (type == FRAME_GREETING ? 0 : sum) + (type << 32) + end - start);
		*(struct wire_header *)(stream + start) = (struct wire_header){
			put32((uint32_t)(end - start)), put32((uint32_t)type), put64(sum)};
	}
	*length = end;
	return stream;
}

/* From memory of its own, so that a sanitizer sees a read beyond it. */
static int give(struct segfs_receiver *receiver, const uint8_t *bytes, size_t length)
{
	struct segfs_error err = {""};
	uint8_t *frame = memcpy(check_alloc(length), bytes, length);
	int rc = segfs_receiver_take(receiver, frame, length, &err);

	free(frame);
	CHECK_EQ(rc < 0, err.message[0] != '\0');
	return rc;
}

int stream_play(const uint8_t *stream, size_t length, struct segfs *slave, bool discard)
{
	struct segfs_receiver *receiver;
	size_t done = 0;
	int rc = 0;

	CHECK_OK(segfs_receiver_new(slave, &(struct segfs_receiver_options){.discard = discard},
	                            &receiver, NULL));
	while (!rc && done < length) {
		ssize_t size = length - done < SEGFS_FRAME_HEADER
		                       ? -EPIPE
		                       : segfs_frame_length(stream + done, NULL);

		if (size < 0 || (size_t)size > length - done)
			rc = size < 0 ? (int)size : -EPIPE;
		else
			rc = give(receiver, stream + done, (size_t)size);
		done += (size_t)size;
	}
	if (!rc && !segfs_receiver_is_level(receiver))
		rc = -EPIPE;
	segfs_receiver_free(receiver);
	return rc;
}

int tape_play(const struct tape *tape, struct segfs *slave, bool discard)
{
	size_t length;
	uint8_t *stream = tape_seal(tape, &length);
	int rc = stream_play(stream, length, slave, discard);

	free(stream);
	return rc;
}
