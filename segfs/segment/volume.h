/*
 * A volume: the inventory of its segments, and I/O addressed by serial.
 *
 * 1. A segment's slot is a hint until its header has been seen there. The first
 *    surprise makes the volume probe every slot (place.c).
 * 2. After a failed write or flush nothing more is written: `failed` stays set.
 * 3. Two writes to one segment's header are separated by a flush.
 * 4. The roster changes only with both `placing` and `mutex` held.
 *
 * A volume locks itself. `mutex` guards the inventory and is never held across
 * I/O. `placing` is taken first, and orders all that reads or writes headers.
 * Functions that do I/O must be called without the engine lock.
 */
#ifndef SEGFS_SEGMENT_VOLUME_H
#define SEGFS_SEGMENT_VOLUME_H

#include <pthread.h>
#include <stdatomic.h>

#include "segfs/base/map.h"
#include "segfs/base/util.h"
#include "segfs/device/set.h"
#include "segfs/segment/header.h"
#include "segfs/segment/record.h"

/* So much may be left over at the end of a segment, however it is packed. */
#define SEGMENT_WASTE_MAX (PAYLOAD_MAX + 4 * KIB)

struct segment {
	uint64_t serial;
	uint64_t first_tid, last_tid; /* of all that it records, deletions too; 0 if nothing */
	uint64_t live_bytes, history_bytes, master_bytes; /* of its records that the index has */
	uint32_t slot;                                    /* NO_SLOT if it is lost */
	uint32_t id, piece;
	uint32_t append, records;
	uint8_t kind;
	bool sealed;  /* the log has moved on */
	bool retired; /* the newest checkpoint does not need it; or the next, if it is `moving` */
	bool moving;  /* a round has filled or emptied it, and its header does not say so yet */
	bool placed;  /* the slot is known to be right */
	bool stale;   /* its header is behind */
};

typedef VEC(struct segment) segment_list;

/* For qsort() and bsearch(). */
int segment_by_serial(const void *a, const void *b);

/* Where the allocators go on from. */
struct cursors {
	uint64_t serial, bisection;
	uint32_t slot;
};

struct usage {
	uint64_t segments, index_segments, retired_segments;
	uint64_t live_bytes, history_bytes, master_bytes;
	uint64_t waste_bytes; /* headers, and the ends of sealed segments */
};

struct volume {
	struct segfs_device *named; /* the device, or list of them, that was opened */
	struct device_set devices;  /* by index */
	struct segfs_device *dev;   /* that set: slot n is at n times the segment size */
	atomic_uint torn_anchors;   /* a mask of those that have been written and not flushed */
	atomic_bool changing;       /* a device is being grown, added or removed */
	struct segfs_env env;
	struct identity identity;
	atomic_int failed;
	pthread_mutex_t flushing;
	pthread_mutex_t rewriting; /* held from rewriting headers in use until they are flushed */

	pthread_mutex_t placing;
	struct hint hint; /* the newest durable checkpoint */
	bool probed;
	bool erasing;       /* a segment that is freed is overwritten */
	struct map sighted; /* once probed: serial to slot, for all that was found */

	pthread_mutex_t mutex;
	struct map by_serial, by_slot; /* to struct segment; slots are keyed plus one */
	struct map ids;                /* logical id to its pieces and holders */
	struct map homes; /* serial to the struct coverage that a log segment has come to carry */
	struct cursors next;
	struct usage usage;
	uint32_t used[SEGFS_DEVICES_MAX]; /* slots */
	unsigned shunned; /* a device that gets new segments only as a last resort; or NO_DEVICE */
	unsigned avoided; /* the same, but the index still has its copies there */
};

/* ---- I/O (volume.c) ---- */

void volume_init(struct volume *vol, struct segfs_device *dev, const struct identity *identity,
                 const struct segfs_env *env);
void volume_destroy(struct volume *vol);

static inline uint64_t volume_size(const struct volume *vol)
{
	return vol->identity.slots * vol->identity.segment_size;
}

/* A range outside the segment, or a segment that is unknown or lost, gives -EBADMSG. */
int volume_read(struct volume *vol, uint64_t serial, void *buf, size_t len, uint64_t offset);
/*
 * Reads a range past the host's cache, if the device can, into a new buffer. Lowers *from to where
 * that starts. Free it even after a failure, and then try volume_read(). Try that too if the bytes
 * do not verify: to save a seek, this does not check that the segment is where it was last seen.
 */
