#include "segfs/log/commit.h"

#include "segfs/segment/checksum.h"

#define SUMMED_FROM offsetof(struct disk_commit, first_record)

static struct disk_body *bodies(const struct commit *commit)
{
	return (struct disk_body *)(commit->bytes + sizeof(struct disk_commit));
}

static struct disk_deletion *logged(const struct commit *commit)
{
	return (struct disk_deletion *)(bodies(commit) + commit->record_count);
}

static uint32_t length_of(const struct commit *commit)
{
	return (uint32_t)commit_length(commit->record_count, commit->deletion_count);
}

static uint64_t sum_of(const struct commit *commit, uint64_t salt)
{
	return checksum(commit->bytes + SUMMED_FROM, length_of(commit) - SUMMED_FROM,
	                salt + commit->offset);
}

int commit_encode(struct commit *commit, uint64_t salt, const struct record *records,
                  const struct deletion *deletions)
{
	struct disk_commit *disk = calloc(1, length_of(commit));

	if (!disk)
		return -ENOMEM;
	commit->bytes = (uint8_t *)disk;
	*disk = (struct disk_commit){
		.first_record = put32(commit->first_record),
		.record_count = put32(commit->record_count),
		.deletion_count = put32(commit->deletion_count),
		.data_start = put32(commit->data_start),
		.sequence = put64(commit->sequence),
		.previous_sum = put64(commit->previous_sum),
		.durable = put64(commit->durable),
		.tid = put64(commit->tid),
		.wall_time = put64(commit->wall_time),
		.next_serial = put64(commit->next.serial),
		.next_bisection = put64(commit->next.bisection),
		.next_object = put64(commit->next_object),
		.link_serial = put64(commit->link.serial),
		.link_slot = put32(commit->link.slot),
		.link_id = put32(commit->link.id),
		.link_piece = put32(commit->link.piece),
		.floor = put64(commit->floor),
	};
	memcpy(disk->magic, COMMIT_MAGIC, sizeof(disk->magic));
	for (uint32_t i = 0; i < commit->record_count; i++)
		record_encode_body(&records[i], &bodies(commit)[i]);
	for (uint32_t i = 0; i < commit->deletion_count; i++)
		logged(commit)[i] = (struct disk_deletion){
			put64(deletions[i].object), put64(deletions[i].key),
			put64(deletions[i].create), put64(deletions[i].deleted)};
	commit->sum = sum_of(commit, salt);
	disk->sum = put64(commit->sum);
	return 0;
}

void commit_as_record(const struct commit *commit, struct record *record)
{
	*record = (struct record){
		.key = commit->sequence,
		.create = commit->tid,
		.span = commit->durable,
		.serial = commit->serial,
		.index = commit->first_record + commit->record_count,
		.data_offset = commit->offset,
		.data_length = length_of(commit),
		.data_sum = (uint32_t)commit->sum,
		.type = RECORD_COMMIT,
	};
}

struct position commit_end(const struct commit *commit)
{
	return (struct position){
		.serial = commit->serial,
		.append = commit->offset + length_of(commit),
		.records = commit->first_record + commit->record_count + 1,
		.sequence = commit->sequence,
		.sum = commit->sum,
		.tid = commit->tid,
		.next_object = commit->next_object,
	};
}

static void decode(const struct disk_commit *disk, struct commit *commit)
{
	commit->data_start = get32(disk->data_start);
	commit->first_record = get32(disk->first_record);
	commit->record_count = get32(disk->record_count);
	commit->deletion_count = get32(disk->deletion_count);
	commit->sequence = get64(disk->sequence);
	commit->sum = get64(disk->sum);
	commit->previous_sum = get64(disk->previous_sum);
	commit->durable = get64(disk->durable);
	commit->floor = get64(disk->floor);
	commit->tid = get64(disk->tid);
	commit->wall_time = get64(disk->wall_time);
	commit->next_object = get64(disk->next_object);
	commit->next.serial = get64(disk->next_serial);
	commit->next.bisection = get64(disk->next_bisection);
	commit->link = (struct segment){
		.serial = get64(disk->link_serial),
		.slot = get32(disk->link_slot),
		.id = get32(disk->link_id),
		.piece = get32(disk->link_piece),
		.append = DATA_START,
		.records = 1,
		.kind = SEGMENT_LOG,
	};
}

static bool header_makes_sense(const struct commit *commit, uint64_t segment_size)
{
	uint64_t length = commit_length(commit->record_count, commit->deletion_count);
	uint64_t records = (uint64_t)commit->first_record + commit->record_count + 1;

	return length <= COMMIT_MAX && commit->first_record && commit->tid < TID_LIMIT &&
	       commit->data_start >= DATA_START && commit->data_start <= commit->offset &&
	       commit->offset + length + records * RECORD_SIZE <= segment_size &&
	       (!commit->link.serial || commit->link.serial > commit->serial);
}

static bool contents_make_sense(const struct commit *commit)
{
	struct record record;

	for (uint32_t i = 0; i < commit->record_count; i++)
		if (!record_decode_body(&bodies(commit)[i], &record) ||
		    (record.create > commit->tid && !record_is_master(&record)) ||
		    (uint64_t)record.data_offset + record.data_length > commit->offset)
			return false;
	for (uint32_t i = 0; i < commit->deletion_count; i++) {
		struct deletion deletion = commit_deletion(commit, i);

		if ((deletion.deleted && deletion.deleted < deletion.create) ||
		    deletion.deleted > commit->tid)
			return false;
	}
	return true;
}

int commit_read(struct volume *vol, uint64_t serial, uint32_t offset, struct commit *commit)
{
	struct disk_commit disk;
	int rc = volume_read(vol, serial, &disk, sizeof(disk), offset);

	*commit = (struct commit){.serial = serial, .offset = offset};
	if (rc)
		return rc;
	decode(&disk, commit);
	if (memcmp(disk.magic, COMMIT_MAGIC, sizeof(disk.magic)) != 0 ||
	    !header_makes_sense(commit, vol->identity.segment_size))
		return -EBADMSG;
	commit->bytes = malloc(length_of(commit));
	if (!commit->bytes)
		return -ENOMEM;
	memcpy(commit->bytes, &disk, sizeof(disk));
	if (length_of(commit) > sizeof(disk))
		rc = volume_read(vol, serial, bodies(commit), length_of(commit) - sizeof(disk),
		                 offset + sizeof(disk));
	if (!rc && !(checksum_matches(sum_of(commit, checksum_salt(vol->identity.uuid, serial)),
	                              commit->sum) &&
	             contents_make_sense(commit)))
		rc = -EBADMSG;
	if (rc)
		commit_free(commit);
	return rc;
}

void commit_free(struct commit *commit)
{
	free(commit->bytes);
	commit->bytes = NULL;
}

void commit_record(const struct commit *commit, uint32_t i, struct record *record)
{
	*record = (struct record){.serial = commit->serial, .index = commit->first_record + i};
	record_decode_body(&bodies(commit)[i], record);
}

struct deletion commit_deletion(const struct commit *commit, uint32_t i)
{
	const struct disk_deletion *disk = &logged(commit)[i];

	return (struct deletion){get64(disk->object), get64(disk->key), get64(disk->create),
	                         get64(disk->deleted)};
}

void commit_note(struct volume *vol, const struct commit *commit)
{
	struct position end = commit_end(commit);
	struct cursors next = commit->next;

	next.slot = commit->link.serial ? commit->link.slot : volume_cursors(vol).slot;
	volume_advance(vol, next);
	volume_extend(vol, commit->serial, end.append, end.records, commit->link.serial != 0);
}
