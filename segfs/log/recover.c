#include "segfs/log/recover.h"

#include "segfs/log/validate.h"
#include "segfs/segment/checksum.h"
#include "segfs/segment/probe.h"
#include "segfs/segment/table.h"

/* How many free slots to search for a segment that the log has lost its link to. */
#define STRAY_SEARCH 256
/* If nothing suggests a loss, how many to search beyond the checkpoint's place in the ring. */
#define STRAY_GLANCE 8
#define STRAY_RECORDS 64
#define ERASE_RECORDS 4096U

/* What was seen beyond the end, and shows that the log had been durable further on. */
struct evidence {
	uint64_t sequence, serial, tid;
};

/* Takes the commit if it is the next. Returns 1 if so. */
static int follow(struct volume *vol, const struct record *record, struct tail *tail)
{
	struct tail_commit found = {tail->end, record->data_offset};
	struct position *end = &tail->end;
	struct commit commit;
	int rc = commit_read(vol, end->serial, record->data_offset, &commit);

	if (rc)
		return rc == -EBADMSG ? 0 : rc;
	commit_free(&commit);
	if (commit.sequence != end->sequence + 1 || commit.previous_sum != end->sum ||
	    commit.data_start != end->append || commit.first_record != end->records ||
	    commit.first_record + commit.record_count != record->index || commit.tid < end->tid ||
	    (uint32_t)commit.sum != record->data_sum)
		return 0;
	if (vec_push(&tail->commits, found))
		return -ENOMEM;
	*end = commit_end(&commit);
	if (!commit.link.serial)
		return 1;
	end->serial = commit.link.serial;
	end->append = commit.link.append;
	end->records = commit.link.records;
	rc = volume_adopt(vol, &commit.link);
	return rc ? rc : 1;
}

/* Follows commits until the log leaves the segment or no more records can exist. */
static int read_segment(struct volume *vol, struct tail *tail, struct evidence *seen)
{
	uint64_t serial = tail->end.serial;
	struct record record;
	struct table table;
	int rc = table_open(&table, vol, serial);

	tail->junk_end = tail->end.records;
	for (uint32_t i = tail->end.records;
	     rc >= 0 && tail->end.serial == serial && i < table.limit &&
	     i < tail->junk_end + UNFLUSHED_RECORDS_MAX;
	     i++) {
		table_stop_at(&table, tail->end.append);
		if (!table_get(&table, i, &record))
			continue;
		tail->junk_end = i + 1;
		if (record.type == RECORD_COMMIT) {
			seen->sequence = max64(seen->sequence, record.span);
			rc = follow(vol, &record, tail);
		}
	}
	if (rc >= 0)
		rc = table.unreadable && tail->end.serial == serial ? -EIO : 0;
	table_close(&table);
	return rc;
}

/* Drops the commits from the i-th on. They all lie in one segment, or the log is damaged. */
static void reject(struct volume *vol, struct tail *tail, size_t i, uint32_t junk_end)
{
	struct position before = tail->commits.at[i].before;

	if (tail->end.serial != before.serial) {
		volume_remove(vol, tail->end.serial);
		tail->junk_end = junk_end;
	}
	tail->end = before;
	tail->commits.count = i;
}

static int validate(struct volume *vol, struct tail *tail, size_t from, uint64_t durable)
{
	size_t bad = tail->commits.count;
	uint32_t junk_end = 0;
	int rc = 0;

	for (size_t i = from; !rc && i < tail->commits.count; i++) {
		const struct tail_commit *found = &tail->commits.at[i];
		struct commit commit;

		rc = commit_read(vol, found->before.serial, found->offset, &commit);
		if (rc)
			break;
		junk_end = commit_end(&commit).records;
		if (i < bad && commit.sequence > durable)
			rc = commit_check_data(vol, &commit);
		if (rc == -EBADMSG) {
			bad = i;
			rc = 0;
		}
		if (!rc && i < bad)
			commit_note(vol, &commit);
		commit_free(&commit);
	}
	if (!rc && bad < tail->commits.count)
		reject(vol, tail, bad, junk_end);
	return rc;
}

