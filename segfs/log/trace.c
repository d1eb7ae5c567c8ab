#include "segfs/log/trace.h"

#include "segfs/log/validate.h"

/* A segment that no probe found is taken to be where it was, if nothing else is there. */
static int add_unseen(struct volume *vol, const struct segment *hinted)
{
	struct segment segment = {
		.serial = hinted->serial,
		.slot = hinted->slot,
		.id = hinted->id,
		.piece = hinted->piece,
		.append = hinted->append,
		.records = hinted->records,
		.kind = hinted->kind,
		.sealed = hinted->sealed,
		.moving = hinted->moving,
		.placed = true,
	};
	struct segment other;
	int rc;

	if (volume_get(vol, segment.serial, &other) ||
	    !roster_has_slot(&vol->identity.roster, segment.slot) ||
	    volume_get_at(vol, segment.slot, &other))
		return 0;
	rc = volume_add(vol, &segment);
	if (rc)
		return rc == -EBADMSG ? 0 : rc;
	return 1;
}

static int fill_inventory(struct volume *vol, const struct survey *survey,
                          const segment_list *known)
{
	struct segment seen;
	int rc = 0;

	if (survey->hints.count) {
		vol->hint.round = survey->hints.at[0].round;
		vol->hint.intact = survey->hints.at[0].intact;
	}
	for (size_t i = 0; rc >= 0 && i < survey->segments.count; i++)
		rc = add_unseen(vol, &survey->segments.at[i]);
	for (size_t i = 0; rc >= 0 && i < known->count; i++) {
		const struct segment *segment = &known->at[i];

		if (!kind_has_records(segment->kind) || segment->retired)
			continue;
		if (!volume_get(vol, segment->serial, &seen))
			rc = add_unseen(vol, segment);
		else if (seen.records < segment->records)
			volume_extend(vol, seen.serial, segment->append, segment->records,
			              segment->sealed);
	}
	return rc < 0 ? rc : 0;
}

struct position survey_settled(const struct survey *survey)
{
	uint64_t serial = survey->hints.count ? survey->hints.at[0].settled : 0;
	const struct segment *found = survey_find(survey, serial);

	return (struct position){.serial = serial, .records = found ? found->records : 0};
}

int trace_follow(struct volume *vol, const struct walk *walk)
{
	/* A segment that has been repacked may still lie where it was. */
	if (!walk->has_commit || walk->commit.link.serial < max64(vol->hint.intact, 1))
		return 0;
	return add_unseen(vol, &walk->commit.link);
}

int trace_walk(const struct trace *trace, struct volume *vol, const struct segment *segment,
               struct walk *walk)
{
	return walk_open(walk, vol, segment,
	                 segment->kind == SEGMENT_PACKED
	                         ? segment->records > 0
	                         : segment->serial == trace->tail.end.serial);
}

void trace_note(struct trace *trace, struct walk *walk)
{
	struct position *end = &trace->tail.end;
	struct record last;

	if (walk->segment.kind != SEGMENT_LOG)
		return;
	if (walk->has_commit)
		end->next_object = max64(end->next_object, walk->commit.next_object);
	if (walk_record(walk, walk->end - 1, &last) && last.type == RECORD_COMMIT) {
		end->sequence = max64(end->sequence, last.key);
		end->tid = max64(end->tid, last.create);
	}
}

/* What a first look at the last segment shows. */
struct outline {
	uint64_t durable; /* the newest sequence number that a commit vouches for */
	uint32_t end;
	bool leads_on; /* to a segment that no probe found, and that has now been added */
};

static int outline(struct volume *vol, const struct segment *segment, struct outline *out)
{
	struct record last;
	struct walk walk;
	int rc = walk_open(&walk, vol, segment, false);

	*out = (struct outline){.end = 1};
	while (rc >= 0 && (rc = walk_next(&walk)) > 0) {
		if (walk_record(&walk, walk.end - 1, &last) && last.type == RECORD_COMMIT)
			out->durable = max64(out->durable, last.span);
		out->end = (uint32_t)max64(walk.end, walk.seen);
		rc = trace_follow(vol, &walk);
		out->leads_on = rc > 0;
	}
	walk_close(&walk);
	return rc;
}

