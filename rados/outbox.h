/*
 * Writes on their way to the cluster. A write is copied into its stripe's buffer, and returns. A
 * stripe is sent as one request once it is filled, or at a flush, and many are in flight at once.
 *
 * 1. An OSD applies one client's writes to an object in the order sent. It promises nothing between
 *    objects, or between a read and a write in flight: so a read first waits for what it overlaps.
 * 2. A write is durable when it is acknowledged. A flush only sends and waits.
 * 3. The first failure is for good. Nothing more is sent, and every write and flush gives it.
 *
 * Each range lies within one stripe.
 */
#ifndef RADOS_OUTBOX_H
#define RADOS_OUTBOX_H

#include <sys/queue.h>

#include "rados/lease.h"

#define OUTBOX_STRIPES 8
#define OUTBOX_SPANS 16

/* Offsets on the device. */
struct span {
	uint64_t from, to;
};

struct staged {
	uint8_t *bytes; /* STRIPE_MAX of them, once it has been used */
	uint64_t start, used_at;
	struct span spans[OUTBOX_SPANS]; /* no two touch */
	size_t count;                    /* 0 if it is free */
	bool has_header;
};

struct outbox {
	const struct objects *objects;
	struct lease *lease;
	atomic_int failure;

	pthread_mutex_t lock; /* guards the rest */
	pthread_cond_t landed;
	struct staged staged[OUTBOX_STRIPES];
	LIST_HEAD(, flight) flights;
	uint64_t ticks, flying, flying_bytes;
};

/* A position in the pieces of a write. */
struct source {
	const struct iovec *iov;
	size_t done; /* of the first */
};

void outbox_init(struct outbox *outbox, const struct objects *objects, struct lease *lease);
/* Drops what has not been sent, and waits for the rest. */
void outbox_destroy(struct outbox *outbox);

/* Takes the span's bytes from `source`, and moves that on. */
int outbox_write(struct outbox *outbox, struct source *source, struct span span);
/* Makes the span zeros, and gives its space back. */
int outbox_trim(struct outbox *outbox, struct span span);
/* Even if it fails, no earlier write is in flight afterwards. */
int outbox_flush(struct outbox *outbox);
void outbox_fail(struct outbox *outbox, int rc);

/* True if it has all of the span, and has copied that. */
bool outbox_read(struct outbox *outbox, void *buf, struct span span);
/* These two take any span. */
bool outbox_touches(struct outbox *outbox, struct span span);
/* Returns once what has been written to the span has landed, or failed. */
int outbox_settle(struct outbox *outbox, struct span span);

#endif