int volume_read_direct(struct volume *vol, uint64_t serial, uint64_t *from, uint64_t to,
                       uint8_t **bytes);
/* Advises that the segment's data before `len`, which is flushed, will not be read soon. */
void volume_uncache(struct volume *vol, uint64_t serial, uint64_t len);
/* Any failure of these sets `failed`, and gives -EIO. */
int volume_writev(struct volume *vol, uint64_t serial, const struct iovec *iov, size_t count,
                  uint64_t offset);
int volume_write(struct volume *vol, uint64_t serial, const void *buf, size_t len, uint64_t offset);
int volume_write_slot(struct volume *vol, uint32_t slot, const void *buf, size_t len,
                      uint64_t offset);
int volume_flush(struct volume *vol);
/* Turns the volume read-only because of `code`, and returns -EIO. */
int volume_fail(struct volume *vol, int code, const char *what);

/* ---- The inventory (inventory.c). None of these does I/O. ---- */

/* Adds a segment whose slot is only a hint, unless its serial is known. */
int volume_add(struct volume *vol, const struct segment *segment);
void volume_remove(struct volume *vol, uint64_t serial);
bool volume_get(struct volume *vol, uint64_t serial, struct segment *segment);
bool volume_get_at(struct volume *vol, uint32_t slot, struct segment *segment);
/* Copies the inventory, in order of serial. With `take_stale`, clears each `stale`. */
int volume_list(struct volume *vol, bool take_stale, segment_list *list);
struct usage volume_usage(struct volume *vol);
struct cursors volume_cursors(struct volume *vol);
/* Serials and bisections only go forward. */
void volume_advance(struct volume *vol, struct cursors next);

/*
 * Makes the next serial far higher than `serial` and than any known: a crash may
 * have left segments whose serials no commit mentions.
 */
int volume_jump(struct volume *vol, uint64_t serial);

/* Counts a record in, or out if `sign` is -1, and widens its segment's range of TIDs. */
void volume_account(struct volume *vol, const struct record *record, int64_t sign);
/* homes.c: makes a log segment carry the home id of an object that was born on another volume. */
int volume_house(struct volume *vol, uint64_t serial, uint32_t home);
/* Adds the ids that this has given it since the volume was opened. */
void volume_add_housed(struct volume *vol, uint64_t serial, struct coverage *carried);
bool volume_has_id(struct volume *vol, uint32_t id);
void volume_extend(struct volume *vol, uint64_t serial, uint32_t append, uint32_t records,
                   bool sealed);
void volume_mark_stale(struct volume *vol, uint64_t serial);
/* Retires the index segments that are older than `serial`. */
void volume_retire(struct volume *vol, uint64_t serial);
void volume_retire_range(struct volume *vol, uint64_t from, uint64_t before);

static inline uint64_t volume_vacant(struct volume *vol)
{
	return excess(vol->identity.slots, volume_usage(vol).segments);
}

/* Whether the segment has been repacked, so that a record that was found in it must be looked up
 * again. */
bool volume_has_left(struct volume *vol, uint64_t serial);

/* ---- Finding segments (place.c) ---- */

/* Gives the segment's verified slot. */
int volume_locate(struct volume *vol, uint64_t serial, uint32_t *slot);
/* volume_add(), for a segment that a pointer names; then places it. */
int volume_adopt(struct volume *vol, const struct segment *segment);
/* Places every segment, by probing all slots if that has not been done. Hold `placing`. */
int volume_reprobe(struct volume *vol);

/* What a probe of every slot shows, with no inventory to go by. */
struct survey {
	segment_list segments;  /* in order of serial; free and retired ones are left out */
	segment_list emptied;   /* by the newest round, though their headers are not final */
	VEC(struct hint) hints; /* distinct, newest first */
	uint64_t last_serial;   /* free ones count */
	uint64_t committed_tid; /* the newest that a header tells of */
};

int volume_survey(struct volume *vol, struct survey *survey);
/* NULL if the probe did not find it. */
const struct segment *survey_find(const struct survey *survey, uint64_t serial);
void survey_free(struct survey *survey);

/* ---- Overwriting what is no longer used (erase.c). None of these flushes. ---- */

int volume_erase(struct volume *vol, uint32_t slot, uint64_t offset, uint64_t len);
/* Erases the slot if it is free, all but its header. */
int volume_erase_if_free(struct volume *vol, uint32_t slot);
void volume_set_erasing(struct volume *vol, bool erasing);

