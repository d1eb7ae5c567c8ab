#include "segfs/segment/fetch.h"

/* A larger payload is worth a request of its own. */
#define SMALL_MAX (32 * KIB)
#define GAP_MAX 512
#define RUN_MAX (256 * KIB)

void fetch_want(struct fetch *fetch, const struct record *record)
{
	if (record->data_length && record->data_length <= SMALL_MAX &&
	    record->data_offset >= DATA_START && !vec_reserve(&fetch->runs, 1))
		fetch->runs.at[fetch->runs.count++] =
			(struct run){record->serial, record->data_offset,
		                     (uint64_t)record->data_offset + record->data_length, NULL};
}

static int by_place(const void *left, const void *right)
{
	const struct run *a = left, *b = right;

	return a->serial != b->serial ? compare64(a->serial, b->serial)
	                              : compare64(a->from, b->from);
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
		run.bytes = end > first + 1 ? malloc(run.to - run.from) : NULL;
		if (run.bytes &&
		    !volume_read(vol, run.serial, run.bytes, run.to - run.from, run.from))
			at[kept++] = run;
		else
			free(run.bytes);
	}
	fetch->runs.count = kept;
}

static int holds(const void *key, const void *item)
{
	const struct record *record = key;
	const struct run *run = item;

	if (record->serial != run->serial)
		return compare64(record->serial, run->serial);
	return record->data_offset < run->from
	               ? -1
	               : (uint64_t)record->data_offset + record->data_length > run->to;
}

int fetch_payload(const struct fetch *fetch, struct volume *vol, const struct record *record,
                  void *buf, size_t len, size_t offset)
{
	const struct run *run = fetch->runs.count ? bsearch(record, fetch->runs.at,
	                                                    fetch->runs.count, sizeof(*run), holds)
	                                          : NULL;

	if (run && !payload_decode(record, run->bytes + (record->data_offset - run->from), buf, len,
	                           offset))
		return 0;
	return payload_read(vol, record, buf, len, offset);
}

void fetch_free(struct fetch *fetch)
{
	for (size_t i = 0; i < fetch->runs.count; i++)
		free(fetch->runs.at[i].bytes);
	vec_free(&fetch->runs);
}
