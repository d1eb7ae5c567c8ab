#include "segfs/segment/fetch.h"

#define GAP_MAX (4 * KIB)
#define RUN_MAX MIB
/* Whoever asks for this much at once does their own reading ahead. */
#define BULK_MIN (256 * KIB)
/* Less than that of it is worth a place in the host's cache, with what lies around it. */
#define BULK_RUN_MIN (8 * KIB)
/* Wanting only this share of one payload, and no other, is reading at random. */
#define RANDOM_SHARE 8

static struct run run_of(const struct record *record, size_t len, size_t offset)
{
	const struct stored_part part = payload_part(record, len, offset);

	return (struct run){.serial = record->serial,
	                    .from = record->data_offset + part.start,
	                    .to = record->data_offset + part.end};
}

void fetch_want(struct fetch *fetch, const struct record *record, size_t len, size_t offset)
{
	struct run run = run_of(record, len, offset);

	if (run.from >= run.to || record->data_length > PAYLOAD_STORED_MAX ||
	    record->data_offset < DATA_START || vec_push(&fetch->runs, run))
		return;
	fetch->bytes += run.to - run.from;
	fetch->random =
		fetch->runs.count == 1 && fetch->bytes <= record->data_length / RANDOM_SHARE;
}

static int by_place(const void *left, const void *right)
{
	const struct run *a = left, *b = right;

	return a->serial != b->serial ? compare64(a->serial, b->serial)
	                              : compare64(a->from, b->from);
}

/* False if it is left to be read payload by payload. */
static bool read_run(const struct fetch *fetch, struct volume *vol, struct run *run, bool joined)
{
	size_t length = run->to - run->from;

	run->start = run->from;
	if (fetch->once &&
	    (fetch->random || (fetch->bytes >= BULK_MIN && length >= BULK_RUN_MIN)) &&
	    !volume_read_direct(vol, run->serial, &run->start, run->to, &run->bytes))
		return true;
	free(run->bytes);
	run->start = run->from;
	run->bytes = joined ? malloc(length) : NULL;
	return run->bytes && !volume_read(vol, run->serial, run->bytes, length, run->from);
}

void fetch_read(struct fetch *fetch, struct volume *vol)
{
	struct run *at = fetch->runs.at;
	size_t kept = 0;

	vec_sort(&fetch->runs, by_place);
	for (size_t first = 0, end; first < fetch->runs.count; first = end) {
		struct run run = at[first];

		for (end = first + 1;
		     end < fetch->runs.count && at[end].serial == run.serial &&
		     at[end].from <= run.to + GAP_MAX && run.to - run.from < RUN_MAX;
		     end++)
			run.to = max64(run.to, at[end].to);
		if (read_run(fetch, vol, &run, end > first + 1))
			at[kept++] = run;
		else
			free(run.bytes);
	}
	fetch->runs.count = kept;
}

static int holds(const void *key, const void *item)
{
	const struct run *wanted = key, *run = item;

	if (wanted->serial != run->serial)
		return compare64(wanted->serial, run->serial);
	return wanted->from < run->from ? -1 : wanted->to > run->to;
}

int fetch_payload(const struct fetch *fetch, struct volume *vol, const struct record *record,
                  void *buf, size_t len, size_t offset)
{
	const struct run wanted = run_of(record, len, offset);
	const struct run *run =
		fetch->runs.count && wanted.from < wanted.to
			? bsearch(&wanted, fetch->runs.at, fetch->runs.count, sizeof(*run), holds)
			: NULL;

	if (run &&
	    !payload_decode_part(record, run->bytes + (wanted.from - run->start), buf, len, offset))
		return 0;
	return payload_read(vol, record, buf, len, offset);
}

void fetch_free(struct fetch *fetch)
{
	for (size_t i = 0; i < fetch->runs.count; i++)
		free(fetch->runs.at[i].bytes);
	vec_free(&fetch->runs);
	*fetch = (struct fetch){0};
}
