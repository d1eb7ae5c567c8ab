#include "segfs/segment/roster.h"

#include <stdio.h>

#include "segfs/base/env.h"

#define EPOCH_LIMIT (UINT64_C(1) << 63)

uint32_t roster_slot_from(const struct roster *roster, uint32_t slot)
{
	if (roster_has_slot(roster, slot))
		return slot;
	for (unsigned i = slot_device(slot) + 1; i < SEGFS_DEVICES_MAX; i++)
		if (roster->members[i].slots)
			return anchor_slot(i);
	return NO_SLOT;
}

uint32_t roster_ring_from(const struct roster *roster, uint32_t slot)
{
	slot = roster_slot_from(roster, slot);
	return slot == NO_SLOT ? roster_slot_from(roster, 0) : slot;
}

uint32_t roster_slots(const struct roster *roster)
{
	uint32_t slots = 0;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++)
		slots += roster->members[i].slots;
	return slots;
}

unsigned roster_count(const struct roster *roster)
{
	unsigned count = 0;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++)
		count += roster->members[i].slots != 0;
	return count;
}

void member_set_name(struct member *member, const char *name)
{
	const char *cut = "...";
	size_t len = name ? strlen(name) : 0;

	if (!name)
		return;
	if (len > SEGFS_DEVICE_NAME_MAX)
		name += len - SEGFS_DEVICE_NAME_MAX + strlen(cut);
	else
		cut = "";
	memset(member->name, 0, sizeof(member->name));
	snprintf(member->name, sizeof(member->name), "%s%s", cut, name);
}

int member_create(struct member *member, const struct segfs_env *env, const char *name,
                  uint32_t slots)
{
	*member = (struct member){.slots = slots};
	member_set_name(member, name);
	return env_uuid(env, member->uuid);
}

int roster_advance(struct roster *roster, const struct segfs_env *env)
{
	int rc;

	roster->epoch++;
	roster->prior = roster->token;
	rc = env_random(env, &roster->token, sizeof(roster->token));
	roster->token |= 1;
	return rc;
}

void roster_encode(const struct roster *roster, struct disk_roster *disk)
{
	*disk = (struct disk_roster){.epoch = put64(roster->epoch),
	                             .token = put64(roster->token),
	                             .prior = put64(roster->prior)};
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		const struct member *member = &roster->members[i];

		memcpy(disk->members[i].uuid, member->uuid, sizeof(member->uuid));
		disk->members[i].slots = put32(member->slots);
		memcpy(disk->members[i].name, member->name, sizeof(member->name));
	}
}

void roster_decode(const struct disk_roster *disk, struct roster *roster)
{
	roster->epoch = get64(disk->epoch);
	roster->token = get64(disk->token);
	roster->prior = get64(disk->prior);
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		struct member *member = &roster->members[i];

		memcpy(member->uuid, disk->members[i].uuid, sizeof(member->uuid));
		member->slots = get32(disk->members[i].slots);
		memcpy(member->name, disk->members[i].name, SEGFS_DEVICE_NAME_MAX);
		member->name[SEGFS_DEVICE_NAME_MAX] = '\0';
	}
}

bool roster_makes_sense(const struct disk_roster *disk)
{
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		uint32_t slots = get32(disk->members[i].slots);

		if (slots && (slots < SEGFS_SEGMENTS_MIN || slots > DEVICE_SLOTS_MAX))
			return false;
	}
	return get64(disk->epoch) < EPOCH_LIMIT;
}
