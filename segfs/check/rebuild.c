/* Builds an index from the log alone, and notes where the log has gaps. */
#include <inttypes.h>

#include "segfs/check/salvage.h"
#include "segfs/index/replay.h"
#include "segfs/object/settings.h"

/* Masters that moved often would otherwise pile up stamps without bound. */
#define STAMPS_MAX 65536

struct rebuilding {
	struct salvage *salvage;
	struct replay replay;
	uint64_t tid;      /* the highest create TID so far */
	uint64_t expected; /* the segment that the last batch linked to */
	uint64_t sequence; /* of the last batch's commit; 0 if it is not known */
	uint64_t restored;
	bool stamps_needed;              /* one is lost whose commit may have been repacked away */
	struct doubt records, deletions; /* each is open while its `from` is set */
	struct record undone;            /* the setting LOCAL_UNDONE_TID */
};

/* A slave receives records in order of key, so their neighbours' TIDs do not bound them. */
static void allow_for_floor(const struct rebuilding *rebuilding, struct doubt *doubt)
{
	if (rebuilding->salvage->floor)
		doubt->from = min64(doubt->from, rebuilding->salvage->floor);
}

static void begin_doubt(struct rebuilding *rebuilding, struct doubt *doubt, enum doubt_scope scope)
{
	if (!doubt->from || scope == DOUBT_ANY)
		doubt->scope = scope;
	if (!doubt->from)
		doubt->from = max64(rebuilding->tid, 1);
	allow_for_floor(rebuilding, doubt);
}

static int end_doubt(struct rebuilding *rebuilding, struct doubt *doubt, uint64_t tid)
{
	int rc = 0;

	doubt->to = max64(doubt->from, tid);
	if (doubt->from)
		rc = doubts_add(rebuilding->salvage, *doubt);
	doubt->from = 0;
	return rc;
}

/* Mends the table where it can, and gives the record as the index should have it. */
static int restore(struct rebuilding *rebuilding, enum source source, struct record *record)
{
	struct salvage *salvage = rebuilding->salvage;
	struct volume *vol = &salvage->engine->vol;
	bool small = record_is_indexed(record) && record->type != RECORD_EXTENT;
	int rc = small ? payload_verify(vol, record) : 0;

	if (rc == -ENOMEM)
		return rc;
	if (source == FOUND_IN_TABLE && (!rc || (record->flags & RECORD_LOST)))
		return 0;
	record->flags |= rc ? RECORD_LOST : 0;
	if (source == FOUND_IN_COMMIT) {
		rebuilding->restored++;
		if (record_is_indexed(record) && !record_is_master(record) &&
		    !map_add(&salvage->unstamped, record->object))
			return -ENOMEM;
	}
	return table_put(vol, record);
}

static int index_record(struct rebuilding *rebuilding, enum source source, struct record *record)
{
	struct salvage *salvage = rebuilding->salvage;
	struct position *end = &salvage->trace.tail.end;
	int rc = restore(rebuilding, source, record);

	if (record_is_indexed(record) && record->key != KEY_MOVED_MASTER) {
		end->tid = max64(end->tid, max64(record->create, record->deleted));
		end->next_object = max64(end->next_object, object_counter(record->object) + 1);
		salvage->first_tid = min64(salvage->first_tid, record->create);
		if ((record->flags & RECORD_LOST) && record_is_of_tree(record))
			salvage->first_lost = min64(salvage->first_lost, record->create);
	}
	return rc ? rc : replay_record(&rebuilding->replay, record);
}