/* 1 if the batch follows the end and reached the device whole. */
static int is_whole(struct volume *vol, struct walk *walk, const struct trace *trace)
{
	const struct position *end = &trace->tail.end;
	struct record last;
	int rc;

	if (!walk->has_commit || walk->first != end->records ||
	    walk_record(walk, walk->end - 1, &last) != FOUND_IN_TABLE ||
	    (end->records > 1 && !trace->ragged && walk->commit.previous_sum != end->sum))
		return 0;
	rc = commit_check_data(vol, &walk->commit);
	return rc == -ENOMEM ? rc : !rc;
}

static void reach(struct trace *trace, uint32_t records, uint32_t append, bool ragged)
{
	trace->tail.end.records = records;
	trace->tail.end.append = append;
	trace->ragged = ragged;
}

/* A commit with no records of its own may repeat a durable TID, and yet be torn. */
static bool was_durable(const struct walk *walk, const struct record *commit, uint64_t durable,
                        const struct trace *trace)
{
	const struct position *end = &trace->tail.end;

	/* One that recovery once rejected can show amid a torn batch, and its number is taken. */
	if (commit->key <= end->sequence)
		return false;
	/* With commit records lost, the batch is several, and the first of them was durable. */
	if (!walk->has_commit && end->records > 1 && end->sequence && end->sequence < durable)
		return true;
	return commit->key <= durable || (commit->create <= trace->vouched &&
	                                  (walk->has_commit || walk->end > walk->first + 1));
}

/*
 * Records that have lost their commit count as far as a header says that they were durable.
 * One that is backdated, as on a slave, says nothing of when it was written.
 */
static void accept_vouched(struct walk *walk, struct trace *trace)
{
	uint64_t append = trace->tail.end.append;
	uint64_t size = walk->table.vol->identity.segment_size;
	struct record record;

	if (walk->first == 1 && !volume_vouched(walk->table.vol, walk->segment.serial))
		return;
	for (uint32_t i = walk->first; i < walk->end; i++) {
		if (!walk_record(walk, i, &record) || !record_is_indexed(&record) ||
		    record_is_master(&record) || record.type == RECORD_LOSS)
			continue;
		append = max64(append, (uint64_t)record.data_offset + record.data_length);
		if (record.create > trace->vouched || append > record_offset(size, i))
			break;
		if (record.create > trace->tail.end.tid)
			reach(trace, i + 1, (uint32_t)round_up(append, DATA_ALIGN), true);
	}
}

/* Moves the end over the batch, if it counts. Returns 1 if so. */
static int accept(struct volume *vol, struct walk *walk, uint64_t durable, struct trace *trace)
{
	struct record last;
	bool named = walk_record(walk, walk->end - 1, &last) && last.type == RECORD_COMMIT;
	int rc = 1;

	/* All before the first commit that is not vouched for had been flushed. */
	if (walk->has_commit && last.key == durable + 1 && walk->first > trace->tail.end.records)
		reach(trace, walk->first, walk->commit.data_start, true);
	if (walk->end > walk->segment.records &&
	    !(named && was_durable(walk, &last, durable, trace)))
		rc = is_whole(vol, walk, trace);
	if (rc > 0) {
		reach(trace, walk->end, walk->append, !walk->has_commit);
		trace->tail.end.sum = walk->has_commit ? walk->commit.sum : 0;
		trace_note(trace, walk);
	} else if (!rc && !walk->has_commit) {
		accept_vouched(walk, trace);
	}
	return rc;
}

