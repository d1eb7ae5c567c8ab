#include "rados/ahead.h"

#include "segfs/segment/format.h"

#define BLOCK STRIPE_MIN
/* With so many warm blocks among those just behind, it reads ahead, in pieces of this size. */
#define RUN_MIN 4
#define BLOCKS_BEHIND 16
#define BLOCKS_AHEAD_MIN 16
#define RUN_PIECE (2 * BLOCK)
/* A block is warm once this much of it has been read, with no long pause in between. */
#define WARM_WEIGHT (512 * KIB)
#define PAUSE_TICKS 32
/* A request costs about as much as this many bytes. */
#define WEIGHT_MIN (64 * KIB)

#define PROBE_MAX DATA_START
#define PROBES_AHEAD_MAX 32
/* A scan passes over the slots that it knows. */
#define SKIPS_MAX 8

static const struct span anywhere = {0, UINT64_MAX};

struct shelf {
	struct piece *first, *end;
	size_t piece_size;
};

static struct shelf blocks_of(struct ahead *ahead)
{
	return (struct shelf){ahead->blocks, ahead->blocks + AHEAD_BLOCKS, RUN_PIECE};
}

static struct shelf probes_of(struct ahead *ahead)
{
	return (struct shelf){ahead->probes, ahead->probes + AHEAD_PROBES, PROBE_MAX};
}

void ahead_init(struct ahead *ahead, const struct objects *objects, struct outbox *outbox)
{
	*ahead = (struct ahead){
		.objects = objects, .outbox = outbox, .lock = PTHREAD_MUTEX_INITIALIZER};
}

static void clear(struct shelf shelf)
{
	for (struct piece *each = shelf.first; each < shelf.end; each++) {
		if (each->request) {
			rados_aio_wait_for_complete(each->request);
			rados_aio_release(each->request);
		}
		free(each->bytes);
	}
}

void ahead_destroy(struct ahead *ahead)
{
	clear(blocks_of(ahead));
	clear(probes_of(ahead));
}

/* ---- Hold the lock. ---- */

static void forget(struct shelf shelf, struct span span)
{
	for (struct piece *each = shelf.first; each < shelf.end; each++)
		if (each->span.from < span.to && span.from < each->span.to)
			each->valid = false;
}

static struct piece *find(struct shelf shelf, struct span span)
{
	for (struct piece *each = shelf.first; each < shelf.end; each++)
		if (each->valid && each->span.from <= span.from && span.to <= each->span.to)
			return each;
	return NULL;
}

static bool is_spent(const struct piece *piece)
{
	return !piece->valid || piece->served >= piece->span.to - piece->span.from;
}

/* One that is free, or else the one wanted longest ago, if possible of those used up; or NULL. */
static struct piece *find_spare(struct shelf shelf, uint64_t tick)
{
	struct piece *best = NULL;

	for (struct piece *each = shelf.first; each < shelf.end; each++) {
		if (each->users || (!is_spent(each) && tick - each->wanted_at <= PAUSE_TICKS))
			continue;
		if (each->request && !each->is_whole && !rados_aio_is_complete(each->request))
			continue;
		if (!each->valid)
			return each;
		if (!best || is_spent(each) > is_spent(best) ||
		    (is_spent(each) == is_spent(best) && each->wanted_at < best->wanted_at))
			best = each;
	}
	return best;
}

/* Starts to read the span, unless that has been done. False if there is no room for it. */
static bool request(struct ahead *ahead, struct shelf shelf, struct span span)
{
	const struct objects *objects = ahead->objects;
	struct piece *piece = find(shelf, span);

	if (piece)
		piece->wanted_at = ahead->tick;
	if (piece || span.to > ahead->size || outbox_touches(ahead->outbox, span))
		return true;
	piece = find_spare(shelf, ahead->tick);
	if (!piece)
		return false;
	if (piece->request)
		rados_aio_release(piece->request);
	*piece = (struct piece){.span = span,
	                        .bytes = piece->bytes ? piece->bytes : malloc(shelf.piece_size),
	                        .wanted_at = ahead->tick};
	if (!piece->bytes || rados_aio_create_completion2(NULL, NULL, &piece->request))
		return false;
	piece->valid = !rados_aio_read(objects->io, objects_name(objects, span.from).text,
	                               piece->request, (char *)piece->bytes, span.to - span.from,
	                               span.from % objects->stripe);
	if (!piece->valid) {
		rados_aio_release(piece->request);
		piece->request = NULL;
	}
	return piece->valid;
}

