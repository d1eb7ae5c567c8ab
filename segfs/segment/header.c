#include "segfs/segment/header.h"

#include "segfs/base/util.h"
#include "segfs/device/locks.h"
#include "segfs/segment/checksum.h"

struct disk_pointer pointer_encode(const struct pointer *pointer)
{
	return (struct disk_pointer){put64(pointer->serial), put32(pointer->slot),
	                             put32(pointer->offset), put32(pointer->length),
	                             put64(pointer->sum)};
}

struct pointer pointer_decode(const struct disk_pointer *disk)
{
	return (struct pointer){get64(disk->serial), get32(disk->slot), get32(disk->offset),
	                        get32(disk->length), get64(disk->sum)};
}

/* Unsalted, so that a probe can check it: the UUID and serial are among the bytes. */
static uint64_t header_sum(const struct disk_header *disk)
{
	return checksum(disk, offsetof(struct disk_header, sum), 0);
}

void header_encode(const struct header *header, struct disk_header *disk)
{
	const struct identity *identity = &header->identity;
	const struct member *member = &identity->roster.members[slot_device(header->slot)];

	*disk = (struct disk_header){
		.version = put32(FORMAT_VERSION),
		.kind = header->kind,
		.flags = (uint8_t)((header->open ? HEADER_OPEN : 0) |
	                           (header->retired ? HEADER_RETIRED : 0)),
		.size_shift = (uint8_t)__builtin_ctzll(identity->segment_size),
		.checksum_id = CHECKSUM_XXH3,
		.compatible = put64(identity->compatible),
		.serial = put64(header->serial),
		.generation = put64(header->generation),
		.slot = put32(header->slot),
		.slots = put32(member->slots),
		.device_index = put32(slot_device(header->slot)),
		.device_count = put32(roster_count(&identity->roster)),
		.committed_tid = put64(header->committed_tid),
		.first_tid = put64(header->first_tid),
		.last_tid = put64(header->last_tid),
		.append = put32(header->append),
		.records = put32(header->records),
		.carried_count = put16((uint16_t)header->carried.count),
		.deletion_count = put16((uint16_t)header->deletion_count),
		.deletion_floor = put64(header->deletion_floor),
		.hint_sequence = put64(header->hint.sequence),
		.hint_settled = put64(header->hint.settled),
		.hint = pointer_encode(&header->hint.root),
		.hash_seed = put64(identity->hash_seed),
		.hint_round = put64(header->hint.round),
		.hint_intact = put64(header->hint.intact),
		.round = put64(header->round),
		.round_append = put32(header->round_append),
		.round_records = put32(header->round_records),
		.id = put32(header->id),
		.piece = put32(header->piece),
	};
	memcpy(disk->family, identity->family, sizeof(disk->family));
	coverage_encode(&header->carried, disk->carried);
	memcpy(disk->magic, HEADER_MAGIC, sizeof(disk->magic));
	memcpy(disk->fs_uuid, identity->uuid, sizeof(disk->fs_uuid));
	memcpy(disk->device_uuid, member->uuid, sizeof(disk->device_uuid));
	roster_encode(&identity->roster, &disk->roster);
	memcpy(disk->label, identity->label, sizeof(disk->label));
	for (uint32_t i = 0; i < header->deletion_count; i++) {
		disk->deletions[i].index = put32(header->deletions[i].index);
		disk->deletions[i].tid = put64(header->deletions[i].tid);
	}
	disk->sum = put64(header_sum(disk));
}

static void decode(const struct disk_header *disk, struct header *header)
{
	struct identity *identity = &header->identity;

	*identity = (struct identity){0};
	memcpy(identity->uuid, disk->fs_uuid, sizeof(identity->uuid));
	memcpy(identity->label, disk->label, SEGFS_LABEL_MAX);
	identity->label[SEGFS_LABEL_MAX] = '\0';
	identity->compatible = get64(disk->compatible);
	memcpy(identity->family, disk->family, sizeof(identity->family));
	identity->hash_seed = get64(disk->hash_seed);
	identity->segment_size = UINT64_C(1) << disk->size_shift;
	roster_decode(&disk->roster, &identity->roster);
	identity->slots = roster_slots(&identity->roster);
	identity->devices = roster_count(&identity->roster);
	header->hint = (struct hint){get64(disk->hint_sequence), get64(disk->hint_settled),
	                             pointer_decode(&disk->hint), get64(disk->hint_round),
	                             get64(disk->hint_intact)};
	header->serial = get64(disk->serial);
	header->generation = get64(disk->generation);
	header->committed_tid = get64(disk->committed_tid);
	header->first_tid = get64(disk->first_tid);
	header->last_tid = get64(disk->last_tid);
	header->slot = get32(disk->slot);
	header->id = get32(disk->id);
	header->piece = get32(disk->piece);
	header->append = get32(disk->append);
	header->records = get32(disk->records);
	header->kind = disk->kind;
	header->open = disk->flags & HEADER_OPEN;
	header->retired = disk->flags & HEADER_RETIRED;
	header->round = get64(disk->round);
	header->round_append = get32(disk->round_append);
	header->round_records = get32(disk->round_records);
	header->carried.count = 0;
	if (get16(disk->carried_count) &&
	    !coverage_parse(disk->carried, get16(disk->carried_count), &header->carried))
		header->carried = coverage_of_all();
	header->deletion_floor = get64(disk->deletion_floor);
	header->deletion_count = get16(disk->deletion_count);
	for (uint32_t i = 0; i < header->deletion_count; i++)
		header->deletions[i] = (struct header_deletion){get64(disk->deletions[i].tid),
		                                                get32(disk->deletions[i].index)};
}

