#include "rados/outbox.h"

#include "segfs/segment/format.h"

/* Both stay below the limits at which librados itself would block. */
#define FLYING_MAX 256
#define FLYING_BYTES_MAX (64 * MIB)

static const struct span anywhere = {0, UINT64_MAX};

struct flight {
	LIST_ENTRY(flight) link;
	struct outbox *outbox;
	struct span span;
	uint64_t number, bytes;
	bool has_header, is_trim;
};

static bool overlap(struct span a, struct span b)
{
	return a.from < b.to && b.from < a.to;
}

static struct span join(struct span a, struct span b)
{
	return (struct span){min64(a.from, b.from), max64(a.to, b.to)};
}

void outbox_init(struct outbox *outbox, const struct objects *objects, struct lease *lease)
{
	*outbox = (struct outbox){.objects = objects,
	                          .lease = lease,
	                          .lock = PTHREAD_MUTEX_INITIALIZER,
	                          .landed = PTHREAD_COND_INITIALIZER};
}

void outbox_fail(struct outbox *outbox, int rc)
{
	int none = 0;

	atomic_compare_exchange_strong(&outbox->failure, &none, lease_note(outbox->lease, rc));
}

static int unlock(struct outbox *outbox)
{
	pthread_mutex_unlock(&outbox->lock);
	return outbox->failure;
}

/* In a thread of librados. */
static void on_landing(rados_completion_t completion, void *context)
{
	struct flight *flight = context;
	struct outbox *outbox = flight->outbox;
	int rc = rados_aio_get_return_value(completion);

	if (rc < 0 && !(flight->is_trim && rc == -ENOENT))
		outbox_fail(outbox, rc);
	rados_aio_release(completion);
	pthread_mutex_lock(&outbox->lock);
	LIST_REMOVE(flight, link);
	outbox->flying--;
	outbox->flying_bytes -= flight->bytes;
	pthread_cond_broadcast(&outbox->landed);
	pthread_mutex_unlock(&outbox->lock);
	free(flight);
}

/* ---- Hold the lock. Only the two that wait drop it. ---- */

static int dispatch(struct outbox *outbox, rados_write_op_t op, struct flight *flight)
{
	const struct objects *objects = outbox->objects;
	rados_completion_t completion;
	int rc = outbox->failure ? outbox->failure : lease_confirm(outbox->lease);

	if (!rc)
		rc = rados_aio_create_completion2(flight, on_landing, &completion);
	if (rc)
		return rc;
	rc = rados_aio_write_op_operate(op, objects->io, completion,
	                                objects_name(objects, flight->span.from).text, NULL,
	                                LIBRADOS_OPERATION_FULL_TRY);
	if (rc)
		rados_aio_release(completion);
	return rc;
}

/* Releases the operation, which is NULL if memory ran out. */
static void launch(struct outbox *outbox, rados_write_op_t op, struct flight plan)
{
	struct flight *flight = op ? malloc(sizeof(*flight)) : NULL;
	int rc = -ENOMEM;

	if (flight) {
		*flight = plan;
		flight->outbox = outbox;
		flight->number = ++outbox->ticks;
		rc = dispatch(outbox, op, flight);
	}
	if (op)
		rados_release_write_op(op);
	if (rc) {
		outbox_fail(outbox, rc);
		free(flight);
		return;
	}
	LIST_INSERT_HEAD(&outbox->flights, flight, link);
	outbox->flying++;
	outbox->flying_bytes += flight->bytes;
}

static void send_staged(struct outbox *outbox, struct staged *staged)
{
	struct flight plan = {.span = staged->spans[0], .has_header = staged->has_header};
	rados_write_op_t op = rados_create_write_op();

	for (size_t i = 0; op && i < staged->count; i++) {
		struct span span = staged->spans[i];

		rados_write_op_write(op, (const char *)staged->bytes + (span.from - staged->start),
		                     span.to - span.from, span.from - staged->start);
		plan.span = join(plan.span, span);
		plan.bytes += span.to - span.from;
	}
	staged->count = 0;
	launch(outbox, op, plan);
}

static bool staged_touches(const struct staged *staged, struct span span)
{
	for (size_t i = 0; i < staged->count; i++)
		if (overlap(staged->spans[i], span))
			return true;
	return false;
}

static void send_within(struct outbox *outbox, struct span span, bool only_headers)
{
	for (struct staged *each = outbox->staged; each < outbox->staged + OUTBOX_STRIPES; each++)
		if (staged_touches(each, span) && (each->has_header || !only_headers))
			send_staged(outbox, each);
}

static bool is_flying(struct outbox *outbox, struct span span, bool only_headers, uint64_t last)
{
	for (struct flight *each = LIST_FIRST(&outbox->flights); each; each = LIST_NEXT(each, link))
		if (each->number <= last && overlap(each->span, span) &&
		    (each->has_header || !only_headers))
			return true;
	return false;
}

static void await_landing(struct outbox *outbox, struct span span, bool only_headers)
{
	uint64_t last = outbox->ticks;

	while (is_flying(outbox, span, only_headers, last))
		pthread_cond_wait(&outbox->landed, &outbox->lock);
}

static void await_room(struct outbox *outbox)
{
	while (outbox->flying >= FLYING_MAX || outbox->flying_bytes >= FLYING_BYTES_MAX)
		pthread_cond_wait(&outbox->landed, &outbox->lock);
}

