/*
 * Reading, and reading ahead of two patterns: *blocks* that are read densely or in order, and
 * *probes*, small reads a whole number of segments apart, as of one header after another.
 *
 * 1. A handle is *steady* if no other can change what it needs: it is the writer, or a reader that
 *    has finished opening. Its own writes make it forget what it has of their range.
 * 2. Any other may be following a writer, and must not see time run backwards. So it has at most
 *    one block, which serves only until anything else is read; and probes serve only while nothing
 *    but probes is read.
 */
#ifndef RADOS_AHEAD_H
#define RADOS_AHEAD_H

#include "rados/outbox.h"

#define AHEAD_BLOCKS 40
#define AHEAD_PROBES 96
#define AHEAD_TRAILS 64
#define AHEAD_STRIDES 4

struct piece {
	struct span span;
	uint8_t *bytes;
	rados_completion_t request; /* NULL if the piece is free */
	uint64_t wanted_at;         /* the tick at which it was last read or foreseen */
	uint64_t served;            /* how many bytes have been read from it */
	unsigned users;
	bool valid, is_whole;
};

/* How much of a block has been read lately. */
struct trail {
	uint64_t block, tick, weight;
};

/* The small reads of one length. */
struct stride {
	uint64_t len, last, step, repeats, tick;
};

struct ahead {
	const struct objects *objects;
	struct outbox *outbox;

	pthread_mutex_t lock; /* guards the rest; taken before the outbox's */
	bool steady;
	uint64_t size, tick;
	struct piece blocks[AHEAD_BLOCKS], probes[AHEAD_PROBES];
	struct trail trails[AHEAD_TRAILS];
	struct stride strides[AHEAD_STRIDES];
};

void ahead_init(struct ahead *ahead, const struct objects *objects, struct outbox *outbox);
void ahead_destroy(struct ahead *ahead);

/* Nothing is read ahead beyond this. */
void ahead_set_size(struct ahead *ahead, uint64_t size);
/* Forgets everything, unless it stays steady. */
void ahead_set_steady(struct ahead *ahead, bool steady);
/* Call it after the span has been given to the outbox. */
void ahead_forget(struct ahead *ahead, struct span span);

/* The span lies within one stripe. */
int ahead_read(struct ahead *ahead, uint8_t *buf, struct span span);

#endif
