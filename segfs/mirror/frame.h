/* The bytes of a replication stream. docs/stream.md says what each field means. */
#ifndef SEGFS_MIRROR_FRAME_H
#define SEGFS_MIRROR_FRAME_H

#include <inttypes.h>

#include "segfs/mirror.h"
#include "segfs/object/lineage.h"

#define STREAM_MAGIC "SEGFSSTR"
#define STREAM_VERSION 1
/* A frame is ended once it has this much. Each of two trees may bring it, and one payload more. */
#define FRAME_TARGET (256 * KIB)
#define GREETING_EPOCHS_MAX 32768
/* A slave's own transactions need TIDs above those of the stream. */
#define STREAM_TID_LIMIT (CLOCK_LIMIT + (TID_LIMIT - CLOCK_LIMIT) / 2)
#define KEY_END ((struct key){UINT64_MAX, UINT64_MAX, UINT64_MAX})
#define TID_FORMAT "0x%016" PRIx64

enum frame_type {
	FRAME_GREETING = 1,
	FRAME_BEGIN,
	FRAME_PURGES,
	FRAME_GAPS,
	FRAME_RECORDS,
	FRAME_SNAPSHOTS,
	FRAME_END,
};

struct wire_header {
	le32 length, type;
	le64 sum;
};

struct wire_key {
	le64 major, minor, version;
};

/* Epochs follow. */
struct wire_greeting {
	char magic[8];
	le32 version, codec;
	uint8_t family[16];
	char label[SEGFS_LABEL_MAX + 1];
	le64 hash_seed, first_tid, total_bytes, tid;
	le64 omitted; /* how many older epochs there are */
	le64 segment_size;
};

struct wire_epoch {
	le64 start, fork, id;
};

struct wire_request {
	le64 since, staged_tid;
	struct wire_key staged;
	le64 room; /* for history in one delta; 0 is any amount */
	uint8_t pad[16];
};

enum {
	BEGIN_LOSSES = 1 << 0,
	BEGIN_TRANSIENTS = 1 << 1,
};

struct wire_begin {
	le64 since, to, staged_tid;
	struct wire_key staged;
	le64 next_object, flags;
};

struct wire_purge {
	le64 ino, told, from, until;
};

struct wire_gap {
	le64 first, last;
};

/* Items follow, in order of key. */
struct wire_records {
	struct wire_key
		bound; /* the frame covers the keys from the last frame's bound up to this */
	le64 floor;    /* it has an item for each live record created at this TID or later */
};

/* With a type, a body follows. Without, it only mentions a record that the slave has. */
struct wire_item {
	le64 object, key, create, deleted;
	uint8_t type;
};

/* The data follows, as stored. */
struct wire_body {
	le64 span;
	le32 data_length, data_sum;
	uint8_t flags, codec;
};

/* The name follows. */
struct wire_snapshot {
	le64 tid, created;
	uint8_t length;
};

enum {
	END_WHOLE = 1 << 0,  /* no file without history, or purged one, has been left out */
	END_LEVEL = 1 << 1,  /* the source had nothing later */
	END_LISTED = 1 << 2, /* the delta listed all snapshots named up to the horizon */
};

struct wire_end {
	le64 horizon, flags;
	le64 forgotten; /* up to this TID, records that the source has erased may have been left out
	                 */
};

_Static_assert(sizeof(struct wire_header) == SEGFS_FRAME_HEADER, "frame header size");
_Static_assert(sizeof(struct wire_greeting) == 144, "greeting size");
_Static_assert(sizeof(struct wire_request) == SEGFS_REQUEST_SIZE, "request size");
_Static_assert(sizeof(struct wire_begin) == 64, "size of a delta's beginning");
_Static_assert(sizeof(struct wire_item) == 33 && sizeof(struct wire_body) == 18, "item size");
_Static_assert(GREETING_EPOCHS_MAX * sizeof(struct wire_epoch) < SEGFS_FRAME_MAX - KIB,
               "epochs fit");

static inline struct wire_key key_to_wire(struct key key)
{
	return (struct wire_key){put64(key.major), put64(key.minor), put64(key.version)};
}

static inline struct key key_from_wire(const struct wire_key *wire)
{
	return (struct key){get64(wire->major), get64(wire->minor), get64(wire->version)};
}

static inline bool key_is_below(struct key a, struct key b)
{
	return key_compare(&a, &b) < 0;
}

/* Keys below `key` have been sent up to `tid`, which is later than the rest have. */
struct stage {
	uint64_t tid;
	struct key key;
};

/* Both ends keep count in this way. The keys below `bound` have just been brought up to `tid`. */
static inline void stage_advance(struct stage *stage, uint64_t tid, struct key bound)
{
	if (!key_is_below(bound, stage->key))
		*stage = (struct stage){tid, bound};
}

/* ---- Writing ---- */

struct frame {
	uint8_t *bytes; /* has room for SEGFS_FRAME_MAX */
	size_t length;
	uint64_t sum; /* of the last that was sealed */
};

void frame_start(struct frame *frame, enum frame_type type);
/* With `bytes` NULL, only sets the room aside. Gives where it is. */
uint8_t *frame_add(struct frame *frame, const void *bytes, size_t length);
/* Gives its length. */
ssize_t frame_seal(struct frame *frame);

static inline bool frame_is_full(const struct frame *frame)
{
	return frame->length >= FRAME_TARGET;
}

/* ---- Reading ---- */

struct parser {
	const uint8_t *next;
	size_t left;
	uint32_t type;
	uint64_t sum;
};

/* Checks a frame, which follows the one with the sum `previous`. */
int frame_open(const void *bytes, size_t length, uint64_t previous, struct parser *parser,
               struct segfs_error *err);
/* The next bytes; or NULL if there are not so many. */
const void *frame_take(struct parser *parser, size_t length);

/* Takes the fixed part of a greeting. */
int greeting_open(struct parser *parser, const struct wire_greeting **greeting,
                  struct segfs_error *err);

#define bad_stream(err, what) error_set(err, -EBADMSG, "the stream is damaged: " what)

#endif
