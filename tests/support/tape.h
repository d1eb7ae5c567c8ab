/* A one-way stream, recorded and taken apart, so that a test can alter it and still seal it. */
#ifndef TESTS_SUPPORT_TAPE_H
#define TESTS_SUPPORT_TAPE_H

#include "segfs/mirror/frame.h"
#include "tests/support/feed.h"

enum part_kind {
	PART_HEAD,    /* the fixed fields of a frame, which may be none */
	PART_ELEMENT, /* an epoch, purge, gap or snapshot; or an item, up to its data */
	PART_DATA,
};

struct part {
	enum part_kind kind;
	uint32_t frame; /* the type of the one that it is in */
	size_t offset, length;
};

struct tape {
	VEC(uint8_t) bytes;
	VEC(struct part) parts; /* a head begins a frame */
};

/* Syncs the source, and records all after `since`. */
struct tape tape_record(struct segfs *source, uint64_t since);
struct tape tape_copy(const struct tape *tape);
void tape_free(struct tape *tape);

static inline void *tape_at(const struct tape *tape, size_t part)
{
	return tape->bytes.at + tape->parts.at[part].offset;
}

void tape_insert(struct tape *tape, size_t place, struct part part);
void tape_remove(struct tape *tape, size_t first, size_t count);
/* Gives a part other bytes. */
void tape_replace(struct tape *tape, size_t part, const void *bytes, size_t length);
/* If the part is an item's data, gives the item the length and sum of a payload stored whole. */
void tape_reseal_data(struct tape *tape, size_t part);

/* The parts as a stream, with right lengths and checksums. Release it with free(). */
uint8_t *tape_seal(const struct tape *tape, size_t *length);

/* Gives a stream to a new receiver. -EPIPE if it ends before the slave is level. */
int stream_play(const uint8_t *stream, size_t length, struct segfs *slave, bool discard);
/* Seals it for that. */
int tape_play(const struct tape *tape, struct segfs *slave, bool discard);

#endif