/* ---- Devices (members.c). Those that write also flush. ---- */

struct spread {
	struct roster roster;
	uint32_t used[SEGFS_DEVICES_MAX];
	unsigned avoided;
};

struct spread volume_spread(struct volume *vol);
/* The first slot that exists at or after `slot`; or NO_SLOT. */
uint32_t volume_slot_from(struct volume *vol, uint32_t slot);

/* Whether it lies on a device that is missing. */
bool volume_is_away(struct volume *vol, uint64_t serial);

static inline bool slot_is_away(const struct volume *vol, uint32_t slot)
{
	return vol->identity.missing && roster_has_slot(&vol->identity.roster, slot) &&
	       !vol->identity.named[slot_device(slot)];
}

/* An index on several devices is kept twice: the twin of a segment has the next serial. */
static inline unsigned volume_index_copies(const struct volume *vol)
{
	return vol->identity.devices > 1 ? 2 : 1;
}

/* Makes any earlier copy of one of several devices stale. A writer does this first. */
int volume_begin_epoch(struct volume *vol);
/* Writes the first headers of a device that has no segments. */
int device_stamp(struct segfs_device *dev, const struct identity *identity, unsigned device,
                 const struct hint *hint);

/* These change the roster, and leave identity.slots and identity.devices to the caller. */
int volume_grow(struct volume *vol, unsigned device, uint32_t slots);
int volume_join(struct volume *vol, struct segfs_device *dev, uint32_t slots);
/* -EAGAIN unless the device is empty. */
int volume_leave(struct volume *vol, unsigned device);
void volume_shun(struct volume *vol, unsigned device);
void volume_avoid(struct volume *vol, unsigned device);

/* ---- Headers (allocate.c) ---- */

/*
 * Takes the next free slot of the ring and writes a new segment's header, without
 * a flush. A log segment gets the logical id after `adjacent_to` if that is given
 * and unused, and otherwise the next by bisection. -ENOSPC if no slot is free. An index
 * segment gets a twin, if another device has room.
 */
int volume_allocate(struct volume *vol, enum segment_kind kind, uint32_t adjacent_to,
                    struct segment *segment);
/* How many of a segment's three self-descriptions, two header slots and the label, are intact. */
int volume_inspect(struct volume *vol, const struct segment *segment);
/* Rewrites the label record and header slots of a segment, if they are not intact. */
int volume_restore(struct volume *vol, uint64_t serial);
/* Frees the retired segments that no reader has pinned. Returns how many. */
int volume_free_retired(struct volume *vol);

struct stamp;

/* Brings a header up to date with `segment`, and lists the stamps in its deletion log. */
int volume_update_header(struct volume *vol, const struct segment *segment, uint64_t committed_tid,
                         uint64_t round, const struct stamp *stamps, size_t count);
/* Says in a header that `tid` is durable, and flushes. -EAGAIN while `rewriting` is held. */
int volume_vouch(struct volume *vol, uint64_t serial, uint64_t tid);
/* What the header says is durable; 0 if it cannot be read. */
uint64_t volume_vouched(struct volume *vol, uint64_t serial);
/* Makes a flushed checkpoint the one that counts. Flushes. */
int volume_publish(struct volume *vol, const struct hint *hint);

/*
 * ---- Rounds of repacking (round.c) ----
 *
 * A round fills packed segments and empties others. It takes effect all at once,
 * for those who go by headers too, when a checkpoint's hint names it. Before that
 * the header of each segment says what will become of it; afterwards that is made final.
 */

/* A number that no other round has had, whether or not that one took effect. */
uint64_t volume_new_round(struct volume *vol);
/* Marks a segment as moving; an `emptied` one is retired too. */
void volume_set_moving(struct volume *vol, uint64_t serial, bool emptied);
/* Notes the ids that a packed segment carries, without a flush. Hold `rewriting`. */
int volume_carry(struct volume *vol, uint64_t serial, const struct coverage *carried, uint64_t tid);
/* All ids, if the header cannot be read. */
struct coverage volume_carried(struct volume *vol, const struct segment *segment);
/* Makes the round final in the headers of those in the list that are moving, and flushes. */
int volume_end_round(struct volume *vol, const segment_list *segments);
/* The same for the whole inventory, after a crash. */
int volume_resume_round(struct volume *vol);

#endif
