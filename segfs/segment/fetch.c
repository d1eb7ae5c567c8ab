#include "segfs/segment/fetch.h"

/* A gap is read too if it is this small, or if all so far come to this share of what is wanted. */
#define GAP_MAX (4 * KIB)
#define GAP_SHARE 8
#define RUN_MAX (5 * MIB)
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

static bool bypasses_cache(const struct fetch *fetch, size_t length)
{
	if (fetch->reuse != REUSE_UNLIKELY)
		return fetch->reuse == REUSE_NEVER;
	return fetch->random || (fetch->bytes >= BULK_MIN && length >= BULK_RUN_MIN);
}

/* Joins the runs from the i-th on to it, while they are near. Returns the first that is not. */
static size_t join(const struct fetch *fetch, size_t i, struct run *run)
{
	const struct run *at = fetch->runs.at;
	uint64_t wanted = at[i].to - at[i].from;

	*run = at[i];
	for (i++; i < fetch->runs.count && at[i].serial == run->serial; i++) {
		uint64_t gaps = excess(at[i].from - run->from, wanted);

		if (run->to - run->from >= RUN_MAX ||
		    (at[i].from > run->to + GAP_MAX && gaps > wanted / GAP_SHARE))
			break;
		run->to = max64(run->to, at[i].to);
		wanted += at[i].to - at[i].from;
	}
	return i;
}

/* False if it is left to be read payload by payload. */
static bool read_run(const struct fetch *fetch, struct volume *vol, struct run *run, bool joined)
{
	size_t length = run->to - run->from;

	run->start = run->from;
	if (bypasses_cache(fetch, length) &&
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
		struct run run;

		end = join(fetch, first, &run);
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
