/* Puts back, from the old index, the records and small payloads that the log has lost. */
#include <inttypes.h>

#include "segfs/check/salvage.h"

struct recalling {
	struct salvage *salvage;
	struct volume *vol;
	struct map wanted; /* by place_of(), to what is wrong */
	uint64_t restored;
};

enum {
	WANT_RECORD = 1 << 0,
	WANT_DATA = 1 << 1,
	WANT_MET = 1 << 2, /* the old index has it */
};

static uint64_t place_of(const struct segment *segment, uint32_t index)
{
	return (uint64_t)segment->slot << 32 | index;
}

static int list_damage(void *context, struct walk *walk)
{
	struct recalling *recalling = context;
	int rc = salvage_progress(recalling->salvage, "looking for damage", walk);

	for (uint32_t i = walk->first; !rc && i < walk->end; i++) {
		struct map_cell *cell;
		struct record record;
		uint64_t want = WANT_RECORD | WANT_DATA;

		if (walk_record(walk, i, &record) == FOUND_IN_TABLE) {
			if (!record_is_indexed(&record) || record.type == RECORD_EXTENT ||
			    !payload_verify(recalling->vol, &record))
				continue;
			want = WANT_DATA;
		}
		cell = map_add(&recalling->wanted, place_of(&walk->segment, i));
		if (cell)
			cell->number = want;
		rc = cell ? 0 : -ENOMEM;
	}
	return rc;
}

static int recall(struct recalling *recalling, const struct entry *entry)
{
	const struct record *record = &entry->record;
	struct salvage *salvage = recalling->salvage;
	struct map_cell *cell;
	struct segment segment;
	int rc = 0;

	if (!volume_get(recalling->vol, record->serial, &segment) || !record_is_indexed(record))
		return 0;
	cell = map_find(&recalling->wanted, place_of(&segment, record->index));
	if (!cell)
		return 0;
	cell->number |= WANT_MET;
	if (cell->number & WANT_RECORD) {
		rc = table_put(recalling->vol, record);
		recalling->restored++;
		/* An older checkpoint does not know of the stamps that a newer one wrote. */
		if (!rc && !record->deleted && !record_is_master(record) &&
		    lies_before(&salvage->settled, salvage->indexed.serial,
		                salvage->indexed.records) &&
		    !map_add(&salvage->unstamped, record->object))
			rc = -ENOMEM;
	}
	if (rc || !entry->data_length || entry->data_length != record->data_length ||
	    payload_sum(entry->data, entry->data_length) != record->data_sum ||
	    record->data_offset < DATA_START ||
	    (uint64_t)record->data_offset + record->data_length > segment.append ||
	    !payload_verify(recalling->vol, record))
		return rc;
	recalling->restored += !(cell->number & WANT_RECORD);
	return volume_write(recalling->vol, record->serial, entry->data, entry->data_length,
	                    record->data_offset);
}

static int read_tree(struct recalling *recalling, int tree)
{
	struct salvage *salvage = recalling->salvage;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &salvage->old->index.trees[tree], 0, UINT64_MAX);
	for (uint64_t done = 0; (rc = scan_entry(&scan, &entry)); done++) {
		if (rc == -EIO)
			rc = blind_add(&salvage->blind, tree, &scan);
		else if (rc > 0)
			rc = recall(recalling, &entry);
		if (!rc)
			rc = checker_progress(salvage->checker, "reading the old index", done, 0);
		if (rc)
			break;
	}
	return rc;
}

/*
 * A record that the old index covers and does not have was pruned. Its commit's copy
 * has no stamp, and would bring it back. No kept TID saw it, so the earliest will do.
 */
static int stamp_pruned(void *context, struct walk *walk)
{
	struct recalling *recalling = context;
	struct segment covered;
	int rc = 0;

	if (!volume_get(&recalling->salvage->old->vol, walk->segment.serial, &covered) ||
	    covered.retired)
		return 0;
	for (uint32_t i = walk->first; !rc && i < min64(walk->end, covered.records); i++) {
		const struct map_cell *cell =
			map_find(&recalling->wanted, place_of(&walk->segment, i));
		struct record record;

		if (!cell || (cell->number & WANT_MET) ||
		    walk_record(walk, i, &record) != FOUND_IN_COMMIT ||
		    !record_is_indexed(&record) || record_is_master(&record))
			continue;
		record.deleted = record.create + 1;
		rc = table_put(recalling->vol, &record);
		recalling->restored++;
	}
	return rc;
}

int recall_from_old_index(struct salvage *salvage)
{
	struct recalling recalling = {.salvage = salvage, .vol = &salvage->engine->vol};
	int rc = trace_batches(&salvage->trace, recalling.vol, list_damage, &recalling);

	pthread_mutex_lock(&salvage->old->lock);
	for (int t = TREE_LIVE; !rc && recalling.wanted.count && t <= TREE_HISTORY; t++)
		rc = read_tree(&recalling, t);
	pthread_mutex_unlock(&salvage->old->lock);
	if (!rc && recalling.wanted.count && !salvage->blind.count)
		rc = trace_batches(&salvage->trace, recalling.vol, stamp_pruned, &recalling);
	map_free(&recalling.wanted);
	if (!rc && recalling.restored)
		checker_found(salvage->checker, 0, "records restored from the index: %" PRIu64,
		              recalling.restored);
	return rc ? rc : volume_flush(recalling.vol);
}