static bool has_magic(const struct disk_header *disk)
{
	return !memcmp(disk->magic, HEADER_MAGIC, sizeof(disk->magic));
}

static bool is_newer_format(const struct disk_header *disk)
{
	return get32(disk->version) > FORMAT_VERSION ||
	       (get64(disk->incompatible) & ~INCOMPATIBLE_KNOWN);
}

static bool makes_sense(const struct disk_header *disk)
{
	uint64_t size = disk->size_shift < 64 ? UINT64_C(1) << disk->size_shift : 0;

	return get32(disk->version) == FORMAT_VERSION && disk->checksum_id == CHECKSUM_XXH3 &&
	       disk->kind >= SEGMENT_FREE && disk->kind <= SEGMENT_PACKED &&
	       size >= SEGFS_SEGMENT_SIZE_MIN && size <= SEGFS_SEGMENT_SIZE_MAX &&
	       roster_makes_sense(&disk->roster) &&
	       slot_place(get32(disk->slot)) <
	               get32(disk->roster.members[slot_device(get32(disk->slot))].slots) &&
	       get64(disk->serial) < SERIAL_LIMIT &&
	       (get64(disk->serial) || disk->kind == SEGMENT_FREE) &&
	       get32(disk->round_append) + (uint64_t)get32(disk->round_records) * RECORD_SIZE <=
	               size &&
	       get32(disk->id) < LOGICAL_ID_LIMIT &&
	       get16(disk->deletion_count) <= HEADER_DELETIONS_MAX &&
	       get32(disk->append) + (uint64_t)get32(disk->records) * RECORD_SIZE <= size;
}

static bool supersedes(const struct disk_header *a, const struct disk_header *b)
{
	if (get64(a->serial) != get64(b->serial))
		return get64(a->serial) > get64(b->serial);
	return get64(a->generation) > get64(b->generation);
}

int header_choose(const struct disk_header slots[2], const uint8_t *uuid, struct header *header)
{
	const struct disk_header *best = NULL;
	int valid = 0;

	for (const struct disk_header *disk = slots; disk < slots + 2; disk++) {
		if (!has_magic(disk) || !checksum_matches(header_sum(disk), get64(disk->sum)) ||
		    (uuid && memcmp(uuid, disk->fs_uuid, sizeof(disk->fs_uuid)) != 0))
			continue;
		if (is_newer_format(disk))
			return -EPROTONOSUPPORT;
		if (!makes_sense(disk))
			continue;
		valid = best && get64(best->serial) == get64(disk->serial) ? 2 : 1;
		if (!best || supersedes(disk, best))
			best = disk;
	}
	if (best)
		decode(best, header);
	/* A newer format may have another checksum. Rot would not change both slots alike. */
	else if (!uuid && has_magic(&slots[0]) && has_magic(&slots[1]) &&
	         is_newer_format(&slots[0]) && get32(slots[0].version) == get32(slots[1].version) &&
	         get64(slots[0].incompatible) == get64(slots[1].incompatible))
		return -EPROTONOSUPPORT;
	return valid;
}

void header_log_deletion(struct header *header, uint32_t index, uint64_t tid)
{
	uint32_t oldest = 0;

	if (tid <= header->deletion_floor)
		return;
	for (uint32_t i = 0; i < header->deletion_count; i++) {
		if (header->deletions[i].index == index)
			return;
		if (header->deletions[i].tid < header->deletions[oldest].tid)
			oldest = i;
	}
	if (header->deletion_count < HEADER_DELETIONS_MAX) {
		header->deletions[header->deletion_count++] = (struct header_deletion){tid, index};
		return;
	}
	header->deletion_floor =
		max64(header->deletion_floor, min64(tid, header->deletions[oldest].tid));
	if (tid > header->deletion_floor)
		header->deletions[oldest] = (struct header_deletion){tid, index};
}