static int take_record(struct rebuilding *rebuilding, struct walk *walk, uint32_t index)
{
	struct salvage *salvage = rebuilding->salvage;
	struct record record;
	enum source source = walk_record(walk, index, &record);
	int rc = 0;

	if (source == FOUND_NOWHERE) {
		begin_doubt(rebuilding, &rebuilding->records,
		            lies_before(&salvage->indexed, walk->segment.serial, index)
		                    ? DOUBT_BLIND
		                    : DOUBT_ANY);
		return 0;
	}
	/* A record that a repair backdated says nothing about when its neighbours were made. */
	if (record.create >= rebuilding->tid && (!salvage->floor || record.type == RECORD_COMMIT)) {
		rebuilding->tid = record.create;
		rc = end_doubt(rebuilding, &rebuilding->records, record.create);
		if (!rc && (record.type == RECORD_COMMIT || walk->has_commit))
			rc = end_doubt(rebuilding, &rebuilding->deletions, record.create);
	}
	rebuilding->stamps_needed |=
		source == FOUND_IN_COMMIT && record.serial < salvage->engine->vol.hint.intact;
	return rc ? rc : index_record(rebuilding, source, &record);
}

static int flush_stamps(struct engine *engine)
{
	stamp_list *stamps = &engine->index.stamps;
	int rc;

	if (stamps->count < STAMPS_MAX)
		return 0;
	stamps_sort(stamps);
	rc = stamps_write(&engine->vol, stamps);
	stamps->count = 0;
	return rc;
}

/* Packed records are in order of object, so the neighbours of a lost one tell whose it was. */
static int doubt_packed(struct rebuilding *rebuilding, struct walk *walk, uint32_t *index)
{
	struct salvage *salvage = rebuilding->salvage;
	struct doubt doubt = {.from = 1, .to = salvage->trace.vouched, .last_object = UINT64_MAX};
	struct record record;

	if (*index > walk->first && walk_record(walk, *index - 1, &record))
		doubt.first_object = record.object;
	while (*index + 1 < walk->end && !walk_record(walk, *index + 1, &record))
		++*index;
	if (*index + 1 < walk->end && record_is_indexed(&record))
		doubt.last_object = record.object;
	if (doubt.first_object > doubt.last_object) {
		doubt.first_object = 0;
		doubt.last_object = UINT64_MAX;
	}
	doubt.scope = salvage->indexed.serial ? DOUBT_BLIND : DOUBT_ANY;
	return doubts_add(salvage, doubt);
}

static int take_packed(struct rebuilding *rebuilding, struct walk *walk)
{
	struct salvage *salvage = rebuilding->salvage;
	int rc = salvage_progress(salvage, "rebuilding the index", walk);

	if (!rc && !walk->has_commit)
		rc = vec_push(&salvage->bare,
		              ((struct bare_range){walk->segment.serial, walk->first, walk->end}));
	for (uint32_t i = walk->first; !rc && i < walk->end; i++) {
		struct record record;
		enum source source = walk_record(walk, i, &record);

		rebuilding->stamps_needed |= source == FOUND_IN_COMMIT;
		rc = source ? index_record(rebuilding, source, &record)
		            : doubt_packed(rebuilding, walk, &i);
	}
	return rc ? rc : flush_stamps(salvage->engine);
}

static int take_logged(struct rebuilding *rebuilding, struct walk *walk)
{
	struct salvage *salvage = rebuilding->salvage;
	uint64_t serial = walk->segment.serial;
	struct record last;
	bool named = walk_record(walk, walk->end - 1, &last) && last.type == RECORD_COMMIT;
	/* Without the link, the commits' numbers can still show that no segment is missing. */
	bool follows =
		serial == rebuilding->expected || (named && last.key == rebuilding->sequence + 1);
	int rc = salvage_progress(salvage, "rebuilding the index", walk);

	rebuilding->sequence = named ? last.key : 0;
	if (walk->first == 1 && !follows && !lies_before(&salvage->indexed, serial, 0) &&
	    rebuilding->expected >= salvage->engine->vol.hint.intact) {
		begin_doubt(rebuilding, &rebuilding->records, DOUBT_ANY);
		begin_doubt(rebuilding, &rebuilding->deletions, DOUBT_ANY);
	}
	if (walk->has_commit) {
		salvage->floor = walk->commit.floor;
		allow_for_floor(rebuilding, &rebuilding->records);
		allow_for_floor(rebuilding, &rebuilding->deletions);
	}
	rebuilding->expected = walk->has_commit ? walk->commit.link.serial : 0;
	if (!rc && !walk->has_commit) {
		begin_doubt(rebuilding, &rebuilding->deletions,
		            lies_before(&salvage->settled, serial, walk->end - 1) ? DOUBT_UNSTAMPED
		                                                                  : DOUBT_ANY);
		rc = vec_push(&salvage->bare,
		              ((struct bare_range){serial, walk->first, walk->end}));
	}
	for (uint32_t i = walk->first; !rc && i < walk->end; i++)
		rc = take_record(rebuilding, walk, i);
	return rc ? rc : flush_stamps(salvage->engine);
}

