/*
 * A slave can prune only what it shows. So a long history goes in several deltas, or a slave
 * that is smaller than its master could never take it.
 */
#include "segfs/index/changes.h"
#include "segfs/mirror/sender.h"

/* The delete TIDs of so many records, picked by weight, stand for one delta's history. */
#define SAMPLES 32
#define STEPS_AT_A_TIME 256

static int latest_first(const void *a, const void *b)
{
	return compare64(*(const uint64_t *)b, *(const uint64_t *)a);
}

static int sample(struct segfs_sender *sender, struct op *op, struct tid_range range)
{
	struct engine *engine = sender->engine;
	uint64_t weight = sender->room / SAMPLES, bytes = 0;
	struct key next = {0};
	struct entry entry;
	int rc = 0;

	for (uint64_t steps = 1; !rc; steps++) {
		rc = changes_next_dead(&engine->index, &op->pins, &next, range, &entry);
		if (!rc && entry.record.deleted >= range.earliest &&
		    entry.record.deleted <= range.latest)
			bytes += record_cost(&entry.record);
		for (; !rc && bytes >= weight; bytes -= weight)
			rc = vec_push(&sender->cuts, entry.record.deleted);
		if (steps % STEPS_AT_A_TIME == 0) {
			pthread_mutex_unlock(&engine->lock);
			pthread_mutex_lock(&engine->lock);
		}
	}
	return rc == -ENOENT ? 0 : rc;
}

/* Leaves the earliest cut last. */
static int find_cuts(struct segfs_sender *sender, struct op *op, struct tid_range range)
{
	cut_list *cuts = &sender->cuts;
	size_t kept = 0;
	int rc = sample(sender, op, range);

	vec_sort(cuts, latest_first);
	for (size_t i = SAMPLES; i < cuts->count; i += SAMPLES)
		cuts->at[kept++] = cuts->at[i];
	cuts->count = kept;
	return rc;
}

int slice_delta(struct segfs_sender *sender, struct op *op, uint64_t *to)
{
	struct engine *engine = sender->engine;
	uint64_t least = max64(sender->watch.since + 1, sender->reached.tid);
	cut_list *cuts = &sender->cuts;
	int rc = 0;

	if (!cuts->count && sender->room && least < *to &&
	    volume_usage(&engine->vol).history_bytes > sender->room)
		rc = find_cuts(sender, op, (struct tid_range){least, *to});
	while (!rc && cuts->count) {
		uint64_t cut =
			gaps_skip(&engine->gaps, max64(cuts->at[--cuts->count], engine->first_tid));

		if (cut >= least && cut < *to) {
			*to = cut;
			break;
		}
	}
	return rc;
}
