/*
 * Changes to the roster.
 *
 * 1. A roster goes to every anchor twice, with a flush after each time. The first
 *    names the token before it, and the second does not. So whatever a crash leaves
 *    is accepted, and a copy of a device from before is not.
 * 2. The newest roster on any device counts. So a change takes effect with the first
 *    anchor that has it, and all that it relies on is durable before that.
 */
#include "segfs/segment/inventory.h"
#include "segfs/segment/probe.h"

static void set_roster(struct volume *vol, const struct roster *roster)
{
	pthread_mutex_lock(&vol->mutex);
	vol->identity.roster = *roster;
	vol->next.slot = roster_ring_from(roster, vol->next.slot);
	pthread_mutex_unlock(&vol->mutex);
}

static int write_anchors(struct volume *vol, const struct roster *roster)
{
	int rc = 0;

	set_roster(vol, roster);
	for (unsigned i = 0; !rc && i < SEGFS_DEVICES_MAX; i++)
		if (roster->members[i].slots)
			rc = header_refresh(vol, anchor_slot(i));
	return rc ? rc : volume_flush(vol);
}

static int announce(struct volume *vol, struct roster *roster)
{
	int rc = write_anchors(vol, roster);

	roster->prior = 0;
	if (!rc)
		rc = write_anchors(vol, roster);
	return rc ? volume_fail(vol, rc, "cannot write the list of devices") : 0;
}

/* Gives the next epoch's roster. If a crash left some anchors behind, they catch up first. */
static int draft(struct volume *vol, struct roster *roster)
{
	int rc = 0;

	*roster = vol->identity.roster;
	if (roster->prior)
		rc = announce(vol, roster);
	return rc ? rc : roster_advance(roster, &vol->env);
}

int anchors_renew(struct volume *vol)
{
	struct roster roster;
	int rc = draft(vol, &roster);

	return rc ? rc : announce(vol, &roster);
}

static void begin(struct volume *vol)
{
	pthread_mutex_lock(&vol->rewriting);
	pthread_mutex_lock(&vol->placing);
}

static int end(struct volume *vol, int rc)
{
	pthread_mutex_unlock(&vol->placing);
	pthread_mutex_unlock(&vol->rewriting);
	return rc;
}

int volume_begin_epoch(struct volume *vol)
{
	begin(vol);
	return end(vol, roster_count(&vol->identity.roster) > 1 ? anchors_renew(vol) : 0);
}

int volume_grow(struct volume *vol, unsigned device, uint32_t slots)
{
	struct roster roster;
	int rc;

	begin(vol);
	/* The caller's writes went past the set. */
	vol->devices.members[device].touched = true;
	rc = volume_flush(vol);
	if (rc)
		return end(vol, rc);
	rc = draft(vol, &roster);
	roster.members[device].slots = slots;
	return end(vol, rc ? rc : announce(vol, &roster));
}

int device_stamp(struct segfs_device *dev, const struct identity *identity, unsigned device,
                 const struct hint *hint)
{
	struct header header = {.hint = *hint, .kind = SEGMENT_FREE};
	struct disk_header copies[2];
	struct iovec iov = {copies, sizeof(copies)};
	int rc = 0;

	header.identity = *identity;
	/* The second slot is a spare, for as long as the device has no segments. */
	for (uint32_t place = 0; !rc && place < 2; place++) {
		header.slot = anchor_slot(device) + place;
		for (header.generation = 0; header.generation < 2; header.generation++)
			header_encode(&header, &copies[header.generation]);
		rc = dev->write(dev, &iov, 1, place * identity->segment_size);
	}
	return rc ? rc : dev->flush(dev);
}

int volume_join(struct volume *vol, struct segfs_device *dev, uint32_t slots)
{
	struct identity identity = {0};
	struct roster *roster = &identity.roster;
	unsigned device = 0;
	int rc;

	begin(vol);
	identity_copy(&identity, &vol->identity);
	rc = draft(vol, roster);
	while (device < NO_DEVICE && roster->members[device].slots)
		device++;
	if (!rc && device == NO_DEVICE)
		rc = -E2BIG;
	if (!rc)
		rc = member_create(&roster->members[device], &vol->env, dev->name, slots);
	/* A failure here harms nothing: the volume does not depend on the device yet. */
	if (!rc)
		rc = device_stamp(dev, &identity, device, &vol->hint);
	if (rc)
		return end(vol, rc);
	set_attach(&vol->devices, device, dev);
	return end(vol, announce(vol, roster));
}

int volume_leave(struct volume *vol, unsigned device)
{
	struct roster roster;
	int rc;

	begin(vol);
	rc = volume_spread(vol).used[device] ? -EAGAIN : draft(vol, &roster);
	if (rc)
		return end(vol, rc);
	roster.members[device] = (struct member){0};
	rc = announce(vol, &roster);
	if (!rc)
		set_detach(&vol->devices, device);
	/* What was once seen there must not be looked for on the next device with this index. */
	map_free(&vol->sighted);
	vol->probed = false;
	return end(vol, rc);
}

void volume_shun(struct volume *vol, unsigned device)
{
	pthread_mutex_lock(&vol->mutex);
	vol->shunned = device;
	pthread_mutex_unlock(&vol->mutex);
}

void volume_avoid(struct volume *vol, unsigned device)
{
	pthread_mutex_lock(&vol->mutex);
	vol->avoided = device;
	pthread_mutex_unlock(&vol->mutex);
}

struct spread volume_spread(struct volume *vol)
{
	struct spread spread;

	pthread_mutex_lock(&vol->mutex);
	spread.roster = vol->identity.roster;
	memcpy(spread.used, vol->used, sizeof(spread.used));
	spread.avoided = vol->avoided;
	pthread_mutex_unlock(&vol->mutex);
	return spread;
}

uint32_t volume_slot_from(struct volume *vol, uint32_t slot)
{
	pthread_mutex_lock(&vol->mutex);
	slot = roster_slot_from(&vol->identity.roster, slot);
	pthread_mutex_unlock(&vol->mutex);
	return slot;
}

bool volume_is_away(struct volume *vol, uint64_t serial)
{
	struct segment segment;

	return vol->identity.missing && volume_get(vol, serial, &segment) &&
	       slot_is_away(vol, segment.slot);
}