static struct trail *trail_of(struct ahead *ahead, uint64_t block)
{
	struct trail *trail = &ahead->trails[block % AHEAD_TRAILS];

	return trail->block == block && ahead->tick - trail->tick <= PAUSE_TICKS ? trail : NULL;
}

static bool is_warm(struct ahead *ahead, uint64_t block)
{
	const struct trail *trail = trail_of(ahead, block);

	return trail && trail->weight >= WARM_WEIGHT;
}

static void leave_trail(struct ahead *ahead, struct span span)
{
	for (uint64_t block = span.from / BLOCK; block * BLOCK < span.to; block++) {
		uint64_t len =
			min64(span.to, (block + 1) * BLOCK) - max64(span.from, block * BLOCK);
		const struct trail *old = trail_of(ahead, block);

		ahead->trails[block % AHEAD_TRAILS] = (struct trail){
			.block = block,
			.tick = ahead->tick,
			.weight = (old ? old->weight : 0) + max64(len, WEIGHT_MIN),
		};
	}
}

/* Threads write and read out of turn, so "in order" means only that much has been read nearby. */
static void foresee_blocks(struct ahead *ahead, struct span span)
{
	const uint64_t block = span.from / BLOCK, size = min64(ahead->objects->stripe, RUN_PIECE);
	uint64_t behind = 0;

	for (uint64_t back = 1; back <= BLOCKS_BEHIND; back++)
		behind += is_warm(ahead, block - back);
	if (behind >= RUN_MIN) {
		for (uint64_t from = round_down(span.from, size);
		     from < span.from + (BLOCKS_AHEAD_MIN + behind) * BLOCK; from += size)
			if (!(is_warm(ahead, from / BLOCK) &&
			      is_warm(ahead, (from + size) / BLOCK - 1)) &&
			    !request(ahead, blocks_of(ahead), (struct span){from, from + size}))
				break;
	} else if (span.to - span.from < WEIGHT_MIN * 2 && is_warm(ahead, block)) {
		request(ahead, blocks_of(ahead), (struct span){block * BLOCK, (block + 1) * BLOCK});
	}
	leave_trail(ahead, span);
}

static void foresee_one_block(struct ahead *ahead, struct span span)
{
	const struct span block = {round_down(span.from, BLOCK),
	                           round_down(span.from, BLOCK) + BLOCK};

	if (find(blocks_of(ahead), span))
		return;
	forget(blocks_of(ahead), anywhere);
	if (span.to <= block.to && is_warm(ahead, block.from / BLOCK)) {
		ahead->trails[block.from / BLOCK % AHEAD_TRAILS].weight = 0;
		forget(probes_of(ahead), anywhere);
		request(ahead, blocks_of(ahead), block);
	} else {
		leave_trail(ahead, span);
	}
}

static struct stride *stride_of(struct ahead *ahead, uint64_t len)
{
	struct stride *oldest = ahead->strides;

	for (struct stride *each = ahead->strides; each < ahead->strides + AHEAD_STRIDES; each++) {
		if (each->len == len)
			return each;
		if (each->tick < oldest->tick)
			oldest = each;
	}
	*oldest = (struct stride){.len = len};
	return oldest;
}

/* True if the read goes on with a scan. */
static bool foresee_probes(struct ahead *ahead, struct span span)
{
	uint64_t len = span.to - span.from, step;
	struct stride *stride;

	if (len > PROBE_MAX || (span.from % BLOCK && span.to % BLOCK))
		return false;
	stride = stride_of(ahead, len);
	step = excess(span.from, stride->last);
	if (step && stride->step && step % stride->step == 0 && step / stride->step <= SKIPS_MAX)
		stride->repeats++;
	else
		*stride = (struct stride){.len = len, .step = step % BLOCK ? 0 : step};
	stride->last = span.from;
	stride->tick = ahead->tick;
	for (uint64_t i = 1; i <= min64(2 * stride->repeats, PROBES_AHEAD_MAX); i++) {
		uint64_t from = span.from + i * stride->step;

		if (!request(ahead, probes_of(ahead), (struct span){from, from + len}))
			break;
	}
	/* What it has passed over will not be asked for. */
	for (uint64_t i = 1; stride->repeats && i < step / stride->step; i++)
		forget(probes_of(ahead),
		       (struct span){span.from - i * stride->step, span.to - i * stride->step});
	return stride->repeats;
}