/* Sets the end within one segment, and gives the one that it links to, if any. */
static int find_end(struct volume *vol, const struct segment *segment, struct trace *trace,
                    uint64_t *link)
{
	struct outline seen;
	struct walk walk;
	int rc = outline(vol, segment, &seen);

	*link = 0;
	if (rc)
		return rc;
	trace->tail.end.serial = segment->serial;
	trace->tail.junk_end = seen.end;
	reach(trace, 1, DATA_START, false);
	rc = walk_open(&walk, vol, segment, false);
	while (rc >= 0 && (rc = walk_next(&walk)) > 0) {
		rc = accept(vol, &walk, seen.durable, trace);
		if (rc > 0 && walk.has_commit && walk.commit.link.serial) {
			*link = walk.commit.link.serial;
			rc = trace_follow(vol, &walk);
		}
	}
	walk_close(&walk);
	if (trace->tail.end.records < segment->records)
		reach(trace, segment->records, segment->append, true);
	volume_extend(vol, segment->serial, trace->tail.end.append, trace->tail.end.records,
	              *link != 0);
	return rc;
}

/*
 * Segments after it were allocated, but a crash came before any commit named them.
 * Returns 1 if the list has turned out to lack a later one.
 */
static int find_last(struct volume *vol, const segment_list *list, struct segment *last)
{
	for (size_t i = list->count; i--;) {
		struct outline seen;
		int rc;

		if (list->at[i].kind != SEGMENT_LOG)
			continue;
		rc = outline(vol, &list->at[i], &seen);
		if (rc || seen.end > 1) {
			*last = list->at[i];
			return rc ? rc : seen.leads_on;
		}
	}
	return -EUCLEAN;
}

int trace_log(struct volume *vol, const struct survey *survey, const segment_list *known,
              struct trace *trace)
{
	segment_list list = {0};
	struct segment last = {0};
	uint64_t link;
	int rc = fill_inventory(vol, survey, known);

	*trace = (struct trace){.vouched = survey->committed_tid};
	for (bool again = !rc; again; again = rc > 0) {
		rc = volume_list(vol, false, &list);
		if (!rc)
			rc = find_last(vol, &list, &last);
	}
	while (!rc) {
		rc = find_end(vol, &last, trace, &link);
		if (rc || !link)
			break;
		if (!volume_get(vol, link, &last) || last.kind != SEGMENT_LOG) {
			trace->ragged = true;
			break;
		}
	}
	for (size_t i = 0; !rc && i < list.count; i++)
		if (list.at[i].kind == SEGMENT_LOG && list.at[i].serial > trace->tail.end.serial)
			volume_remove(vol, list.at[i].serial);
	vec_free(&list);
	return rc;
}

/* Returns 1 if the segment links to one that was not known. */
static int visit_segment(struct trace *trace, struct volume *vol, const struct segment *segment,
                         int (*visit)(void *context, struct walk *walk), void *context)
{
	bool last = segment->serial == trace->tail.end.serial;
	struct walk walk;
	int added = 0, rc = trace_walk(trace, vol, segment, &walk);

	while (rc >= 0 && added >= 0 && (rc = walk_next(&walk)) > 0) {
		trace_note(trace, &walk);
		added = last ? 0 : trace_follow(vol, &walk);
		rc = visit(context, &walk);
	}
	if (!rc && !last && walk.end > 1)
		volume_extend(vol, segment->serial, walk.append, walk.end, true);
	else if (!rc && !last)
		volume_remove(vol, segment->serial);
	walk_close(&walk);
	return rc ? rc : added;
}

int trace_batches(struct trace *trace, struct volume *vol,
                  int (*visit)(void *context, struct walk *walk), void *context)
{
	segment_list list = {0};
	uint64_t done = 0;
	int rc;

	do {
		rc = volume_list(vol, false, &list);
		for (size_t i = 0; !rc && i < list.count; i++) {
			if (!kind_has_records(list.at[i].kind) || list.at[i].serial <= done)
				continue;
			done = list.at[i].serial;
			rc = visit_segment(trace, vol, &list.at[i], visit, context);
		}
	} while (rc > 0);
	vec_free(&list);
	return rc;
}