static int read_on(struct volume *vol, struct tail *tail, struct evidence *seen)
{
	size_t known = tail->commits.count;
	uint64_t serial;
	int rc = 0;

	do {
		serial = tail->end.serial;
		if (volume_is_away(vol, serial))
			break;
		seen->tid = max64(seen->tid, volume_vouched(vol, serial));
		rc = read_segment(vol, tail, seen);
	} while (!rc && tail->end.serial != serial);
	return rc ? rc : validate(vol, tail, known, seen->sequence);
}

/* 1 if the slot holds a log segment after `serial`, with more than its label in it. */
static int is_stray(struct volume *vol, uint32_t slot, uint64_t serial)
{
	uint64_t size = vol->identity.segment_size;
	struct disk_record table[STRAY_RECORDS];
	struct record record;
	struct header header;

	if (probe_slot(vol->dev, &vol->identity, slot, &header) <= 0 ||
	    header.kind != SEGMENT_LOG || header.serial <= serial ||
	    vol->dev->read(vol->dev, table, sizeof(table),
	                   (slot + UINT64_C(1)) * size - sizeof(table)))
		return 0;
	for (record.index = 1; record.index < STRAY_RECORDS; record.index++)
		if (record_decode(&table[STRAY_RECORDS - 1 - record.index],
		                  checksum_salt(vol->identity.uuid, header.serial), &record))
			return 1;
	return 0;
}

/* If the commit that links two segments is lost, only the second shows that the log went on. */
static void look_for_strays(struct volume *vol, const struct tail *tail, bool quiet,
                            struct evidence *seen)
{
	uint32_t slots = vol->identity.slots, slot, left = STRAY_SEARCH;
	uint32_t cursor = volume_cursors(vol).slot;

	if (volume_locate(vol, tail->end.serial, &slot) || slot_is_away(vol, slot))
		return;
	for (uint32_t i = 1; i < slots && left; i++) {
		struct segment tenant;

		slot = roster_ring_from(&vol->identity.roster, slot + 1);
		/* The ring passes over the last slots of one device among several. */
		if (quiet && slot == cursor && vol->identity.devices == 1)
			left = (uint32_t)min64(left, STRAY_GLANCE);
		if (volume_get_at(vol, slot, &tenant) && !tenant.retired)
			continue;
		left--;
		if (is_stray(vol, slot, tail->end.serial)) {
			seen->serial = tail->end.serial + 1;
			return;
		}
	}
}

static bool accounts_for(const struct tail *tail, const struct evidence *seen)
{
	return tail->end.sequence >= seen->sequence && tail->end.serial >= seen->serial &&
	       tail->end.tid >= seen->tid;
}

int tail_find(struct volume *vol, const struct position *start, bool live, struct tail *tail)
{
	struct evidence seen = {0}, later;
	int rc;

	*tail = (struct tail){.end = *start};
	rc = read_on(vol, tail, &seen);
	/* A clean unmount looks the same as the loss of all that followed in the segment. */
	if (!rc)
		look_for_strays(vol, tail, !tail->commits.count && tail->junk_end == start->records,
		                &seen);
	/* What looked like a gap may only have been a writer overtaking us. */
	later = seen;
	if (!rc && live && (!accounts_for(tail, &seen) || tail->junk_end > tail->end.records))
		rc = read_on(vol, tail, &later);
	if (!rc && !accounts_for(tail, &seen))
		rc = -EUCLEAN;
	return rc == -EBADMSG ? -EUCLEAN : rc;
}

void tail_free(struct tail *tail)
{
	vec_free(&tail->commits);
}

int tail_seal(struct volume *vol, const struct tail *tail)
{
	void *zeros = calloc(ERASE_RECORDS, RECORD_SIZE);
	int rc = zeros ? 0 : -ENOMEM;

	/* A commit may have named the segment before its header was flushed. */
	if (!rc && tail->end.records == 1)
		rc = volume_restore(vol, tail->end.serial);
	for (uint32_t i = tail->end.records, count; !rc && i < tail->junk_end; i += count) {
		count = (uint32_t)min64(ERASE_RECORDS, tail->junk_end - i);
		rc = volume_write(vol, tail->end.serial, zeros, (size_t)count * RECORD_SIZE,
		                  record_offset(vol->identity.segment_size, i + count - 1));
	}
	free(zeros);
	return rc ? rc : volume_flush(vol);
}