static int take_records(void *context, struct walk *walk)
{
	return walk->segment.kind == SEGMENT_PACKED ? take_packed(context, walk)
	                                            : take_logged(context, walk);
}

/* The newest comes first, and counts even before the others have been deleted. */
static int find_undone(struct rebuilding *rebuilding)
{
	struct entry entry;
	struct scan scan;
	int rc;

	scan_keys(&scan, &rebuilding->replay.index->trees[TREE_LIVE],
	          (struct key){OBJECT_LOCAL, LOCAL_UNDONE_TID, 0},
	          (struct key){OBJECT_LOCAL, LOCAL_UNDONE_TID, UINT64_MAX});
	rc = scan_entry(&scan, &entry);
	if (rc > 0)
		rebuilding->undone = entry.record;
	return rc < 0 ? rc : 0;
}

/*
 * Until an undone compound has been repacked away, the commits that are left may have a deletion
 * without its revival, or a revival without a later deletion. The stamps are right.
 */
static bool may_mislead(const struct rebuilding *rebuilding, const struct deletion *deletion)
{
	const struct record *undone = &rebuilding->undone;
	uint64_t deleted = deletion->deleted;

	if (!undone->span || !object_is_of_tree(deletion->object) || deleted == deletion->create ||
	    (deleted && deleted <= undone->span))
		return false;
	return (deleted && deleted < undone->create) ||
	       !map_find(&rebuilding->salvage->unstamped, deletion->object);
}

/* A pass of its own, since a record may lie later in the log than its deletion. */
static int take_deletions(void *context, struct walk *walk)
{
	struct rebuilding *rebuilding = context;
	struct salvage *salvage = rebuilding->salvage;
	bool stamped = walk->segment.kind == SEGMENT_PACKED ||
	               walk->segment.serial < salvage->settled.serial;
	int rc = salvage_progress(salvage, "applying deletions", walk);

	for (uint32_t i = 0; !rc && walk->has_commit && i < walk->commit.deletion_count; i++) {
		struct deletion deletion = commit_deletion(&walk->commit, i);

		if (!stamped || !may_mislead(rebuilding, &deletion))
			rc = replay_deletion(&rebuilding->replay, &deletion);
	}
	return rc;
}

/* The create TID of the first record that took this one's place; TID_LIMIT if none did. */
static int find_successor(struct index *index, const struct record *record, uint64_t *tid)
{
	int rc = 0;

	*tid = TID_LIMIT;
	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct entry entry;
		struct scan scan;

		scan_keys(&scan, &index->trees[t], (struct key){record->object, record->key, 0},
		          (struct key){record->object, record->key, ~(record->create + 1)});
		while ((rc = scan_entry(&scan, &entry)) > 0)
			if (entry.record.flags & RECORD_BURIES)
				*tid = min64(*tid, entry.record.create);
	}
	return rc;
}

static int infer(struct rebuilding *rebuilding, const struct deletion *deletion)
{
	struct map_cell *cell = map_add(&rebuilding->salvage->buried, deletion->object);

	if (!cell)
		return -ENOMEM;
	cell->number = cell->number ? min64(cell->number, deletion->create) : deletion->create;
	return replay_deletion(&rebuilding->replay, deletion);
}

