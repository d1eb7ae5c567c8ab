#include "segfs/heal/cure.h"

#include "segfs/heal/showing.h"

#define FLAGS_OF_MEANING (RECORD_BURIES | RECORD_TRANSIENT)

/* Frees the payload unless it is what the record says. */
static int keep_if_exact(const struct record *record, struct cure *cure)
{
	const struct payload *payload = &cure->payload;

	cure->flags = record->flags & (uint8_t)~RECORD_LOST;
	if (payload->codec == record->codec && payload->length == record->data_length &&
	    payload->sum == record->data_sum)
		return CURE_EXACT;
	payload_free(&cure->payload);
	return CURE_NONE;
}

int cure_small(const struct record *record, const uint8_t *plain, size_t length, struct cure *cure)
{
	int rc = payload_encode(plain, length, SEGFS_CODEC_NONE, &cure->payload);

	return rc ? rc : keep_if_exact(record, cure);
}

static int encode_again(const struct record *record, const uint8_t *plain, struct cure *cure)
{
	int rc = encode_extent(plain, record->span, record->codec, record->codec != 0,
	                       &cure->payload);

	if (!rc)
		rc = keep_if_exact(record, cure);
	/* How much room a codec is given can change what it makes. */
	if (rc || !record->codec)
		return rc;
	rc = encode_extent(plain, record->span, record->codec, false, &cure->payload);
	return rc ? rc : keep_if_exact(record, cure);
}

static int leave_out_hidden(const struct record *record, uint8_t codec, const range_list *needed,
                            uint8_t *plain, struct cure *cure)
{
	uint64_t hidden = thin_out(record, needed, plain);
	uint64_t parts = min64(max64(hidden * RECORD_THINNED_PARTS / record->span, hidden > 0),
	                       RECORD_THINNED_PARTS - 1);
	int rc = encode_extent(plain, record->span, codec, hidden > 0, &cure->payload);

	cure->flags = (uint8_t)((record->flags & FLAGS_OF_MEANING) | parts << RECORD_THINNED_SHIFT);
	return rc ? rc : CURE_OTHER;
}

struct curing {
	const struct record *record;
	const struct copy *copy;
	range_list needed;
	uint8_t *plain;
	uint8_t codec; /* for what is encoded anew */
	bool exact, purged;
	bool shared; /* the record is from before the two histories parted */
};

static int from_extent(const struct curing *curing, struct cure *cure)
{
	const struct record *record = curing->record, *theirs = &curing->copy->record;
	bool good = curing->shared &&
	            ranges_cover(curing->copy->ranges, curing->copy->range_count, &curing->needed);
	int rc = record->data_length ? encode_again(record, curing->plain, cure) : CURE_NONE;

	if (rc < 0)
		return rc;
	good |= rc == CURE_EXACT ||
	        (theirs->codec == record->codec && theirs->data_length == record->data_length &&
	         theirs->data_sum == record->data_sum);
	/* A purge cannot thin what is damaged, so even the very bytes may be too many. */
	if (thin_out(record, &curing->needed, curing->plain) && (curing->purged || !rc)) {
		payload_free(&cure->payload);
		rc = record->data_length ? encode_again(record, curing->plain, cure) : CURE_NONE;
		good |= rc == CURE_EXACT;
	}
	if (rc < 0 || (rc == CURE_EXACT && curing->exact))
		return rc;
	payload_free(&cure->payload);
	return good ? leave_out_hidden(record, curing->codec, &curing->needed, curing->plain, cure)
	            : CURE_NONE;
}

static uint8_t codec_for(const struct engine *engine, const struct record *record)
{
	return record->data_length ? record->codec : (uint8_t)engine->codec;
}

int cure_make(struct op *op, const struct record *record, const struct copy *copy, uint64_t fork,
              bool exact, struct cure *cure)
{
	const struct record *theirs = &copy->record;
	struct engine *engine = op->engine;
	struct curing curing = {record,
	                        copy,
	                        .codec = codec_for(engine, record),
	                        .exact = exact,
	                        .purged = is_purged(engine, record),
	                        .shared = record->create <= fork};
	int rc;

	*cure = (struct cure){0};
	if (copy->state != COPY_WHOLE || theirs->type != record->type ||
	    theirs->span != record->span)
		return CURE_NONE;
	curing.plain = malloc(PAYLOAD_MAX);
	if (!curing.plain)
		return -ENOMEM;
	rc = record->type == RECORD_EXTENT ? showing_needed(op, record, &curing.needed) : 0;
	pthread_mutex_unlock(&engine->lock);
	if (!rc)
		rc = copy_decode(copy, curing.plain);
	if (!rc)
		rc = record->type == RECORD_EXTENT
		             ? from_extent(&curing, cure)
		             : cure_small(record, curing.plain, payload_size(theirs), cure);
	pthread_mutex_lock(&engine->lock);
	vec_free(&curing.needed);
	free(curing.plain);
	return rc == -ENODATA ? CURE_NONE : rc;
}

int cure_extent(struct op *op, const struct record *record, uint8_t *plain, struct cure *cure)
{
	struct engine *engine = op->engine;
	range_list needed = {0};
	int rc = showing_needed(op, record, &needed);

	*cure = (struct cure){0};
	pthread_mutex_unlock(&engine->lock);
	if (!rc)
		rc = leave_out_hidden(record, codec_for(engine, record), &needed, plain, cure);
	pthread_mutex_lock(&engine->lock);
	vec_free(&needed);
	return rc;
}
