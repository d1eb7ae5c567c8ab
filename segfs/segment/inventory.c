#include "segfs/segment/inventory.h"

#include "segfs/base/env.h"
#include "segfs/device/locks.h"

/* In vol->ids, the low half counts an id's pieces, and the high half the segments that have it. */
#define ID_HOLDER (UINT64_C(1) << 32)

#define SERIAL_JUMP (UINT32_C(1) << 20)

struct segment *inventory_find(struct volume *vol, uint64_t serial)
{
	const struct map_cell *cell = serial ? map_find(&vol->by_serial, serial) : NULL;

	return cell ? cell->pointer : NULL;
}

struct segment *inventory_at(struct volume *vol, uint32_t slot)
{
	const struct map_cell *cell = map_find(&vol->by_slot, slot + UINT64_C(1));

	return cell ? cell->pointer : NULL;
}

int inventory_move(struct volume *vol, struct segment *segment, uint32_t slot)
{
	struct segment *ousted;

	if (segment->slot != NO_SLOT) {
		map_remove(&vol->by_slot, segment->slot + UINT64_C(1));
		vol->used[slot_device(segment->slot)]--;
	}
	segment->slot = NO_SLOT;
	if (slot != NO_SLOT) {
		struct map_cell *cell = map_add(&vol->by_slot, slot + UINT64_C(1));

		if (!cell)
			return -ENOMEM;
		ousted = cell->pointer;
		if (ousted) {
			ousted->slot = NO_SLOT;
			ousted->placed = false;
		}
		vol->used[slot_device(slot)] += !ousted;
		cell->pointer = segment;
		segment->slot = slot;
	}
	return 0;
}

void inventory_count(struct volume *vol, const struct segment *segment, int64_t sign)
{
	uint64_t times = (uint64_t)sign;
	uint64_t room = excess(vol->identity.segment_size,
	                       segment->append + (uint64_t)segment->records * RECORD_SIZE);

	if (kind_has_records(segment->kind) && !segment->retired)
		vol->usage.waste_bytes +=
			times *
			(DATA_START + (segment->sealed ? min64(room, SEGMENT_WASTE_MAX) : 0));
	vol->usage.index_segments += times * (segment->kind == SEGMENT_INDEX && !segment->retired);
	vol->usage.retired_segments += times * segment->retired;
	vol->usage.live_bytes += times * segment->live_bytes;
	vol->usage.history_bytes += times * segment->history_bytes;
	vol->usage.master_bytes += times * segment->master_bytes;
}

/* Segments share an id as its pieces, or after a crash: one that was freed is listed still. */
static void release_id(struct volume *vol, uint32_t id)
{
	struct map_cell *cell = map_find(&vol->ids, id);

	cell->number -= ID_HOLDER;
	if (cell->number < ID_HOLDER && vol->ids.count < LOGICAL_ID_LIMIT - 1)
		map_remove(&vol->ids, id);
}

static int add(struct volume *vol, const struct segment *given)
{
	struct segment *segment;

	if (map_reserve(&vol->by_serial) || map_reserve(&vol->ids) || map_reserve(&vol->by_slot))
		return -ENOMEM;
	segment = malloc(sizeof(*segment));
	if (!segment)
		return -ENOMEM;
	*segment = *given;
	segment->slot = NO_SLOT;
	map_add(&vol->by_serial, segment->serial)->pointer = segment;
	if (segment->id) {
		struct map_cell *id = map_add(&vol->ids, segment->id);
		uint32_t pieces = (uint32_t)id->number;

		id->number += ID_HOLDER + (max64(pieces, (uint32_t)(segment->piece + 1)) - pieces);
	}
	inventory_count(vol, segment, 1);
	vol->next.serial = max64(vol->next.serial, segment->serial + 1);
	if (roster_has_slot(&vol->identity.roster, given->slot) &&
	    (given->placed || !inventory_at(vol, given->slot)))
		return inventory_move(vol, segment, given->slot);
	return 0;
}

int volume_add(struct volume *vol, const struct segment *segment)
{
	int rc = 0;

	if (!segment->serial || segment->serial >= SERIAL_LIMIT ||
	    segment->id >= LOGICAL_ID_LIMIT ||
	    (kind_has_records(segment->kind) ? !segment->id : segment->kind != SEGMENT_INDEX))
		return -EBADMSG;
	pthread_mutex_lock(&vol->mutex);
	if (!inventory_find(vol, segment->serial))
		rc = add(vol, segment);
	pthread_mutex_unlock(&vol->mutex);
	return rc;
}

void volume_remove(struct volume *vol, uint64_t serial)
{
	struct segment *segment;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment) {
		const struct map_cell *housed = map_find(&vol->homes, serial);

		if (housed) {
			free(housed->pointer);
			map_remove(&vol->homes, serial);
		}
		inventory_move(vol, segment, NO_SLOT);
		map_remove(&vol->by_serial, serial);
		if (segment->id)
			release_id(vol, segment->id);
		inventory_count(vol, segment, -1);
		free(segment);
	}
	pthread_mutex_unlock(&vol->mutex);
}

