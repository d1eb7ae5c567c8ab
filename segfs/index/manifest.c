#include "segfs/index/manifest.h"

#define MANIFEST_MAGIC "SEGFSCKP"
#define CHUNK_SEGMENTS 1800U

struct disk_manifest {
	char magic[8];
	le64 sequence;
	le64 log_serial;
	le32 log_append, log_records;
	le64 commit_sequence, commit_sum, tid, next_object;
	le64 next_serial, next_bisection;
	le32 next_slot, segment_count;
	le64 inodes, pinned_bytes, stored_bytes;
	struct disk_child roots[TREE_COUNT];
	struct disk_pointer chunk;
	le64 newest_snapshot, swept;
	uint8_t miscounted, pad[7];
	le64 changed;
};

struct disk_segment {
	le64 serial, first_tid, last_tid, live_bytes, history_bytes;
	le32 slot, id, piece, append, records;
	uint8_t kind, sealed, retired, moving;
	le64 master_bytes;
};

struct disk_chunk {
	struct disk_pointer next;
	le32 count;
	struct disk_segment segments[CHUNK_SEGMENTS];
};

_Static_assert(sizeof(struct disk_manifest) == 328, "checkpoint size");
_Static_assert(sizeof(struct disk_segment) == 72, "inventory entry size");
_Static_assert(sizeof(struct disk_chunk) <= STORE_BLOB_MAX, "inventory chunk size");

uint64_t roots_floor(const struct disk_child roots[TREE_COUNT])
{
	uint64_t floor = UINT64_MAX;

	for (int t = 0; t < TREE_COUNT; t++)
		floor = min64(floor, get64(roots[t].oldest));
	return floor;
}

static size_t chunk_length(size_t count)
{
	return offsetof(struct disk_chunk, segments) + count * sizeof(struct disk_segment);
}

static int write_inventory(struct store_writer *writer, const segment_list *segments,
                           struct pointer *last)
{
	struct disk_chunk *chunk = malloc(sizeof(*chunk));
	int rc = chunk ? 0 : -ENOMEM;

	*last = (struct pointer){0};
	for (size_t done = 0, count; !rc && done < segments->count; done += count) {
		count = min64(CHUNK_SEGMENTS, segments->count - done);
		chunk->next = pointer_encode(last);
		chunk->count = put32((uint32_t)count);
		for (size_t i = 0; i < count; i++) {
			const struct segment *segment = &segments->at[done + i];

			chunk->segments[i] = (struct disk_segment){
				.serial = put64(segment->serial),
				.first_tid = put64(segment->first_tid),
				.last_tid = put64(segment->last_tid),
				.live_bytes = put64(segment->live_bytes),
				.history_bytes = put64(segment->history_bytes),
				.slot = put32(segment->slot),
				.id = put32(segment->id),
				.piece = put32(segment->piece),
				.append = put32(segment->append),
				.records = put32(segment->records),
				.kind = segment->kind,
				.sealed = segment->sealed,
				.retired = segment->retired,
				.moving = segment->moving,
				.master_bytes = put64(segment->master_bytes),
			};
		}
		rc = store_append(writer, chunk, chunk_length(count), last);
	}
	free(chunk);
	return rc;
}

uint64_t manifest_size(uint64_t segments)
{
	return sizeof(struct disk_manifest) + segments * sizeof(struct disk_segment) +
	       (segments / CHUNK_SEGMENTS + 1) * (chunk_length(0) + DATA_ALIGN);
}

int manifest_write(struct store_writer *writer, const struct manifest *manifest,
                   const segment_list *segments, struct pointer *where)
{
	const struct position *position = &manifest->position;
	struct disk_manifest disk;
	struct cursors next;
	struct pointer chunk;
	int rc = write_inventory(writer, segments, &chunk);

	if (rc)
		return rc;
	next = volume_cursors(writer->vol);
	disk = (struct disk_manifest){
		.sequence = put64(manifest->sequence),
		.log_serial = put64(position->serial),
		.log_append = put32(position->append),
		.log_records = put32(position->records),
		.commit_sequence = put64(position->sequence),
		.commit_sum = put64(position->sum),
		.tid = put64(position->tid),
		.next_object = put64(position->next_object),
		.next_serial = put64(next.serial),
		.next_bisection = put64(next.bisection),
		.next_slot = put32(next.slot),
		.segment_count = put32((uint32_t)segments->count),
		.inodes = put64(manifest->totals.inodes),
		.pinned_bytes = put64(manifest->totals.pinned_bytes),
		.newest_snapshot = put64(manifest->totals.newest_snapshot),
		.swept = put64(manifest->totals.swept),
		.changed = put64(manifest->totals.changed),
		.miscounted = manifest->totals.miscounted,
		.stored_bytes = put64(manifest->stored_bytes),
		.chunk = pointer_encode(&chunk),
	};
	memcpy(disk.magic, MANIFEST_MAGIC, sizeof(disk.magic));
	memcpy(disk.roots, manifest->roots, sizeof(disk.roots));
	rc = store_append(writer, &disk, sizeof(disk), where);
	return rc ? rc : store_drain(writer);
}

