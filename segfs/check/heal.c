/* Puts back, from the old index, the records and small payloads that the log has lost. */
#include <inttypes.h>

#include "segfs/check/salvage.h"

struct healing {
	struct salvage *salvage;
	struct volume *vol;
	struct map wanted; /* by place_of(), to what is wrong */
	uint64_t healed;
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
	struct healing *healing = context;
	int rc = salvage_progress(healing->salvage, "looking for damage", walk);

	for (uint32_t i = walk->first; !rc && i < walk->end; i++) {
		struct map_cell *cell;
		struct record record;
		uint64_t want = WANT_RECORD | WANT_DATA;

		if (walk_record(walk, i, &record) == FOUND_IN_TABLE) {
			if (!record_is_indexed(&record) || record.type == RECORD_EXTENT ||
			    !payload_verify(healing->vol, &record))
				continue;
			want = WANT_DATA;
		}
		cell = map_add(&healing->wanted, place_of(&walk->segment, i));
		if (cell)
			cell->number = want;
		rc = cell ? 0 : -ENOMEM;
	}
	return rc;
}

static int heal(struct healing *healing, const struct entry *entry)
{
	const struct record *record = &entry->record;
	struct salvage *salvage = healing->salvage;
	struct map_cell *cell;
	struct segment segment;
	int rc = 0;

	if (!volume_get(healing->vol, record->serial, &segment) || !record_is_indexed(record))
		return 0;
	cell = map_find(&healing->wanted, place_of(&segment, record->index));
	if (!cell)
		return 0;
	cell->number |= WANT_MET;
	if (cell->number & WANT_RECORD) {
		rc = table_put(healing->vol, record);
		healing->healed++;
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
	    !payload_verify(healing->vol, record))
		return rc;
	healing->healed += !(cell->number & WANT_RECORD);
	return volume_write(healing->vol, record->serial, entry->data, entry->data_length,
	                    record->data_offset);
}

static int read_tree(struct healing *healing, int tree)
{
	struct salvage *salvage = healing->salvage;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &salvage->old->index.trees[tree], 0, UINT64_MAX);
	for (uint64_t done = 0; (rc = scan_entry(&scan, &entry)); done++) {
		if (rc == -EIO)
			rc = blind_add(&salvage->blind, tree, &scan);
		else if (rc > 0)
			rc = heal(healing, &entry);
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
	struct healing *healing = context;
	struct segment covered;
	int rc = 0;

	if (!volume_get(&healing->salvage->old->vol, walk->segment.serial, &covered) ||
	    covered.retired)
		return 0;
	for (uint32_t i = walk->first; !rc && i < min64(walk->end, covered.records); i++) {
		const struct map_cell *cell =
			map_find(&healing->wanted, place_of(&walk->segment, i));
		struct record record;

		if (!cell || (cell->number & WANT_MET) ||
		    walk_record(walk, i, &record) != FOUND_IN_COMMIT ||
		    !record_is_indexed(&record) || record_is_master(&record))
			continue;
		record.deleted = record.create + 1;
		rc = table_put(healing->vol, &record);
		healing->healed++;
	}
	return rc;
}

int heal_from_old_index(struct salvage *salvage)
{
	struct healing healing = {.salvage = salvage, .vol = &salvage->engine->vol};
	int rc = trace_batches(&salvage->trace, healing.vol, list_damage, &healing);

	pthread_mutex_lock(&salvage->old->lock);
	for (int t = TREE_LIVE; !rc && healing.wanted.count && t <= TREE_HISTORY; t++)
		rc = read_tree(&healing, t);
	pthread_mutex_unlock(&salvage->old->lock);
	if (!rc && healing.wanted.count && !salvage->blind.count)
		rc = trace_batches(&salvage->trace, healing.vol, stamp_pruned, &healing);
	map_free(&healing.wanted);
	if (!rc && healing.healed)
		checker_found(salvage->checker, 0, "records restored from the index: %" PRIu64,
		              healing.healed);
	return rc ? rc : volume_flush(healing.vol);
}
