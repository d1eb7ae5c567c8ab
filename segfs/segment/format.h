/*
 * The bytes of a segment: two header slots, a data table growing up, and a table
 * of records growing down. docs/format.md says what each field means.
 */
#ifndef SEGFS_SEGMENT_FORMAT_H
#define SEGFS_SEGMENT_FORMAT_H

#include "segfs/base/le.h"
#include "segfs/segfs.h"

#define FORMAT_VERSION 1
#define HEADER_MAGIC "SEGFSHDR"
#define INCOMPATIBLE_KNOWN UINT64_C(0)

#define SECTOR_SIZE 512U
#define BLOCK_SIZE_MAX 4096U
#define HEADER_SIZE 4096U
#define DATA_START 8192U
#define DATA_ALIGN 32U
#define RECORD_SIZE 64U
#define MASTER_RANGES_MAX 32
#define HEADER_DELETIONS_MAX 184
/* A slot number is a device's index, and this many bits for the place on that device. */
#define SLOT_PLACE_BITS 28

#define LOGICAL_ID_BITS 24
#define LOGICAL_ID_LIMIT (UINT32_C(1) << LOGICAL_ID_BITS)

/* No payload holds more than this, before compression. */
#define PAYLOAD_MAX (128U << 10)
/* An uncompressed payload larger than this carries a checksum after every piece. */
#define PIECE_SIZE 4096U

enum segment_kind {
	SEGMENT_FREE = 1,
	SEGMENT_LOG,
	SEGMENT_INDEX,
	SEGMENT_PACKED, /* holds records as the log does, but was written by a repack */
};
enum {
	HEADER_OPEN = 1 << 0,
	HEADER_RETIRED = 1 << 1, /* its records have been repacked; only a reader still needs it */
};
enum {
	CHECKSUM_XXH3 = 1
};

enum record_type {
	RECORD_LABEL = 1, /* record 0 of every segment: names it when its header is lost */
	RECORD_COMMIT,
	RECORD_PAD,
	RECORD_MASTER = 8,
	RECORD_FORWARD,
	RECORD_INODE = 16,
	RECORD_EXTENT,
	RECORD_HOLE,
	RECORD_ENTRY,
	RECORD_XATTR,
	RECORD_SYMLINK,
	RECORD_SAVE,
	RECORD_ORPHAN,
	RECORD_LOSS,
	RECORD_SHARED = 64,
	RECORD_SNAPSHOT,
	RECORD_EPOCH,
	RECORD_LOCAL = 96,
	RECORD_GAP,
};

enum {
	/* No older record with this object and key outlived this one's creation. */
	RECORD_BURIES = 1 << 0,
	/* Stamped by a repair: the data was found damaged, and there was no other copy. */
	RECORD_LOST = 1 << 1,
	/* An inode that keeps no history, or its name or orphan record. Past views omit it. */
	RECORD_TRANSIENT = 1 << 2,
};

/* The top bits of an extent's flags: how many 32nds of it a repack has found hidden, and zeroed. */
#define RECORD_THINNED_SHIFT 3
#define RECORD_THINNED_PARTS 32U

struct disk_range {
	le32 first, last;
};

/* Where a checkpoint or tree node lies, and what it must hash to. */
struct disk_pointer {
	le64 serial;
	le32 slot, offset, length;
	le64 sum;
};

struct disk_roster {
	le64 epoch, token, prior;
	struct {
		uint8_t uuid[16];
		le32 slots;
		char name[SEGFS_DEVICE_NAME_MAX + 1];
	} members[SEGFS_DEVICES_MAX];
};

struct disk_header {
	char magic[8];
	le32 version;
	uint8_t kind, flags, size_shift, checksum_id;
	le64 compatible, incompatible;
	uint8_t fs_uuid[16], device_uuid[16];
	le64 serial, generation;
	le32 slot, slots, device_index, device_count;
	le64 committed_tid, first_tid, last_tid;
	le32 append, records;
	le16 carried_count, deletion_count;
	le32 pad0;
	le64 deletion_floor;
	le64 hint_sequence, hint_settled;
	struct disk_pointer hint;
	le32 pad1;
	char label[64];
	le64 hash_seed;
	le64 hint_round, hint_intact;
	le64 round;
	le32 round_append, round_records;
	uint8_t family[16];
	uint8_t pad2[8];
	le32 id, piece;
	struct disk_range carried[MASTER_RANGES_MAX];
	uint8_t pad4[248];
	struct {
		le32 index;
		le64 tid;
	} deletions[HEADER_DELETIONS_MAX];
	struct disk_roster roster;
	le64 sum;
};

/* What a record says when written. A commit keeps a second copy of this part. */
struct disk_body {
	le64 object, key, create, span;
	le32 data_offset, data_length, data_sum;
	uint8_t type, flags, codec, checksum_id;
};

struct disk_record {
	struct disk_body body;
	le64 deleted, sum;
};

_Static_assert(sizeof(struct disk_pointer) == 28, "pointer size");
_Static_assert(sizeof(struct disk_header) == HEADER_SIZE, "header size");
_Static_assert(sizeof(struct disk_body) == 48, "record body size");
_Static_assert(sizeof(struct disk_record) == RECORD_SIZE, "record size");
_Static_assert(SECTOR_SIZE % RECORD_SIZE == 0, "a record never straddles a sector");

#endif