bool volume_get(struct volume *vol, uint64_t serial, struct segment *segment)
{
	const struct segment *found;

	pthread_mutex_lock(&vol->mutex);
	found = inventory_find(vol, serial);
	if (found)
		*segment = *found;
	pthread_mutex_unlock(&vol->mutex);
	return found != NULL;
}

bool volume_get_at(struct volume *vol, uint32_t slot, struct segment *segment)
{
	const struct segment *found;

	pthread_mutex_lock(&vol->mutex);
	found = inventory_at(vol, slot);
	if (found)
		*segment = *found;
	pthread_mutex_unlock(&vol->mutex);
	return found != NULL;
}

int segment_by_serial(const void *a, const void *b)
{
	return compare64(((const struct segment *)a)->serial, ((const struct segment *)b)->serial);
}

int volume_list(struct volume *vol, bool take_stale, segment_list *list)
{
	const struct map_cell *cell;
	int rc;

	list->count = 0;
	pthread_mutex_lock(&vol->mutex);
	rc = vec_reserve(list, vol->by_serial.count);
	for (size_t i = 0; !rc && (cell = map_next(&vol->by_serial, &i));) {
		struct segment *segment = cell->pointer;

		list->at[list->count++] = *segment;
		segment->stale &= !take_stale;
	}
	pthread_mutex_unlock(&vol->mutex);
	vec_sort(list, segment_by_serial);
	return rc;
}

struct usage volume_usage(struct volume *vol)
{
	struct usage usage;

	pthread_mutex_lock(&vol->mutex);
	usage = vol->usage;
	usage.segments = vol->by_slot.count;
	pthread_mutex_unlock(&vol->mutex);
	return usage;
}

struct cursors volume_cursors(struct volume *vol)
{
	struct cursors next;

	pthread_mutex_lock(&vol->mutex);
	next = vol->next;
	pthread_mutex_unlock(&vol->mutex);
	return next;
}

void volume_advance(struct volume *vol, struct cursors next)
{
	pthread_mutex_lock(&vol->mutex);
	vol->next.serial = max64(vol->next.serial, min64(next.serial, SERIAL_LIMIT));
	vol->next.bisection = max64(vol->next.bisection, next.bisection);
	vol->next.slot = roster_ring_from(&vol->identity.roster, next.slot);
	pthread_mutex_unlock(&vol->mutex);
}

int volume_jump(struct volume *vol, uint64_t serial)
{
	struct cursors next = volume_cursors(vol);
	uint32_t noise = 0;
	int rc = env_random(&vol->env, &noise, sizeof(noise));

	next.serial = max64(next.serial, serial) + SERIAL_JUMP + noise % SERIAL_JUMP;
	volume_advance(vol, next);
	return rc;
}

void volume_account(struct volume *vol, const struct record *record, int64_t sign)
{
	uint64_t bytes = (uint64_t)sign * record_cost(record);
	struct segment *segment;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, record->serial);
	if (segment && record_is_master(record)) {
		segment->master_bytes += bytes;
		vol->usage.master_bytes += bytes;
	} else if (segment) {
		*(record->deleted ? &segment->history_bytes : &segment->live_bytes) += bytes;
		*(record->deleted ? &vol->usage.history_bytes : &vol->usage.live_bytes) += bytes;
		if (!segment->first_tid || record->create < segment->first_tid)
			segment->first_tid = record->create;
		segment->last_tid =
			max64(segment->last_tid, max64(record->create, record->deleted));
		segment->stale |= sign > 0;
	}
	pthread_mutex_unlock(&vol->mutex);
}

bool volume_has_id(struct volume *vol, uint32_t id)
{
	bool found;

	pthread_mutex_lock(&vol->mutex);
	found = id && map_find(&vol->ids, id);
	pthread_mutex_unlock(&vol->mutex);
	return found;
}

bool volume_has_left(struct volume *vol, uint64_t serial)
{
	const struct segment *segment;
	bool left;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	left = !segment || segment->retired;
	pthread_mutex_unlock(&vol->mutex);
	return left;
}

void volume_extend(struct volume *vol, uint64_t serial, uint32_t append, uint32_t records,
                   bool sealed)
{
	struct segment *segment;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment) {
		inventory_count(vol, segment, -1);
		segment->append = append;
		segment->records = records;
		segment->sealed = sealed;
		inventory_count(vol, segment, 1);
		segment->stale = true;
	}
	pthread_mutex_unlock(&vol->mutex);
}

void volume_mark_stale(struct volume *vol, uint64_t serial)
{
	struct segment *segment;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment)
		segment->stale = true;
	pthread_mutex_unlock(&vol->mutex);
}

void volume_retire_range(struct volume *vol, uint64_t from, uint64_t before)
{
	const struct map_cell *cell;

	pthread_mutex_lock(&vol->mutex);
	for (size_t i = 0; (cell = map_next(&vol->by_serial, &i));) {
		struct segment *segment = cell->pointer;

		if (segment->kind == SEGMENT_INDEX && segment->serial >= from &&
		    segment->serial < before) {
			inventory_count(vol, segment, -1);
			segment->retired = true;
			inventory_count(vol, segment, 1);
		}
	}
	pthread_mutex_unlock(&vol->mutex);
}

void volume_retire(struct volume *vol, uint64_t serial)
{
	volume_retire_range(vol, 0, serial);
}
