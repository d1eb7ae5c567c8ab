/* Reads file contents: finds the records under the lock, and fetches their bytes without it. */
#ifndef SEGFS_OBJECT_GATHER_H
#define SEGFS_OBJECT_GATHER_H

#include "segfs/object/window.h"

/* Bytes of the file that come from one record. Later strokes paint over earlier ones. */
struct stroke {
	struct record record;
	uint64_t from, to;
};

typedef VEC(struct stroke) stroke_list;

/* Adds the strokes for the part of [from, to) that lies in a loaded window. */
int gather_plan(struct op *op, const struct window *window, uint64_t from, uint64_t to,
                stroke_list *strokes);

/*
 * Fills `buf`, whose first byte is the file's byte at `offset`. Drops the lock meanwhile, and may
 * give RETRY. `once` is as SEGFS_READ_ONCE.
 */
int gather_read(struct op *op, const stroke_list *strokes, uint8_t *buf, uint64_t offset,
                bool once);

/* Reads [from, to) of a loaded window, and encodes it as one payload. Drops the lock. */
int gather_encode(struct op *op, const struct window *window, uint64_t from, uint64_t to,
                  struct payload *payload);

#endif