/* Gives the stripe's buffer, with room for another span; or NULL. */
static struct staged *stage(struct outbox *outbox, uint64_t start)
{
	struct staged *best = NULL;

	for (struct staged *each = outbox->staged; each < outbox->staged + OUTBOX_STRIPES; each++) {
		if (each->count && each->start == start) {
			best = each;
			break;
		}
		if (!best || (best->count && (!each->count || each->used_at < best->used_at)))
			best = each;
	}
	if (best->count && (best->start != start || best->count == OUTBOX_SPANS))
		send_staged(outbox, best);
	if (!best->bytes)
		best->bytes = malloc(STRIPE_MAX);
	best->has_header = best->count && best->has_header;
	best->start = start;
	best->used_at = ++outbox->ticks;
	return best->bytes ? best : NULL;
}

/* Returns the span that it has become part of. */
static struct span add_span(struct staged *staged, struct span added)
{
	size_t kept = 0;

	for (size_t i = 0; i < staged->count; i++) {
		struct span each = staged->spans[i];

		if (each.from <= added.to && added.from <= each.to)
			added = join(added, each);
		else
			staged->spans[kept++] = each;
	}
	staged->spans[kept] = added;
	staged->count = kept + 1;
	return added;
}

static void gather(struct source *source, uint8_t *to, size_t len)
{
	while (len) {
		size_t part = min64(len, source->iov->iov_len - source->done);

		if (part)
			memcpy(to, (const uint8_t *)source->iov->iov_base + source->done, part);
		to += part;
		len -= part;
		source->done += part;
		if (source->done == source->iov->iov_len)
			*source = (struct source){source->iov + 1, 0};
	}
}

/* ---- These take the lock. ---- */

int outbox_write(struct outbox *outbox, struct source *source, struct span span)
{
	uint64_t stripe = outbox->objects->stripe;
	struct staged *staged;

	pthread_mutex_lock(&outbox->lock);
	await_room(outbox);
	staged = stage(outbox, round_down(span.from, stripe));
	if (!staged) {
		outbox_fail(outbox, -ENOMEM);
		return unlock(outbox);
	}
	gather(source, staged->bytes + (span.from - staged->start), span.to - span.from);
	staged->has_header |=
		span.to - staged->start <= DATA_START && span.to - span.from == HEADER_SIZE;
	span = add_span(staged, span);
	if (span.to == staged->start + stripe && span.to - span.from > stripe / 2) {
		send_staged(outbox, staged);
		send_within(outbox, anywhere, true);
	}
	return unlock(outbox);
}

int outbox_trim(struct outbox *outbox, struct span span)
{
	uint64_t stripe = outbox->objects->stripe, within = span.from % stripe;
	rados_write_op_t op = rados_create_write_op();

	if (op && span.to % stripe)
		rados_write_op_zero(op, within, span.to - span.from);
	else if (op && within)
		rados_write_op_truncate(op, within);
	else if (op)
		rados_write_op_remove(op);
	pthread_mutex_lock(&outbox->lock);
	await_room(outbox);
	send_within(outbox, span, false);
	launch(outbox, op, (struct flight){.span = span, .is_trim = true});
	return unlock(outbox);
}

/*
 * Headers land first. Nothing's safety depends on that; but whoever finds a commit that leads to a
 * segment without a header has to look at every slot.
 */
int outbox_flush(struct outbox *outbox)
{
	pthread_mutex_lock(&outbox->lock);
	send_within(outbox, anywhere, true);
	await_landing(outbox, anywhere, true);
	pthread_mutex_unlock(&outbox->lock);
	return outbox_settle(outbox, anywhere);
}

int outbox_settle(struct outbox *outbox, struct span span)
{
	pthread_mutex_lock(&outbox->lock);
	send_within(outbox, span, false);
	await_landing(outbox, span, false);
	return unlock(outbox);
}

bool outbox_read(struct outbox *outbox, void *buf, struct span span)
{
	bool found = false;

	pthread_mutex_lock(&outbox->lock);
	for (struct staged *each = outbox->staged; each < outbox->staged + OUTBOX_STRIPES; each++) {
		for (size_t i = 0; !found && i < each->count; i++) {
			found = each->spans[i].from <= span.from && span.to <= each->spans[i].to;
			if (found)
				memcpy(buf, each->bytes + (span.from - each->start),
				       span.to - span.from);
		}
	}
	pthread_mutex_unlock(&outbox->lock);
	return found;
}

bool outbox_touches(struct outbox *outbox, struct span span)
{
	bool touches;

	pthread_mutex_lock(&outbox->lock);
	touches = is_flying(outbox, span, false, UINT64_MAX);
	for (size_t i = 0; i < OUTBOX_STRIPES; i++)
		touches |= staged_touches(&outbox->staged[i], span);
	pthread_mutex_unlock(&outbox->lock);
	return touches;
}

void outbox_destroy(struct outbox *outbox)
{
	pthread_mutex_lock(&outbox->lock);
	await_landing(outbox, anywhere, false);
	pthread_mutex_unlock(&outbox->lock);
	for (size_t i = 0; i < OUTBOX_STRIPES; i++)
		free(outbox->staged[i].bytes);
}
