/* Reads every segment: its headers, both copies of each record, and all data. */
#include <inttypes.h>

#include "segfs/check/checker.h"
#include "segfs/device/locks.h"
#include "segfs/heal/healing.h"
#include "segfs/log/walk.h"

struct verifying {
	struct checker *checker;
	const struct census *census;
	struct volume *vol;
	bool beside_writer;
	size_t stamp; /* the next of those that the log holds and the tables may not yet */
	uint64_t done, total;

	const struct segment *segment;
	struct coverage carried;
	struct tally tally;
	bool damaged;
};

static void fault(struct verifying *verifying, const char *what)
{
	verifying->damaged = true;
	checker_tell(verifying->checker, SEGFS_FINDING_FAULT, 0, SEGFS_NOW,
	             "segment %" PRIu64 ": %s", verifying->segment->serial, what);
}

static bool writer_may_have_run(struct verifying *verifying)
{
	if (!verifying->beside_writer && !verifying->checker->mending)
		verifying->beside_writer = locks_writer_is_present(verifying->vol->dev);
	return verifying->beside_writer;
}

/* A power loss can tear one header slot, lose the label that a round had yet to write, or lose all
 * of a segment that has no records. */
static int verify_header(struct verifying *verifying)
{
	const struct segment *segment = verifying->segment;
	struct checker *checker = verifying->checker;
	enum segfs_finding_kind kind = SEGFS_FINDING_FAULT;
	int intact = volume_inspect(verifying->vol, segment);

	if (intact == SEGMENT_DESCRIPTIONS || intact == -ENOMEM)
		return intact < 0 ? intact : 0;
	if (intact < 0) {
		fault(verifying, "it cannot be found");
		return 0;
	}
	if (checker->mending)
		kind = SEGFS_FINDING_MENDED;
	else if (intact + (segment->moving ? 1 : 0) >= SEGMENT_DESCRIPTIONS - 1 ||
	         (kind_has_records(segment->kind) && segment->records == 1))
		kind = SEGFS_FINDING_NOTE;
	checker_tell(checker, kind, 0, SEGFS_NOW,
	             "segment %" PRIu64 ": %d of the %d copies of its header are damaged",
	             segment->serial, SEGMENT_DESCRIPTIONS - intact, SEGMENT_DESCRIPTIONS);
	return checker->mending ? volume_restore(verifying->vol, segment->serial) : 0;
}

/* Makes the record say what it did at the checker's TID. */
static void bring_up_to_date(struct verifying *verifying, struct record *record)
{
	const struct engine *engine = verifying->checker->engine;
	const stamp_list *stamps = &engine->index.stamps;

	if (record->deleted > engine->log.head.tid && writer_may_have_run(verifying))
		record->deleted = 0;
	for (; verifying->stamp < stamps->count; verifying->stamp++) {
		const struct stamp *stamp = &stamps->at[verifying->stamp];

		if (stamp->serial != record->serial ? stamp->serial > record->serial
		                                    : stamp->index > record->index)
			break;
		if (stamp->serial == record->serial && stamp->index == record->index)
			stamp_apply(stamp, record);
	}
}

static int verify_data(struct verifying *verifying, struct record stored, enum source source,
                       uint64_t at)
{
	struct checker *checker = verifying->checker;
	uint64_t ino = record_is_master(&stored) ? 0 : stored.object;
	int rc = payload_verify(verifying->vol, &stored);

	checker->result->bytes += stored.data_length;
	/* A rollback or a repair has put it in place of data that could not be read. */
	if (!stored.data_length && (stored.flags & RECORD_LOST))
		rc = -EBADMSG;
	if (!rc || rc == -ENOMEM)
		return rc;
	rc = 0;
	if (checker->mending && !checker->donor && stored.type == RECORD_EXTENT &&
	    source == FOUND_IN_TABLE && !(stored.flags & RECORD_LOST)) {
		stored.flags |= RECORD_LOST;
		rc = table_put(verifying->vol, &stored);
		checker_tell(checker, SEGFS_FINDING_MENDED, ino, at,
		             "damaged contents marked as lost");
	}
	if (!(stored.flags & RECORD_LOST))
		checker_tell_bad_data(checker, ino, at,
		                      stored.type == RECORD_EXTENT ? "contents" : "metadata");
	else if (ino)
		checker_tell(checker, SEGFS_FINDING_LOST, ino, at, "some of its %s lost",
		             stored.type == RECORD_EXTENT ? "contents are" : "metadata is");
	return rc;
}

