/*
 * Gets small data from the replica before the rules would mend its lack. It goes only into the
 * index, from where healing afterwards puts it back in its segment.
 */
#include <inttypes.h>

#include "segfs/check/salvage.h"
#include "segfs/heal/cure.h"

struct refilling {
	struct checker *checker;
	record_list wanted;
	uint8_t *plain;
	uint64_t restored;
};

/* 1 if the copy has the record's very bytes. Whose they are there does not matter. */
static int offer(struct refilling *refilling, const struct record *record, const struct copy *copy)
{
	struct checker *checker = refilling->checker;
	struct cure cure = {0};
	int rc = copy_decode(copy, refilling->plain);

	if (!rc)
		rc = cure_small(record, refilling->plain, payload_size(&copy->record), &cure);
	if (rc <= 0)
		return rc == -ENODATA ? 0 : rc;
	PERSIST(rc, index_refill(&checker->engine->index, &checker->op.pins, record,
	                         cure.payload.bytes));
	payload_free(&cure.payload);
	op_move_on(&checker->op);
	refilling->restored += !rc;
	return rc ? rc : 1;
}

static int fetch_wanted(struct refilling *refilling)
{
	struct donor *donor = refilling->checker->donor;
	record_list *wanted = &refilling->wanted;
	int rc = 0;

	for (size_t done = 0; rc >= 0 && done < wanted->count;) {
		int count = rc = donor_find(donor, &wanted->at[done], wanted->count - done, true);

		for (int i = 0; rc >= 0 && i < count; i++)
			rc = offer(refilling, &wanted->at[done++], &donor->copies.at[i]);
	}
	wanted->count = 0;
	return rc < 0 ? rc : 0;
}

/* Each volume has its own records of snapshots and the like, but under the same keys. */
static int fetch_shared(struct refilling *refilling, const struct record *record)
{
	struct donor *donor = refilling->checker->donor;
	struct listing listing = {.tree = TREE_LIVE,
	                          .next = {record->object, record->key, 0},
	                          .last = {record->object, record->key, UINT64_MAX},
	                          .created = {1, TID_LIMIT},
	                          .with_data = true};
	int rc = donor_list(donor, &listing);

	for (size_t i = 0; !rc && i < donor->copies.count; i++)
		rc = offer(refilling, record, &donor->copies.at[i]);
	return rc > 0 || rc == -ENODATA ? 0 : rc;
}

static int refill_tree(struct refilling *refilling, int tree)
{
	struct engine *engine = refilling->checker->engine;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &engine->index.trees[tree], 0, UINT64_MAX);
	for (uint64_t done = 0; (rc = scan_entry(&scan, &entry)) > 0; done++) {
		const struct record *record = &entry.record;

		rc = checker_progress(refilling->checker, "fetching names and inodes", done, 0);
		if (!rc && entry_lacks_data(&entry) && !record_is_master(record) &&
		    record->type < RECORD_LOCAL && !engine_hides(engine, &engine->gaps, record))
			rc = record->type >= RECORD_SHARED ? fetch_shared(refilling, record)
			                                   : vec_push(&refilling->wanted, *record);
		if (!rc && refilling->wanted.count == HEAL_KEYS_MAX)
			rc = fetch_wanted(refilling);
		if (rc)
			break;
	}
	return rc ? rc : fetch_wanted(refilling);
}

int refill_from_replica(struct salvage *salvage)
{
	struct refilling refilling = {.checker = salvage->checker, .plain = malloc(PAYLOAD_MAX)};
	int rc = refilling.plain ? 0 : -ENOMEM;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++)
		rc = refill_tree(&refilling, t);
	free(refilling.plain);
	vec_free(&refilling.wanted);
	if (!rc && refilling.restored)
		checker_found(salvage->checker, 0, "metadata restored from the replica: %" PRIu64,
		              refilling.restored);
	return rc;
}
