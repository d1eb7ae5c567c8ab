/*
 * The list of a volume's devices, which every header repeats. The one that counts for a
 * device is in its anchor: the header of its first slot.
 *
 * A slot number is a device's index and a place on that device, so none changes when a
 * device grows, comes or goes.
 */
#ifndef SEGFS_SEGMENT_ROSTER_H
#define SEGFS_SEGMENT_ROSTER_H

#include "segfs/base/util.h"
#include "segfs/segment/format.h"

#define NO_SLOT UINT32_MAX
#define DEVICE_SLOTS_MAX ((UINT32_C(1) << SLOT_PLACE_BITS) - 1)
#define NO_DEVICE SEGFS_DEVICES_MAX

struct roster {
	/*
	 * An epoch begins with each change, and on several devices with each mount and
	 * checkpoint too. Its random token tells it from another of the same number.
	 */
	uint64_t epoch, token;
	uint64_t prior; /* the token before, while a device may still have that; else 0 */
	struct member {
		uint8_t uuid[16];
		uint32_t slots; /* 0 if no device has this index */
		char name[SEGFS_DEVICE_NAME_MAX + 1];
	} members[SEGFS_DEVICES_MAX];
};

static inline unsigned slot_device(uint32_t slot)
{
	return slot >> SLOT_PLACE_BITS;
}

static inline uint32_t slot_place(uint32_t slot)
{
	return slot & DEVICE_SLOTS_MAX;
}

static inline uint32_t anchor_slot(unsigned device)
{
	return (uint32_t)device << SLOT_PLACE_BITS;
}

static inline bool roster_has_slot(const struct roster *roster, uint32_t slot)
{
	return slot_place(slot) < roster->members[slot_device(slot)].slots;
}

/* The first slot that exists at or after `slot`; or NO_SLOT. */
uint32_t roster_slot_from(const struct roster *roster, uint32_t slot);
/* The same, but going round the ring. */
uint32_t roster_ring_from(const struct roster *roster, uint32_t slot);
uint32_t roster_slots(const struct roster *roster);
unsigned roster_count(const struct roster *roster);

/* Keeps the end of a name that is too long. NULL changes nothing. */
void member_set_name(struct member *member, const char *name);
int member_create(struct member *member, const struct segfs_env *env, const char *name,
                  uint32_t slots);
/* Begins the next epoch. */
int roster_advance(struct roster *roster, const struct segfs_env *env);

void roster_encode(const struct roster *roster, struct disk_roster *disk);
void roster_decode(const struct disk_roster *disk, struct roster *roster);
bool roster_makes_sense(const struct disk_roster *disk);

#endif