static int verify_record(struct verifying *verifying, struct walk *walk, uint32_t index)
{
	struct checker *checker = verifying->checker;
	struct record stored, record;
	enum source source = walk_record(walk, index, &stored);
	uint64_t at;

	if (source != FOUND_IN_TABLE && writer_may_have_run(verifying)) {
		/* It may have been half stamped. */
		table_forget(&walk->table);
		source = walk_record(walk, index, &stored);
	}
	if (source != FOUND_IN_TABLE && !verifying->damaged)
		fault(verifying, "its record table is damaged");
	if (source == FOUND_NOWHERE)
		checker_tell(checker, SEGFS_FINDING_FAULT, SEGFS_ROOT, SEGFS_NOW,
		             "files below it that cannot be named may be damaged");
	if (source == FOUND_NOWHERE)
		return 0;
	if (stored.type == RECORD_COMMIT && !walk->has_commit && !(stored.flags & RECORD_LOST))
		fault(verifying, "a commit is damaged");
	if (!record_is_indexed(&stored))
		return 0;
	record = stored;
	bring_up_to_date(verifying, &record);
	if (engine_hides(checker->engine, &checker->engine->gaps, &record))
		return 0;
	if (!verifying->damaged && !coverage_has(&verifying->carried, object_home(record.object)))
		fault(verifying, "its header leaves out an id that it carries");
	tally_add(&verifying->tally, &record);
	checker->result->records++;
	at = last_kept(checker->engine, &record);
	/* A look at the past goes through both trees, whichever holds the record. */
	if (blind_has(&verifying->census->blind, TREE_LIVE, record.object))
		checker_tell(checker, SEGFS_FINDING_FAULT, record.object, at,
		             "its part of the index is damaged");
	else if (blind_has(&verifying->census->blind, TREE_HISTORY, record.object))
		checker_tell(checker, SEGFS_FINDING_FAULT, record.object,
		             min64(at, checker->engine->log.head.tid),
		             "its past in the index is damaged");
	if (record.type == RECORD_LOSS)
		checker_tell(checker, SEGFS_FINDING_LOST, record.object, at,
		             "records of it may be missing");
	return verify_data(verifying, stored, source, at);
}

static void compare_with_index(struct verifying *verifying)
{
	const struct segment *segment = verifying->segment;
	const struct map_cell *cell = map_find(&verifying->census->tallies, segment->serial);
	const struct tally indexed =
		cell ? *(const struct tally *)cell->pointer : (struct tally){0};
	const struct tally *found = &verifying->tally;

	/* A writer's erasures, and all deletions on a slave, are backdated, so they cannot be told
	 * from older stamps. */
	if (verifying->damaged || verifying->census->blind.count ||
	    ((verifying->checker->engine->has_transients ||
	      verifying->checker->engine->replica.slave) &&
	     writer_may_have_run(verifying)))
		return;
	if (found->records != indexed.records ||
	    (found->forwards != indexed.forwards && !writer_may_have_run(verifying)))
		fault(verifying, "the index disagrees with its records");
	else if (indexed.live_bytes != segment->live_bytes ||
	         indexed.history_bytes != segment->history_bytes ||
	         indexed.master_bytes != segment->master_bytes)
		fault(verifying, "its space is miscounted");
}

static int verify_records(struct verifying *verifying)
{
	struct walk walk;
	int rc = walk_open(&walk, verifying->vol, verifying->segment, true);

	verifying->carried = verifying->segment->kind == SEGMENT_PACKED
	                             ? volume_carried(verifying->vol, verifying->segment)
	                             : coverage_of_all();
	while (!rc && (rc = walk_next(&walk)) > 0) {
		rc = checker_progress(verifying->checker, "verifying",
		                      verifying->done + walk.append, verifying->total);
		for (uint32_t i = walk.first; !rc && i < walk.end; i++)
			rc = verify_record(verifying, &walk, i);
	}
	walk_close(&walk);
	if (!rc)
		compare_with_index(verifying);
	verifying->done += verifying->segment->append;
	return rc;
}

int verify_segments(struct checker *checker, const struct census *census)
{
	struct verifying verifying = {
		.checker = checker, .census = census, .vol = &checker->engine->vol};
	segment_list list = {0};
	int rc = volume_list(verifying.vol, false, &list);

	writer_may_have_run(&verifying);
	stamps_sort(&checker->engine->index.stamps);
	for (size_t i = 0; i < list.count; i++)
		verifying.total += kind_has_records(list.at[i].kind) && !list.at[i].retired
		                           ? list.at[i].append
		                           : 0;
	for (size_t i = 0; !rc && i < list.count; i++) {
		if (list.at[i].retired)
			continue;
		verifying.segment = &list.at[i];
		verifying.tally = (struct tally){0};
		verifying.damaged = false;
		checker->result->segments++;
		rc = verify_header(&verifying);
		if (!rc && kind_has_records(list.at[i].kind))
			rc = verify_records(&verifying);
	}
	vec_free(&list);
	return rc || !checker->mending ? rc : volume_flush(verifying.vol);
}