static void foresee(struct ahead *ahead, struct span span)
{
	ahead->tick++;
	if (foresee_probes(ahead, span)) {
		if (!ahead->steady)
			forget(blocks_of(ahead), anywhere);
	} else if (ahead->steady) {
		foresee_blocks(ahead, span);
	} else {
		forget(probes_of(ahead), anywhere);
		foresee_one_block(ahead, span);
	}
}

/* Drops the lock meanwhile. False if the span has to be read after all. */
static bool copy_from(struct ahead *ahead, struct piece *piece, uint8_t *buf, struct span span)
{
	bool whole;

	piece->users++;
	if (!piece->is_whole) {
		pthread_mutex_unlock(&ahead->lock);
		rados_aio_wait_for_complete(piece->request);
		pthread_mutex_lock(&ahead->lock);
	}
	if (!piece->is_whole)
		piece->is_whole =
			!objects_finish_read(rados_aio_get_return_value(piece->request),
		                             piece->bytes, piece->span.to - piece->span.from);
	whole = piece->is_whole;
	piece->valid &= whole;
	piece->served += span.to - span.from;
	piece->wanted_at = ahead->tick;
	if (whole) {
		pthread_mutex_unlock(&ahead->lock);
		memcpy(buf, piece->bytes + (span.from - piece->span.from), span.to - span.from);
		pthread_mutex_lock(&ahead->lock);
	}
	piece->users--;
	return whole;
}

/* ---- These take the lock. ---- */

/* The span lies within one block. */
static bool read_stored(struct ahead *ahead, uint8_t *buf, struct span span)
{
	struct piece *piece;
	bool found;

	pthread_mutex_lock(&ahead->lock);
	piece = find(probes_of(ahead), span);
	if (piece)
		piece->valid = false;
	else
		piece = find(blocks_of(ahead), span);
	found = piece && copy_from(ahead, piece, buf, span);
	pthread_mutex_unlock(&ahead->lock);
	return found;
}

static int read_now(struct ahead *ahead, uint8_t *buf, struct span span)
{
	if (span.from == span.to)
		return 0;
	/* After a failed write the rest can still be read, and checksums tell what cannot. */
	(void)outbox_settle(ahead->outbox, span);
	return objects_read(ahead->objects, buf, span.to - span.from, span.from);
}

int ahead_read(struct ahead *ahead, uint8_t *buf, struct span span)
{
	uint64_t missing = span.from; /* from here on, nothing has been filled in */
	int rc = 0;

	if (outbox_read(ahead->outbox, buf, span))
		return 0;
	pthread_mutex_lock(&ahead->lock);
	foresee(ahead, span);
	pthread_mutex_unlock(&ahead->lock);
	for (struct span part = {span.from, 0}; !rc && part.from < span.to; part.from = part.to) {
		part.to = min64(span.to, round_down(part.from, BLOCK) + BLOCK);
		if (!read_stored(ahead, buf + (part.from - span.from), part))
			continue;
		rc = read_now(ahead, buf + (missing - span.from),
		              (struct span){missing, part.from});
		missing = part.to;
	}
	return rc ? rc
	          : read_now(ahead, buf + (missing - span.from), (struct span){missing, span.to});
}

void ahead_forget(struct ahead *ahead, struct span span)
{
	struct trail *trail;

	pthread_mutex_lock(&ahead->lock);
	forget(blocks_of(ahead), span);
	forget(probes_of(ahead), span);
	/* A block that is read and written by turns is not worth having. */
	trail = trail_of(ahead, span.from / BLOCK);
	if (trail)
		trail->weight = 0;
	pthread_mutex_unlock(&ahead->lock);
}

void ahead_set_size(struct ahead *ahead, uint64_t size)
{
	pthread_mutex_lock(&ahead->lock);
	ahead->size = size;
	pthread_mutex_unlock(&ahead->lock);
}

void ahead_set_steady(struct ahead *ahead, bool steady)
{
	pthread_mutex_lock(&ahead->lock);
	if (!steady || !ahead->steady) {
		forget(blocks_of(ahead), anywhere);
		forget(probes_of(ahead), anywhere);
	}
	ahead->steady = steady;
	pthread_mutex_unlock(&ahead->lock);
}
