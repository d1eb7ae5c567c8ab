#include "segfs/segment/assemble.h"

#include <inttypes.h>
#include <stdio.h>

#include "segfs/segment/probe.h"

/* How often to look again at anchors that a writer may be rewriting. */
#define LOOKS_MAX 8

struct candidate {
	struct segfs_device *dev;
	struct identity identity;
	unsigned index;
	bool sure; /* its anchor was read, so no roster on it is newer */
	char name[SEGFS_DEVICE_NAME_MAX + 1];
};

struct assembly {
	struct candidate named[SEGFS_DEVICES_MAX];
	size_t count;
	struct segfs_error *err;
};

/* The caller names the volume, which for one device is enough. */
static int blame(const struct assembly *assembly, const struct candidate *who, int rc,
                 const char *why)
{
	if (assembly->count == 1)
		return error_set(assembly->err, rc, "%s", why);
	return error_set(assembly->err, rc, "%s: %s", who->name, why);
}

static void take(struct candidate *candidate, const struct header *header)
{
	candidate->identity = header->identity;
	candidate->index = slot_device(header->slot);
	candidate->sure = slot_place(header->slot) == 0;
}

/* The anchor is damaged, or segments have been moved about: any header may be the newest. */
static void search_roster(struct candidate *candidate)
{
	const struct identity *known = &candidate->identity;
	uint64_t slots = min64(candidate->dev->size / known->segment_size, DEVICE_SLOTS_MAX);
	struct header header;

	for (uint32_t slot = 0; slot < slots; slot++) {
		if (probe_slot(candidate->dev, known, slot, &header) < SIGHTED_ONE_SLOT ||
		    memcmp(header.identity.roster.members[slot_device(header.slot)].uuid,
		           known->roster.members[candidate->index].uuid, 16) != 0)
			continue;
		if (header.identity.roster.epoch > known->roster.epoch ||
		    (header.identity.roster.epoch == known->roster.epoch && !candidate->sure))
			take(candidate, &header);
	}
}

static int identify(struct assembly *assembly, struct candidate *candidate, unsigned flags)
{
	struct segfs_error why;
	struct header header;
	int rc = probe_identity(candidate->dev, flags & ASSEMBLE_EXHAUSTIVE, &header);

	if (rc == -EPROTONOSUPPORT)
		return blame(assembly, candidate, rc, "written in a newer format; upgrade segfs");
	if (rc < 0)
		return blame(assembly, candidate, error_sys(&why, rc, "cannot read"), why.message);
	if (rc == SEGFS_PROBE_NONE)
		return blame(assembly, candidate, -EMEDIUMTYPE, "not a segfs volume");
	take(candidate, &header);
	if (rc != SEGFS_PROBE_FIRST || !candidate->sure)
		search_roster(candidate);
	return 0;
}

static bool same_volume(const struct candidate *a, const struct candidate *b)
{
	return !memcmp(a->identity.uuid, b->identity.uuid, sizeof(a->identity.uuid)) &&
	       a->identity.segment_size == b->identity.segment_size;
}

/* A change that was cut short loses against an epoch that went on without it. */
static bool outranks(const struct roster *a, const struct roster *b)
{
	if (a->epoch != b->epoch)
		return a->epoch > b->epoch;
	return !a->prior != !b->prior ? !a->prior : roster_count(a) < roster_count(b);
}

/* The newest device of the volume that most of them belong to. */
static const struct candidate *choose_leader(const struct assembly *assembly)
{
	const struct candidate *leader = assembly->named, *end = leader + assembly->count;
	size_t most = 0;

	for (const struct candidate *one = assembly->named; one < end; one++) {
		size_t kin = 0;

		for (const struct candidate *other = assembly->named; other < end; other++)
			kin += same_volume(one, other);
		if (kin > most || (same_volume(one, leader) &&
		                   outranks(&one->identity.roster, &leader->identity.roster))) {
			leader = one;
			most = kin;
		}
	}
	return leader;
}

static int check_kinship(const struct assembly *assembly, const struct candidate *leader,
                         const struct candidate *one)
{
	const struct roster *newest = &leader->identity.roster, *own = &one->identity.roster;
	const struct member *listed = &newest->members[one->index];

	if (!same_volume(one, leader))
		return error_set(assembly->err, -EXDEV,
		                 "%s belongs to a different volume than %s; leave it out",
		                 one->name, leader->name);
	if (!listed->slots || memcmp(listed->uuid, own->members[one->index].uuid, 16) != 0)
		return error_set(assembly->err, -EXDEV,
		                 "%s was removed from this volume, or never finished joining it; "
		                 "leave it out",
		                 one->name);
	if (one->sure && leader->sure && own->token != newest->token &&
	    (!newest->prior || own->token != newest->prior))
		return error_set(assembly->err, -EXDEV,
		                 "%s is a stale copy: %s has been written without it; name the "
		                 "current device",
		                 one->name, leader->name);
	return 0;
}

