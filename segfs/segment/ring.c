/* Chooses free slots. The devices are one ring, in order of index. */
#include "segfs/device/locks.h"
#include "segfs/segment/inventory.h"

/* The devices with more than `keep` free slots, as a mask. */
static unsigned with_room(const struct volume *vol, uint64_t keep)
{
	unsigned mask = 0;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++)
		if (excess(vol->identity.roster.members[i].slots, vol->used[i]) > keep)
			mask |= 1U << i;
	return mask;
}

/* Each device in the mask must have a free slot. */
static uint32_t first_free(struct volume *vol, unsigned mask)
{
	const struct roster *roster = &vol->identity.roster;
	uint32_t slot = vol->next.slot;

	if (!mask || vol->next.serial >= SERIAL_LIMIT - 1)
		return NO_SLOT;
	for (;;) {
		slot = roster_ring_from(roster, slot);
		if (!(mask >> slot_device(slot) & 1))
			slot |= DEVICE_SLOTS_MAX;
		else if (inventory_at(vol, slot))
			slot++;
		else
			return slot;
	}
}

/* Records leave the last slots of each device to the index, which wants two devices. */
static uint32_t next_slot(struct volume *vol, enum segment_kind kind)
{
	uint64_t keep = kind != SEGMENT_INDEX ? vol->usage.index_segments / 2 + 2 : 0;
	unsigned welcome = ~(1U << vol->shunned);
	unsigned mask = with_room(vol, keep) & welcome & ~(1U << vol->avoided);
	uint32_t slot;

	if (!mask)
		mask = with_room(vol, keep) & welcome;
	if (!mask)
		mask = with_room(vol, 0) & welcome;
	slot = first_free(vol, mask ? mask : with_room(vol, 0));
	if (slot != NO_SLOT)
		vol->next.slot = roster_ring_from(&vol->identity.roster, slot + 1);
	return slot;
}

uint32_t ring_choose(struct volume *vol, enum segment_kind kind, uint32_t twin_of)
{
	uint32_t slot;

	pthread_mutex_lock(&vol->mutex);
	if (twin_of == NO_SLOT)
		slot = next_slot(vol, kind);
	else
		slot = first_free(vol, with_room(vol, 0) &
		                               ~(1U << vol->shunned | 1U << slot_device(twin_of)));
	pthread_mutex_unlock(&vol->mutex);
	return slot;
}