/* The inventory cannot list the segments that were allocated in order to hold it. */
static int read_blob(struct volume *vol, const struct pointer *where, void *blob, size_t room)
{
	const struct segment segment = {
		.serial = where->serial, .slot = where->slot, .records = 1, .kind = SEGMENT_INDEX};
	int rc = volume_adopt(vol, &segment);

	return rc ? rc : store_read(vol, where, blob, room);
}

static int add_segment(struct volume *vol, const struct disk_segment *disk)
{
	const struct segment segment = {
		.serial = get64(disk->serial),
		.first_tid = get64(disk->first_tid),
		.last_tid = get64(disk->last_tid),
		.live_bytes = get64(disk->live_bytes),
		.history_bytes = get64(disk->history_bytes),
		.slot = get32(disk->slot),
		.id = get32(disk->id),
		.piece = get32(disk->piece),
		.append = get32(disk->append),
		.records = get32(disk->records),
		.kind = disk->kind,
		.sealed = disk->sealed,
		.retired = disk->retired,
		.moving = disk->moving,
		.master_bytes = get64(disk->master_bytes),
	};

	if (segment.append + (uint64_t)segment.records * RECORD_SIZE > vol->identity.segment_size)
		return -EBADMSG;
	return volume_add(vol, &segment);
}

static int read_inventory(struct volume *vol, struct pointer where, uint32_t left)
{
	struct disk_chunk *chunk = malloc(sizeof(*chunk));
	int rc = chunk ? 0 : -ENOMEM;

	while (!rc && left) {
		uint32_t count;

		rc = where.length < chunk_length(1) ? -EBADMSG
		                                    : read_blob(vol, &where, chunk, sizeof(*chunk));
		if (rc)
			break;
		count = get32(chunk->count);
		if (count > left || where.length != chunk_length(count))
			rc = -EBADMSG;
		for (uint32_t i = 0; !rc && i < count; i++)
			rc = add_segment(vol, &chunk->segments[i]);
		left -= count;
		where = pointer_decode(&chunk->next);
	}
	free(chunk);
	return rc;
}

int manifest_read(struct volume *vol, const struct hint *hint, struct manifest *manifest)
{
	struct position *position = &manifest->position;
	struct disk_manifest disk;
	int rc = read_blob(vol, &hint->root, &disk, sizeof(disk));

	if (rc)
		return rc;
	if (hint->root.length != sizeof(disk))
		return -EBADMSG;
	*manifest = (struct manifest){
		.sequence = get64(disk.sequence),
		.position = {get64(disk.log_serial), get32(disk.log_append),
	                     get32(disk.log_records), get64(disk.commit_sequence),
	                     get64(disk.commit_sum), get64(disk.tid), get64(disk.next_object)},
		.totals = {get64(disk.inodes), get64(disk.pinned_bytes),
	                   get64(disk.newest_snapshot), disk.miscounted, get64(disk.swept),
	                   get64(disk.changed)},
		.stored_bytes = get64(disk.stored_bytes),
	};
	memcpy(manifest->roots, disk.roots, sizeof(disk.roots));
	if (memcmp(disk.magic, MANIFEST_MAGIC, sizeof(disk.magic)) != 0 ||
	    manifest->sequence != hint->sequence || position->tid >= TID_LIMIT ||
	    position->append < DATA_START || !position->records ||
	    position->append + (uint64_t)position->records * RECORD_SIZE >
	            vol->identity.segment_size ||
	    get32(disk.segment_count) / 2 > vol->identity.slots ||
	    roots_floor(disk.roots) > hint->root.serial)
		return -EBADMSG;
	volume_advance(vol, (struct cursors){get64(disk.next_serial), get64(disk.next_bisection),
	                                     get32(disk.next_slot)});
	rc = read_inventory(vol, pointer_decode(&disk.chunk), get32(disk.segment_count));
	volume_retire(vol, roots_floor(disk.roots));
	if (!rc && vol->probed) {
		pthread_mutex_lock(&vol->placing);
		rc = volume_reprobe(vol);
		pthread_mutex_unlock(&vol->placing);
	}
	return rc;
}
