/* Segment headers: two slots, written in turn, of which the newer valid one counts. */
#ifndef SEGFS_SEGMENT_HEADER_H
#define SEGFS_SEGMENT_HEADER_H

#include "segfs/segment/coverage.h"
#include "segfs/segment/roster.h"

/* What every header of a volume repeats. */
struct identity {
	uint8_t uuid[16];   /* of the volume: it salts the checksums */
	uint8_t family[16]; /* of the filesystem: a master and its slaves share it */
	char label[SEGFS_LABEL_MAX + 1];
	uint64_t compatible;
	uint64_t hash_seed; /* of names */
	uint64_t segment_size;
	struct roster roster;

	/* The rest is not stored. */
	uint32_t slots; /* these two are what space is counted by, under the engine lock */
	unsigned devices;
	unsigned missing;
	/* For each index, 1 + the device's place in the list that was opened; or 0. */
	uint8_t named[SEGFS_DEVICES_MAX];
};

/* Copies the part that is stored. */
static inline void identity_copy(struct identity *to, const struct identity *from)
{
	memcpy(to, from, offsetof(struct identity, slots));
}

struct pointer {
	uint64_t serial; /* 0 points nowhere */
	uint32_t slot;   /* only a hint */
	uint32_t offset, length;
	uint64_t sum;
};

/* Names a checkpoint. */
struct hint {
	uint64_t sequence; /* 0 names none */
	uint64_t settled;  /* all that was logged before this segment is stamped */
	struct pointer root;
	uint64_t round;  /* the last round of repacking that it includes; or 0 */
	uint64_t intact; /* no log segment from this serial on has been repacked */
};

struct header {
	struct identity identity;
	struct hint hint;
	uint64_t serial, generation;
	uint64_t committed_tid, first_tid, last_tid;
	uint32_t slot; /* where it was written */
	uint32_t id, piece;
	uint32_t append, records;
	uint8_t kind;
	bool open, retired;
	/* What becomes of the segment once a hint names this round: with no records, it is retired.
	 */
	uint64_t round;
	uint32_t round_append, round_records;
	struct coverage carried; /* beside its own id */
	/* Every record that was stamped with a TID above the floor is listed. */
	uint64_t deletion_floor;
	uint32_t deletion_count;
	struct header_deletion {
		uint64_t tid;
		uint32_t index;
	} deletions[HEADER_DELETIONS_MAX];
};

static inline bool kind_has_records(uint8_t kind)
{
	return kind == SEGMENT_LOG || kind == SEGMENT_PACKED;
}

struct disk_pointer pointer_encode(const struct pointer *pointer);
struct pointer pointer_decode(const struct disk_pointer *disk);

/* The header belongs in slot generation % 2. */
void header_encode(const struct header *header, struct disk_header *disk);

/*
 * Decodes the newer of two slots, ignoring other filesystems if `uuid` is given.
 * Returns how many slots describe that segment, or -EPROTONOSUPPORT.
 */
int header_choose(const struct disk_header slots[2], const uint8_t *uuid, struct header *header);

/* Lists a stamp in the deletion log, which forgets its oldest when full. */
void header_log_deletion(struct header *header, uint32_t index, uint64_t tid);

#endif
