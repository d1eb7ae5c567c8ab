/* Reads the whole index, and sums up what it says of each segment. */
#include "segfs/check/checker.h"
#include "segfs/heal/cure.h"
#include "segfs/segment/checksum.h"

struct counting {
	struct checker *checker;
	struct census *census;
	uint64_t items, inodes;
	uint64_t names; /* the entries add their hashes, and the names tree takes them away */
};

/* A moved master leaves the index when it moves again, but stays in its table. */
void tally_add(struct tally *tally, const struct record *record)
{
	struct {
		struct disk_body body;
		le64 deleted;
	} said = {.deleted = put64(record->deleted)};

	if (!record_is_indexed(record) || (record_is_master(record) && record->key != KEY_MASTER))
		return;
	record_encode_original(record, &said.body);
	tally->records += checksum(&said, sizeof(said), record->index);
	if (record->type == RECORD_FORWARD)
		tally->forwards += checksum(&record->span, sizeof(record->span), record->index);
}

static uint64_t name_hash(const struct key *key, const void *value, size_t length)
{
	return checksum(value, length, checksum(key, sizeof(*key), 0));
}

static bool has_right_data(const struct entry *entry)
{
	const struct record *record = &entry->record;

	if (record->type == RECORD_EXTENT || !entry->data_length)
		return !entry->data_length;
	return entry->data_length == min64(record->data_length, INLINE_MAX) &&
	       (record->data_length > INLINE_MAX ||
	        checksum_matches(payload_sum(entry->data, entry->data_length), record->data_sum));
}

static int count_entry(struct counting *counting, int tree, const struct entry *entry)
{
	const struct record *record = &entry->record;
	bool pruned =
		engine_hides(counting->checker->engine, &counting->checker->engine->gaps, record);
	struct map_cell *cell;
	struct segment segment;
	struct tally *tally;

	if (record->type == RECORD_ENTRY) {
		const struct disk_name name = {put64(record->object), put64(record->key)};
		const struct key key = name_key(record);

		counting->names += name_hash(&key, &name, sizeof(name));
	}
	counting->inodes += tree == TREE_LIVE && record->type == RECORD_INODE;
	if (!volume_get(&counting->checker->engine->vol, record->serial, &segment) ||
	    !kind_has_records(segment.kind) || segment.retired || !record_is_indexed(record) ||
	    (tree == TREE_LIVE) != !record->deleted || (!pruned && !has_right_data(entry))) {
		checker_tell(counting->checker, SEGFS_FINDING_FAULT, record->object,
		             record_last_seen(record), "the index lacks part of a record");
		return 0;
	}
	if (!pruned && entry_lacks_data(entry) && !(record->flags & RECORD_LOST))
		checker_tell_bad_data(counting->checker, record->object, record_last_seen(record),
		                      "metadata");
	cell = map_add(&counting->census->tallies, record->serial);
	if (cell && !cell->pointer)
		cell->pointer = calloc(1, sizeof(struct tally));
	if (!cell || !cell->pointer)
		return -ENOMEM;
	tally = cell->pointer;
	if (record_is_master(record))
		tally->master_bytes += record_cost(record);
	else
		*(record->deleted ? &tally->history_bytes : &tally->live_bytes) +=
			record_cost(record);
	if (!pruned)
		tally_add(tally, record);
	return 0;
}

static int count_tree(struct counting *counting, int tree)
{
	struct checker *checker = counting->checker;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &checker->engine->index.trees[tree], 0, UINT64_MAX);
	while ((rc = tree == TREE_NAMES ? scan_item(&scan) : scan_entry(&scan, &entry))) {
		if (rc == -EIO) {
			checker_tell(checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW,
			             "a node of the index is damaged");
			rc = blind_add(&counting->census->blind, tree, &scan);
		} else if (rc > 0 && tree == TREE_NAMES) {
			counting->names -= name_hash(&scan.key, scan.value, scan.length);
		} else if (rc > 0) {
			rc = count_entry(counting, tree, &entry);
		}
		if (rc >= 0)
			rc = checker_progress(checker, "reading the index", ++counting->items, 0);
		if (rc)
			return rc;
	}
	return 0;
}

int census_take(struct checker *checker, struct census *census)
{
	struct counting counting = {.checker = checker, .census = census};
	const struct index *index = &checker->engine->index;
	int rc = 0;

	*census = (struct census){0};
	if (index->sequence > index->vol->hint.sequence)
		checker_tell(checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW,
		             "the newest checkpoint is damaged");
	for (int t = 0; !rc && t < TREE_COUNT; t++)
		rc = count_tree(&counting, t);
	checker->result->inodes = counting.inodes;
	if (!rc && !census->blind.count &&
	    (counting.names || counting.inodes != index->totals.inodes))
		checker_tell(checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW,
		             "the parts of the index disagree");
	return rc;
}

void census_free(struct census *census)
{
	const struct map_cell *cell;

	for (size_t i = 0; (cell = map_next(&census->tallies, &i));)
		free(cell->pointer);
	map_free(&census->tallies);
	vec_free(&census->blind);
}
