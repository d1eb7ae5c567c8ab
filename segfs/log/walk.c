#include "segfs/log/walk.h"

#define SEARCH_BLOCK (64 * KIB)

int walk_open(struct walk *walk, struct volume *vol, const struct segment *segment, bool exact)
{
	*walk = (struct walk){.end = 1, .append = DATA_START, .segment = *segment, .exact = exact};
	return table_open(&walk->table, vol, segment->serial);
}

void walk_close(struct walk *walk)
{
	commit_free(&walk->commit);
	table_close(&walk->table);
}

/* No record of the segment has this index or a higher one. */
static uint32_t bound(const struct walk *walk)
{
	uint64_t known = max64(walk->segment.records, max64(walk->seen, walk->first));

	return (uint32_t)min64(walk->table.limit,
	                       walk->exact ? walk->segment.records : known + UNFLUSHED_RECORDS_MAX);
}

static bool find_candidate(struct walk *walk)
{
	struct record record;

	walk->scanned = (uint32_t)max64(walk->scanned, walk->first);
	while (walk->candidate.index < walk->first && walk->scanned < bound(walk)) {
		if (!table_get(&walk->table, walk->scanned++, &record))
			continue;
		walk->seen = walk->scanned;
		if (record.type == RECORD_COMMIT)
			walk->candidate = record;
	}
	return walk->candidate.index >= walk->first;
}

/* 1 if a commit starts at `offset` that could come next, and ends before record `limit`. */
static int try_commit(struct walk *walk, uint32_t offset, uint32_t limit, struct commit *commit)
{
	int rc = commit_read(walk->table.vol, walk->segment.serial, offset, commit);

	if (rc)
		return rc == -ENOMEM ? rc : 0;
	if (commit->first_record >= walk->first && commit->data_start >= walk->append &&
	    commit_end(commit).records <= limit)
		return 1;
	commit_free(commit);
	return 0;
}

static int search(struct walk *walk, uint64_t to, uint32_t limit, struct commit *commit)
{
	uint8_t *block = malloc(SEARCH_BLOCK);
	int rc = block ? 0 : -ENOMEM;

	to = round_down(min64(to, record_offset(walk->table.vol->identity.segment_size, 0)),
	                DATA_ALIGN);
	for (uint64_t at = round_up(walk->append, DATA_ALIGN); !rc && at < to; at += SEARCH_BLOCK) {
		size_t len = min64(SEARCH_BLOCK, to - at);

		if (volume_read(walk->table.vol, walk->segment.serial, block, len, at))
			continue;
		for (size_t i = 0; !rc && i < len; i += DATA_ALIGN)
			if (block[i] == COMMIT_MAGIC[0] &&
			    !memcmp(block + i, COMMIT_MAGIC, strlen(COMMIT_MAGIC)))
				rc = try_commit(walk, (uint32_t)(at + i), limit, commit);
	}
	free(block);
	return rc;
}

static bool has_record_in_table(struct walk *walk, const struct commit *commit)
{
	for (uint32_t i = 0; i < commit->record_count; i++) {
		struct record stored, copy;

		commit_record(commit, i, &copy);
		if (table_get(&walk->table, copy.index, &stored) &&
		    record_same_body(&stored, &copy))
			return true;
	}
	return false;
}

/* The segment's known size ends with a batch, so each batch lies on one side of that. */
static bool is_expected(const struct walk *walk, const struct commit *commit, uint64_t previous_sum)
{
	const struct position end = commit_end(commit);

	if (commit->first_record < walk->segment.records)
		return end.records <= walk->segment.records && end.append <= walk->segment.append;
	return commit->first_record == walk->first && commit->previous_sum == previous_sum;
}

/* A commit that recovery rejected, or that was never listed, may still lie beyond the end. */
static int search_to_the_end(struct walk *walk, uint64_t previous_sum, struct commit *commit)
{
	int rc = search(walk, walk->exact ? walk->segment.append : UINT64_MAX, bound(walk), commit);

	if (rc <= 0 || is_expected(walk, commit, previous_sum) || has_record_in_table(walk, commit))
		return rc;
	commit_free(commit);
	return 0;
}

/* Gives the first commit that can be read, up to the one that the candidate names. */
static int read_candidate(struct walk *walk, struct commit *commit)
{
	const struct record *candidate = &walk->candidate;
	struct commit earlier;
	int found, rc = try_commit(walk, candidate->data_offset, candidate->index + 1, commit);

	if (rc < 0 || (rc && commit->first_record == walk->first))
		return rc;
	found = search(walk, candidate->data_offset, candidate->index, &earlier);
	if (!found)
		return rc;
	commit_free(commit);
	if (found > 0)
		*commit = earlier;
	return found;
}

int walk_next(struct walk *walk)
{
	struct commit *commit = &walk->commit;
	uint64_t previous_sum = walk->has_commit ? commit->sum : 0, append = walk->segment.append;
	bool linked = walk->has_commit && commit->link.serial, named;
	int rc;

	commit_free(commit);
	walk->first = walk->end;
	if (linked || walk->first >= bound(walk))
		return 0;
	named = find_candidate(walk);
	rc = named ? read_candidate(walk, commit) : search_to_the_end(walk, previous_sum, commit);
	if (rc < 0)
		return rc;
	walk->has_commit = rc && commit->first_record == walk->first;
	if (walk->has_commit) {
		walk->end = commit_end(commit).records;
		append = commit_end(commit).append;
	} else if (rc) {
		walk->end = commit->first_record;
		append = commit->data_start;
	} else if (named) {
		walk->end = walk->candidate.index + 1;
		append = (uint64_t)walk->candidate.data_offset + walk->candidate.data_length;
	} else {
		walk->end = (uint32_t)max64(
			walk->first, min64(max64(walk->segment.records, walk->seen), bound(walk)));
	}
	walk->append = (uint32_t)min64(
		max64(walk->append, append),
		record_offset(walk->table.vol->identity.segment_size, walk->end - 1));
	return walk->end > walk->first;
}

enum source walk_record(struct walk *walk, uint32_t index, struct record *record)
{
	bool in_table = table_get(&walk->table, index, record);
	struct record copy;

	if (!walk->has_commit)
		return in_table ? FOUND_IN_TABLE : FOUND_NOWHERE;
	if (index + 1 == walk->end)
		commit_as_record(&walk->commit, &copy);
	else
		commit_record(&walk->commit, index - walk->first, &copy);
	if (in_table && record_same_body(record, &copy))
		return FOUND_IN_TABLE;
	*record = copy;
	return FOUND_IN_COMMIT;
}
