/*
 * One piece, by its id. Times are nanoseconds since 1970. A change is atomic, and is durable
 * after segfs_sync(). Where there is no such piece, or it has expired, calls give -ENOENT.
 */
#ifndef PIECES_STORE_PIECE_H
#define PIECES_STORE_PIECE_H

#include "pieces/store/slots.h"

#define PIECE_LENGTH_MAX (UINT64_C(4) << 20)

struct piece_id {
	uint8_t bytes[32];
};

/* Comes before the contents. Numbers are little-endian. */
struct piece_header {
	struct piece_id id;
	uint64_t length;
	uint64_t expires; /* or 0 */
	uint64_t sum;     /* of the contents, seeded with that of the fields above */
};

/* Room to work in. It is too large for a stack. */
struct piece {
	struct piece_header header;
	uint8_t contents[PIECE_LENGTH_MAX];
};

uint64_t piece_key(const struct piece_id *id);

struct piece_call {
	struct slots *slots;
	struct piece *room; /* each call may overwrite it */
	uint64_t now;
};

/*
 * Replaces a piece that is in the trash, has expired or is damaged. Fails with -EEXIST for any
 * other, and with -EMLINK if other ids fill the bucket. `expires` is 0 for never.
 */
int piece_put(const struct piece_call *call, const struct piece_id *id, const void *contents,
              size_t length, uint64_t expires);

/*
 * Reads up to `length` bytes to room->contents + offset, and returns how many. -ERANGE if the
 * offset is beyond the end, and -EIDRM if the piece is in the trash.
 */
ssize_t piece_get(const struct piece_call *call, const struct piece_id *id, uint64_t offset,
                  uint64_t length);
/* 0, or fails as piece_get() does. */
int piece_exists(const struct piece_call *call, const struct piece_id *id);

/* Also takes one that is in the trash or has expired. */
int piece_delete(const struct piece_call *call, const struct piece_id *id);
/* These two do nothing to a piece that is as they would leave it. */
int piece_trash(const struct piece_call *call, const struct piece_id *id);
int piece_restore(const struct piece_call *call, const struct piece_id *id);

#endif
