#include "segfs/repack/victims.h"

#include "segfs/device/locks.h"

/* With records of fewer bytes than this on average, a segment of the log is in small pieces. */
#define PIECES_BELOW (32 * KIB)
#define PIECES_MIN 64
/* A segment grows no older once the volume has been written this many times. */
#define LAPS_MAX 4

static bool is_untidy(const struct segment *segment)
{
	uint64_t minority = min64(segment->live_bytes, segment->history_bytes);

	return minority > (segment->live_bytes + segment->history_bytes) / 8 ||
	       (segment->kind == SEGMENT_LOG && segment->records > PIECES_MIN &&
	        segment->append / segment->records < PIECES_BELOW);
}

/*
 * A packed commit lists the deletion of each dead record. Were that left out of the
 * cost, history of small records would be repacked for ever.
 */
static uint64_t deletion_bytes_max(const struct segment *segment)
{
	uint64_t dead =
		min64(segment->records, segment->history_bytes / record_cost(&(struct record){0}));

	return dead * sizeof(struct disk_deletion);
}

bool victim_assess(const struct cleaner *cleaner, const struct criteria *criteria,
                   struct victim *victim)
{
	const struct segment *segment = &victim->segment;
	const struct map_cell *slack = map_find(&cleaner->slack, segment->serial);
	uint64_t size = cleaner->engine->vol.identity.segment_size;
	uint64_t used = segment->append + (uint64_t)segment->records * RECORD_SIZE;

	victim->keep = excess(segment->live_bytes + segment->history_bytes + segment->master_bytes,
	                      slack ? slack->number : 0);
	/* The end of any segment is wasted, so that is no gain. */
	victim->gain = excess(used, DATA_START + victim->keep + deletion_bytes_max(segment)) +
	               (segment->sealed ? excess(size - used, SEGMENT_WASTE_MAX) : 0);
	return victim->gain >= criteria->min_gain || (criteria->untidy && is_untidy(segment));
}

static bool is_open(const struct cleaner *cleaner, const struct segment *segment)
{
	for (int s = 0; s < STREAM_COUNT; s++)
		if (cleaner->streams[s].at.serial == segment->serial)
			return true;
	return segment->kind == SEGMENT_LOG && segment->serial >= cleaner->engine->log.head.serial;
}

static int best_first(const void *left, const void *right)
{
	const struct victim *a = left, *b = right;

	if (a->score > b->score || a->score < b->score)
		return a->score > b->score ? -1 : 1;
	return compare64(a->segment.serial, b->segment.serial);
}

int victims_choose(struct cleaner *cleaner, const struct criteria *criteria, victim_list *victims,
                   struct prospects *prospects)
{
	struct volume *vol = &cleaner->engine->vol;
	uint64_t next = volume_cursors(vol).serial,
		 age_max = (uint64_t)LAPS_MAX * vol->identity.slots;
	segment_list list = {0};
	int rc = volume_list(vol, false, &list);

	*prospects = (struct prospects){0};
	victims->count = 0;
	for (size_t i = 0; !rc && i < list.count; i++) {
		struct victim victim = {.segment = list.at[i]};
		double used, age;
		bool wanted;

		if (!kind_has_records(victim.segment.kind) || victim.segment.retired ||
		    is_open(cleaner, &victim.segment))
			continue;
		victim.segment.sealed = true;
		wanted = victim_assess(cleaner, criteria, &victim) &&
		         victim.segment.serial < criteria->before;
		if (wanted && (map_find(&cleaner->stuck, victim.segment.serial) ||
		               locks_pinned(vol->dev, victim.segment.serial))) {
			prospects->skipped++;
			continue;
		}
		prospects->garbage += victim.gain;
		/* Benefit over cost. Its age is how many serials have been used since. */
		age = (double)min64(excess(next, victim.segment.serial), age_max);
		used = (double)victim.keep / (double)(victim.keep + victim.gain + 1);
		victim.score = (1 - used) * age / (1 + used);
		/* One that is as good as empty costs nothing, however young. */
		if (victim.keep < victim.gain / 32)
			victim.score += (double)age_max;
		if (wanted)
			rc = vec_push(victims, victim);
	}
	vec_free(&list);
	vec_sort(victims, best_first);
	return rc;
}