static int check_size(const struct assembly *assembly, const struct candidate *one, uint64_t size)
{
	struct segfs_device *dev = one->dev;
	struct segfs_error why;

	/* A writer may have grown it since it was opened. */
	if (dev->size >= size || (dev->resize && !dev->resize(dev, 0) && dev->size >= size))
		return 0;
	error_format(&why,
	             "truncated: it has %" PRIu64 " of its %" PRIu64
	             " bytes; restore the whole image",
	             dev->size, size);
	return blame(assembly, one, -ENXIO, why.message);
}

static int seat_all(const struct assembly *assembly, struct identity *identity)
{
	const struct candidate *leader = choose_leader(assembly);

	*identity = leader->identity;
	for (size_t i = 0; i < assembly->count; i++) {
		const struct candidate *one = &assembly->named[i];
		struct member *member = &identity->roster.members[one->index];
		uint8_t *seat = &identity->named[one->index];
		int rc = check_kinship(assembly, leader, one);

		if (!rc && *seat)
			rc = error_set(assembly->err, -EXDEV,
			               "%s and %s are copies of one device; name only one",
			               assembly->named[*seat - 1].name, one->name);
		if (!rc)
			rc = check_size(assembly, one, member->slots * identity->segment_size);
		if (rc)
			return rc;
		*seat = (uint8_t)(i + 1);
		member_set_name(member, one->dev->name);
	}
	identity->missing = identity->devices - (unsigned)assembly->count;
	return 0;
}

/* Reads every anchor. Returns 1 if any has changed since the last time. */
static int look(struct assembly *assembly, unsigned flags)
{
	bool changed = false;

	for (size_t i = 0; i < assembly->count; i++) {
		struct candidate *one = &assembly->named[i];
		uint64_t token = one->identity.roster.token;
		int rc = identify(assembly, one, flags);

		if (rc)
			return rc;
		changed |= one->identity.roster.token != token;
	}
	return changed;
}

int name_missing(const struct identity *identity, const char *advice, struct segfs_error *err)
{
	char others[32] = "", uuid[33];
	const struct member *member;
	unsigned index = 0;

	while (index + 1 < SEGFS_DEVICES_MAX &&
	       (!identity->roster.members[index].slots || identity->named[index]))
		index++;
	member = &identity->roster.members[index];
	for (size_t i = 0; i < sizeof(member->uuid); i++)
		snprintf(uuid + 2 * i, 3, "%02x", member->uuid[i]);
	if (identity->missing > 1)
		snprintf(others, sizeof(others), ", and %u more", identity->missing - 1);
	return error_set(err, -ENODEV,
	                 "device %u is missing (%s%s%sUUID %.8s-%.4s-%.4s-%.4s-%.12s)%s; %s", index,
	                 member->name[0] ? "last seen as " : "", member->name,
	                 member->name[0] ? ", " : "", uuid, uuid + 8, uuid + 12, uuid + 16,
	                 uuid + 20, others, advice);
}

int assemble(struct segfs_device *list, unsigned flags, struct identity *identity,
             struct segfs_error *err)
{
	struct assembly assembly = {.count = segfs_devices_count(list), .err = err};
	int rc = -EXDEV;

	if (!assembly.count)
		return error_set(err, -EINVAL, "no device is named");
	for (size_t i = 0; i < assembly.count; i++) {
		struct candidate *one = &assembly.named[i];
		struct member shown = {0};

		one->dev = segfs_devices_get(list, i);
		snprintf(shown.name, sizeof(shown.name), "the device named in place %u",
		         (unsigned)i + 1);
		member_set_name(&shown, one->dev->name);
		memcpy(one->name, shown.name, sizeof(one->name));
	}
	for (int looks = 0; rc == -EXDEV && looks < LOOKS_MAX; looks++) {
		int changed = look(&assembly, flags);

		if (changed < 0)
			return changed;
		if (looks && !changed)
			break;
		rc = seat_all(&assembly, identity);
	}
	if (rc || !identity->missing || (flags & ASSEMBLE_DEGRADED))
		return rc;
	return name_missing(identity,
	                    "name every device, or mount with -o degraded to read the rest", err);
}
