/*
 * A record's data as stored: compressed whole, or plain in checksummed pieces.
 * Stored bytes do not depend on where they lie, so they can be copied as they are.
 */
#ifndef SEGFS_SEGMENT_PAYLOAD_H
#define SEGFS_SEGMENT_PAYLOAD_H

#include "segfs/segment/record.h"
#include "segfs/segment/volume.h"

/* With a checksum for each piece. */
#define PAYLOAD_STORED_MAX (PAYLOAD_MAX + PAYLOAD_MAX / PIECE_SIZE * 4)

struct payload {
	uint8_t *bytes; /* from malloc(), padded with zeros to DATA_ALIGN */
	uint32_t length, sum;
	uint8_t codec;
	bool given; /* the log has taken `bytes` over */
};

/* Stores 1 to PAYLOAD_MAX bytes, with `codec` if that saves an eighth. */
int payload_encode(const void *plain, size_t len, enum segfs_codec codec, struct payload *out);
/* The same, with `codec` if that comes to at most `room` bytes, which is below `len`. */
int payload_encode_within(const void *plain, size_t len, enum segfs_codec codec, size_t room,
                          struct payload *out);
/* Copies a record's stored bytes. */
int payload_wrap(const struct record *record, const uint8_t *stored, struct payload *out);
void payload_free(struct payload *payload);

/* The data_sum of a payload that is stored whole. */
uint32_t payload_sum(const void *stored, size_t len);

/* How many bytes the record's data holds once decoded. */
uint64_t payload_size(const struct record *record);

/* Reads and verifies part of the decoded data. Damage gives -EIO, and a record that has been
 * repacked meanwhile -ESTALE. Does I/O. */
int payload_read(struct volume *vol, const struct record *record, void *buf, size_t len,
                 size_t offset);

/* Of the stored bytes, those that are needed to decode a range. */
struct stored_part {
	size_t start, end;
};

struct stored_part payload_part(const struct record *record, size_t len, size_t offset);
/* As payload_decode(), where `stored` is only that part. */
int payload_decode_part(const struct record *record, const uint8_t *stored, void *buf, size_t len,
                        size_t offset);

/* As payload_read(), from stored bytes that are at hand; but -EBADMSG if they are wrong. */
int payload_decode(const struct record *record, const uint8_t *stored, void *buf, size_t len,
                   size_t offset);

/* Reads the stored bytes as they are. Fails as payload_verify() does, but gives wrong ones too. */
int payload_copy(struct volume *vol, const struct record *record, struct payload *out);

/* The same, into room for the record's data_length. */
int payload_load(struct volume *vol, const struct record *record, uint8_t *stored);

/* Verifies all of the stored bytes: 0, -EBADMSG if they are wrong, or the device's error. */
int payload_verify(struct volume *vol, const struct record *record);

#endif
