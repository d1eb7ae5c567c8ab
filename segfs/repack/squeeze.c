#include "segfs/repack/squeeze.h"

#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/object/settings.h"
#include "segfs/repack/history.h"
#include "segfs/repack/prune.h"

/* Ages are told apart as floating-point numbers with this many bits after the first. */
#define AGE_BITS 4
#define AGES (64 << AGE_BITS)

struct ages {
	const struct engine *engine;
	const gap_list *gaps;
	uint64_t now, total;
	uint64_t bytes[AGES], newest[AGES]; /* of the records that died that long ago */
};

static size_t bucket_of(uint64_t age)
{
	unsigned shift = 63 - (unsigned)__builtin_clzll(age | 1U << AGE_BITS) - AGE_BITS;

	return ((size_t)shift << AGE_BITS) + (age >> shift);
}

static int count_age(void *context, const struct record *record)
{
	struct ages *ages = context;
	size_t bucket = bucket_of(excess(ages->now, record->deleted));

	if (record->type < RECORD_SHARED && engine_hides(ages->engine, ages->gaps, record)) {
		ages->bytes[bucket] += record_cost(record);
		ages->newest[bucket] = max64(ages->newest[bucket], record->deleted);
		ages->total += record_cost(record);
	}
	return 0;
}

/* Lowers the end of the range to where enough has died. Gives 0 if none of it can be pruned. */
static int find_cutoff(struct tidy *tidy, uint64_t bytes, struct gap *range)
{
	struct ages *ages = calloc(1, sizeof(*ages));
	gap_list gaps = {0};
	bool any;
	int rc = ages ? prune_plan(tidy, &(gap_list){range, 1, 1}, PINNING_ALL, &gaps) : -ENOMEM;

	any = prune_extent(tidy->engine, &gaps).latest;
	if (!rc && any) {
		*ages = (struct ages){
			.engine = tidy->engine, .gaps = &gaps, .now = range->last + 1};
		tidy_stage(tidy, "counting history", 0);
		rc = history_each(tidy, ALL_TIDS, count_age, ages);
		bytes = min64(bytes, max64(ages->total - ages->total / 4,
		                           tidy->engine->vol.identity.segment_size));
	}
	for (size_t i = AGES; !rc && any && i--; bytes -= ages->bytes[i]) {
		if (ages->bytes[i] >= bytes) {
			range->last = ages->newest[i] - 1;
			break;
		}
	}
	vec_free(&gaps);
	free(ages);
	return rc ? rc : any;
}

static int note(struct op *op, uint64_t tid)
{
	int rc = change_begin(op);

	if (!rc)
		rc = setting_put(op, LOCAL_SQUEEZED, tid);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	if (!rc)
		op->engine->squeezed = tid;
	return rc;
}

int squeeze(struct tidy *tidy, uint64_t bytes)
{
	struct cleaner *cleaner = tidy->cleaner;
	struct engine *engine = tidy->engine;
	struct segfs_prune_result result = {0};
	uint64_t changes = engine->user_changes;
	struct gap range = {1, 0};
	int rc;

	/* Pruning uses TIDs itself, and would never be done if it pruned those. */
	if (!cleaner->users_tid || cleaner->user_changes != changes)
		cleaner->users_tid = engine_tid(engine);
	cleaner->user_changes = changes;
	cleaner->squeezed_at = engine->log.total_bytes;
	range.last = cleaner->users_tid - 1;
	rc = find_cutoff(tidy, bytes, &range);
	/* The setting may have changed while that counted. */
	if (rc <= 0 || engine->retention.strict)
		return rc < 0 ? rc : 0;
	/* This comes first, so that no crash leaves history gone with nothing to say why. */
	rc = 0;
	if (range.last > engine->squeezed)
		PERSIST(rc, note(&tidy->op, range.last));
	if (!rc)
		rc = prune(tidy, &(gap_list){&range, 1, 1}, &result);
	if (rc <= 0)
		return rc;
	if (result.records)
		env_report(&engine->vol.env,
		           "space is short: pruned %" PRIu64
		           " KiB of the oldest history, up to TID 0x%016" PRIx64,
		           result.bytes / KIB, range.last);
	return 1;
}