/* Infers the lost deletions that a newer record implies. */
static int bury(struct rebuilding *rebuilding)
{
	struct index *index = rebuilding->replay.index;
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &index->trees[TREE_LIVE], 0, UINT64_MAX);
	while ((rc = scan_entry(&scan, &entry)) > 0) {
		const struct record *record = &entry.record;
		struct deletion deletion = {record->object, record->key, record->create, 0};

		rc = find_successor(index, record, &deletion.deleted);
		if (!rc && deletion.deleted < TID_LIMIT)
			rc = infer(rebuilding, &deletion);
		if (rc)
			break;
	}
	return rc;
}

/* Any later TID shows that a rollback ended. Doing it again would undo all that followed. */
static int bury_rollback(struct rebuilding *rebuilding)
{
	struct deletion deletion = {.object = OBJECT_LOCAL, .key = LOCAL_ROLLBACK};
	struct entry entry;
	struct scan scan;
	int rc;

	scan_keys(&scan, &rebuilding->replay.index->trees[TREE_LIVE],
	          (struct key){OBJECT_LOCAL, LOCAL_ROLLBACK, 0},
	          (struct key){OBJECT_LOCAL, LOCAL_ROLLBACK, UINT64_MAX});
	while ((rc = scan_entry(&scan, &entry)) > 0) {
		deletion.create = entry.record.create;
		deletion.deleted = deletion.create + 1;
		rc = deletion.create < rebuilding->salvage->trace.tail.end.tid
		             ? replay_deletion(&rebuilding->replay, &deletion)
		             : 0;
		if (rc)
			break;
	}
	return rc;
}

/* Headers and stamps may tell of transactions after the last that the log still has. */
static int doubt_the_end(struct rebuilding *rebuilding)
{
	struct salvage *salvage = rebuilding->salvage;
	struct position *end = &salvage->trace.tail.end;
	int rc;

	end->tid = max64(end->tid, max64(salvage->survey.committed_tid, salvage->indexed.tid));
	if (end->tid > max64(rebuilding->tid, salvage->indexed.tid)) {
		begin_doubt(rebuilding, &rebuilding->records, DOUBT_ANY);
		begin_doubt(rebuilding, &rebuilding->deletions, DOUBT_ANY);
	}
	rc = end_doubt(rebuilding, &rebuilding->records, end->tid);
	/* The commit that deleted a record may have been repacked away, leaving only the stamp. */
	if (!rc && rebuilding->stamps_needed && salvage->unstamped.count &&
	    salvage->engine->vol.hint.intact)
		rc = doubts_add(salvage, (struct doubt){.from = 1,
		                                        .to = end->tid,
		                                        .scope = DOUBT_UNSTAMPED,
		                                        .only_deletions = true});
	return rc ? rc : end_doubt(rebuilding, &rebuilding->deletions, end->tid);
}

int rebuild_index(struct salvage *salvage)
{
	struct engine *engine = salvage->engine;
	struct rebuilding rebuilding = {
		.salvage = salvage,
		.replay = {.index = &engine->index, .writable = true, .from_scratch = true},
		.expected = 1,
		.stamps_needed = salvage->unstamped.count > 0,
		.deletions = {.only_deletions = true},
	};
	int rc = index_clear(&engine->index);

	salvage->first_tid = salvage->first_lost = TID_LIMIT;
	if (!rc)
		rc = trace_batches(&salvage->trace, &engine->vol, take_records, &rebuilding);
	if (!rc)
		rc = doubt_the_end(&rebuilding);
	if (!rc)
		rc = find_undone(&rebuilding);
	if (!rc)
		rc = trace_batches(&salvage->trace, &engine->vol, take_deletions, &rebuilding);
	if (!rc)
		rc = bury_rollback(&rebuilding);
	if (!rc && salvage->doubts.count)
		rc = bury(&rebuilding);
	replay_end(&rebuilding.replay);
	if (!rc && rebuilding.restored)
		checker_found(salvage->checker, 0, "records restored from their commits: %" PRIu64,
		              rebuilding.restored);
	return rc;
}
