/* Everything that writes a segment header: allocating, updating, publishing and freeing. */
#include "segfs/device/locks.h"
#include "segfs/segment/inventory.h"
#include "segfs/segment/probe.h"
#include "segfs/segment/stamp.h"

static void describe(struct volume *vol, const struct segment *segment, struct header *header)
{
	identity_copy(&header->identity, &vol->identity);
	header->serial = segment->serial;
	header->first_tid = segment->first_tid;
	header->last_tid = segment->last_tid;
	header->id = segment->id;
	header->piece = segment->piece;
	/* What a round has added counts only once the round does. */
	if (segment->kind != SEGMENT_PACKED || !segment->moving) {
		header->append = segment->append;
		header->records = segment->records;
	}
	header->kind = segment->kind;
	header->open = !segment->sealed;
}

/* A header that knows nothing of earlier stamps. */
static void describe_afresh(struct volume *vol, const struct segment *segment,
                            struct header *header)
{
	*header = (struct header){
		.deletion_floor = segment->last_tid, .append = DATA_START, .records = 1};
	header->retired = segment->retired && kind_has_records(segment->kind) && !segment->moving;
	if (segment->kind == SEGMENT_PACKED && segment->records > 1)
		header->carried = coverage_of_all();
	describe(vol, segment, header);
}

/*
 * Once the roster has changed, it is only as safe as the anchors. A crash must then never
 * take both copies of one, so each is flushed before the other is written.
 */
static bool is_guarded(const struct volume *vol, uint32_t slot)
{
	return vol->identity.roster.epoch && !slot_place(slot);
}

/* Writes the slot after the one that `header` was read from. */
static int write_next(struct volume *vol, uint32_t slot, struct header *header)
{
	unsigned anchor = slot_place(slot) ? 0 : 1U << slot_device(slot);
	struct disk_header disk;
	int rc = is_guarded(vol, slot) && (vol->torn_anchors & anchor) ? volume_flush(vol) : 0;

	if (rc)
		return rc;
	identity_copy(&header->identity, &vol->identity);
	header->generation++;
	header->slot = slot;
	/* A mount may have had to fall back on an older checkpoint than the anchor names. */
	if (!is_guarded(vol, slot) || header->hint.sequence <= vol->hint.sequence)
		header->hint = vol->hint;
	header_encode(header, &disk);
	rc = volume_write_slot(vol, slot, &disk, sizeof(disk),
	                       header->generation % 2 * HEADER_SIZE);
	vol->torn_anchors |= anchor;
	return rc;
}

static int write_both(struct volume *vol, uint32_t slot, struct header *header)
{
	struct header old;
	int rc;

	/* If only one copy is intact, that goes last. */
	if (is_guarded(vol, slot) &&
	    probe_slot(vol->dev, &vol->identity, slot, &old) >= SIGHTED_ONE_SLOT)
		header->generation = old.generation;
	rc = write_next(vol, slot, header);
	return rc ? rc : write_next(vol, slot, header);
}

static int write_label(struct volume *vol, uint32_t slot, const struct header *header)
{
	struct disk_record label;

	label_encode(header, &label);
	return volume_write_slot(vol, slot, &label, sizeof(label),
	                         record_offset(vol->identity.segment_size, 0));
}

/* The n-th id is n with its bits reversed: the middle, the quarters, the eighths... */
static uint32_t bisect(uint64_t n)
{
	uint32_t id = 0;

	for (int bit = 0; bit < LOGICAL_ID_BITS; bit++)
		id = id << 1 | (uint32_t)(n >> bit & 1);
	return id;
}

/* Once all ids are taken, a segment becomes another piece of one. */
static void choose_id(struct volume *vol, uint32_t adjacent_to, struct segment *segment)
{
	const struct map_cell *pieces;

	segment->id = adjacent_to ? (adjacent_to + 1) % LOGICAL_ID_LIMIT : 0;
	while (!segment->id ||
	       (map_find(&vol->ids, segment->id) && vol->ids.count < LOGICAL_ID_LIMIT - 1))
		segment->id = bisect(vol->next.bisection++);
	pieces = map_find(&vol->ids, segment->id);
	segment->piece = pieces ? (uint32_t)pieces->number : 0;
}

/* The caller holds `placing`. */
static bool are_all_placed(struct volume *vol)
{
	const struct map_cell *cell;
	bool placed = true;

	pthread_mutex_lock(&vol->mutex);
	for (size_t i = 0; placed && (cell = map_next(&vol->by_serial, &i));)
		placed = ((const struct segment *)cell->pointer)->placed;
	pthread_mutex_unlock(&vol->mutex);
	return placed;
}

/* The inventory calls the slot free, but a segment not yet seen may have been moved into it. */
static int find_slot(struct volume *vol, enum segment_kind kind, uint32_t twin_of, uint32_t *slot)
{
	struct segment tenant;
	struct header header;
	int rc;

	*slot = ring_choose(vol, kind, twin_of);
	if (*slot != NO_SLOT && !vol->probed && !are_all_placed(vol)) {
		rc = probe_slot(vol->dev, &vol->identity, *slot, &header);
		if (rc < 0 || (rc && header.kind != SEGMENT_FREE &&
		               volume_get(vol, header.serial, &tenant))) {
			if (rc < 0 || volume_reprobe(vol))
				return -EIO;
			*slot = ring_choose(vol, kind, twin_of);
		}
	}
	return *slot == NO_SLOT ? -ENOSPC : 0;
}

static int create(struct volume *vol, const struct segment *segment)
{
	struct header header;
	int rc;

	describe_afresh(vol, segment, &header);
	rc = write_both(vol, segment->slot, &header);
	/*
	 * A label alone would make what a round has left half written look like records.
	 * The log writes its label with its first records, which saves going there and back.
	 */
	if (!rc && segment->kind == SEGMENT_INDEX)
		rc = write_label(vol, segment->slot, &header);
	return rc ? rc : volume_add(vol, segment);
}

static int create_twin(struct volume *vol, const struct segment *original)
{
	struct segment twin = *original;
	int rc = find_slot(vol, SEGMENT_INDEX, original->slot, &twin.slot);

	twin.serial++;
	if (rc)
		return rc == -ENOSPC ? 0 : rc;
	return create(vol, &twin);
}

int volume_allocate(struct volume *vol, enum segment_kind kind, uint32_t adjacent_to,
                    struct segment *segment)
{
	bool twinned;
	int rc;

	*segment = (struct segment){
		.append = DATA_START, .records = 1, .kind = (uint8_t)kind, .placed = true};
	pthread_mutex_lock(&vol->placing);
	/* The serial after an index segment's is its twin's or nobody's, once there can be twins.
	 */
	twinned = kind == SEGMENT_INDEX && vol->identity.roster.epoch;
	rc = find_slot(vol, kind, NO_SLOT, &segment->slot);
	if (rc)
		goto out;
	pthread_mutex_lock(&vol->mutex);
	segment->serial = vol->next.serial;
	vol->next.serial += 1U + twinned;
	if (kind_has_records(segment->kind))
		choose_id(vol, adjacent_to, segment);
	pthread_mutex_unlock(&vol->mutex);

	rc = create(vol, segment);
	if (!rc && twinned)
		rc = create_twin(vol, segment);
out:
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

int header_read(struct volume *vol, const struct segment *segment, uint32_t slot,
                struct header *header)
{
	int seen = probe_slot(vol->dev, &vol->identity, slot, header);

	if (seen >= SIGHTED_ONE_SLOT && header->serial == segment->serial &&
	    header->kind == segment->kind)
		return seen == SIGHTED_BOTH_SLOTS ? 2 : 1;
	describe_afresh(vol, segment, header);
	return 0;
}

int header_write(struct volume *vol, uint32_t slot, struct header *header, int intact)
{
	return intact ? write_next(vol, slot, header) : write_both(vol, slot, header);
}

static bool label_is_intact(struct volume *vol, const struct header *header)
{
	struct disk_record label, expected;

	label_encode(header, &expected);
	return !volume_read(vol, header->serial, &label, sizeof(label),
	                    record_offset(vol->identity.segment_size, 0)) &&
	       !memcmp(&label, &expected, sizeof(label));
}

int volume_inspect(struct volume *vol, const struct segment *segment)
{
	struct header header;
	uint32_t slot;
	int intact, rc = volume_locate(vol, segment->serial, &slot);

	if (rc)
		return rc;
	pthread_mutex_lock(&vol->placing);
	intact = header_read(vol, segment, slot, &header);
	pthread_mutex_unlock(&vol->placing);
	if (segment->kind == SEGMENT_LOG && segment->records == 1)
		return intact + 1; /* its label is not due yet */
	return intact + label_is_intact(vol, &header);
}

int volume_restore(struct volume *vol, uint64_t serial)
{
	struct segment segment;
	struct header header;
	uint32_t slot;
	int intact, rc = volume_locate(vol, serial, &slot);

	if (rc || !volume_get(vol, serial, &segment))
		return rc;
	pthread_mutex_lock(&vol->placing);
	intact = header_read(vol, &segment, slot, &header);
	if (intact < 2)
		rc = header_write(vol, slot, &header, intact);
	pthread_mutex_unlock(&vol->placing);
	return rc || label_is_intact(vol, &header) ? rc : write_label(vol, slot, &header);
}

int volume_update_header(struct volume *vol, const struct segment *segment, uint64_t committed_tid,
                         uint64_t round, const struct stamp *stamps, size_t count)
{
	struct header header;
	uint32_t slot;
	int intact, rc = volume_locate(vol, segment->serial, &slot);

	if (rc)
		return rc == -EBADMSG ? 0 : rc;
	pthread_mutex_lock(&vol->placing);
	intact = header_read(vol, segment, slot, &header);
	describe(vol, segment, &header);
	header.committed_tid = max64(header.committed_tid, committed_tid);
	volume_add_housed(vol, segment->serial, &header.carried);
	if (segment->moving) {
		header.round = round;
		header.round_append = segment->retired ? 0 : segment->append;
		header.round_records = segment->retired ? 0 : segment->records;
	}
	for (size_t i = 0; i < count; i++)
		if (!stamps[i].forward)
			header_log_deletion(&header, stamps[i].index, stamps[i].value);
	rc = header_write(vol, slot, &header, intact);
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

int volume_vouch(struct volume *vol, uint64_t serial, uint64_t tid)
{
	struct segment segment;
	struct header header;
	uint32_t slot;
	int intact, rc = volume_locate(vol, serial, &slot);

	if (rc || !volume_get(vol, serial, &segment))
		return rc;
	if (pthread_mutex_trylock(&vol->rewriting))
		return -EAGAIN;
	/* A header that has to be made up must not claim records that are not yet stamped. */
	segment.append = DATA_START;
	segment.records = 1;
	pthread_mutex_lock(&vol->placing);
	intact = header_read(vol, &segment, slot, &header);
	header.committed_tid = max64(header.committed_tid, tid);
	rc = header_write(vol, slot, &header, intact);
	pthread_mutex_unlock(&vol->placing);
	if (!rc)
		rc = volume_flush(vol);
	pthread_mutex_unlock(&vol->rewriting);
	return rc;
}

uint64_t volume_vouched(struct volume *vol, uint64_t serial)
{
	struct segment segment;
	struct header header;
	uint32_t slot;

	if (volume_locate(vol, serial, &slot) || !volume_get(vol, serial, &segment))
		return 0;
	header_read(vol, &segment, slot, &header);
	return header.committed_tid;
}

int header_refresh(struct volume *vol, uint32_t slot)
{
	struct segment segment = {.kind = SEGMENT_FREE};
	const struct segment *tenant;
	struct header header;
	int seen = probe_slot(vol->dev, &vol->identity, slot, &header), rc;

	if (seen >= SIGHTED_ONE_SLOT)
		return write_next(vol, slot, &header);
	/* Before making a header up, be sure whose slot this is. */
	rc = volume_reprobe(vol);
	if (rc)
		return rc;
	pthread_mutex_lock(&vol->mutex);
	tenant = inventory_at(vol, slot);
	if (tenant)
		segment = *tenant;
	pthread_mutex_unlock(&vol->mutex);
	describe_afresh(vol, &segment, &header);
	return write_both(vol, slot, &header);
}

int volume_publish(struct volume *vol, const struct hint *hint)
{
	/* The spare hint follows the first, so that it never names what a mount may overwrite. */
	const uint32_t first = volume_slot_from(vol, 0);
	const uint32_t slots[] = {first, hint->root.serial ? hint->root.slot : first};
	int rc = 0;

	for (size_t i = 0; !rc && i < 2; i++) {
		pthread_mutex_lock(&vol->placing);
		vol->hint = *hint;
		if (i == 0 && roster_count(&vol->identity.roster) > 1)
			rc = anchors_renew(vol);
		else
			rc = header_refresh(vol, slots[i]);
		pthread_mutex_unlock(&vol->placing);
		if (!rc)
			rc = volume_flush(vol);
	}
	return rc ? volume_fail(vol, rc, "cannot publish a checkpoint") : 0;
}

/*
 * Only advice: the segment is free whether or not the device takes it. The anchor and the slot
 * after it keep their headers, by which the device is known.
 */
static void give_back(struct volume *vol, uint32_t slot)
{
	uint64_t size = vol->identity.segment_size;

	if (slot_place(slot) < 2 || vol->dev->drop(vol->dev, slot * size, size))
		vol->dev->discard(vol->dev, slot * size + DATA_START, size - DATA_START);
}

/* A retired segment may have been freed before a crash, and its slot put to other use. */
static int free_segment(struct volume *vol, const struct segment *listed)
{
	struct segment current;
	const struct segment *segment = &current;
	uint64_t size = vol->identity.segment_size;
	struct header header;
	int rc = 0;

	pthread_mutex_lock(&vol->placing);
	/* Another thread may have freed it since it was listed. */
	if (!volume_get(vol, listed->serial, &current)) {
		pthread_mutex_unlock(&vol->placing);
		return 0;
	}
	if (segment->slot != NO_SLOT &&
	    probe_slot(vol->dev, &vol->identity, segment->slot, &header) > 0 &&
	    header.serial == segment->serial && header.kind == segment->kind) {
		header.kind = SEGMENT_FREE;
		rc = write_next(vol, segment->slot, &header);
		if (!rc)
			give_back(vol, segment->slot);
	}
	if (!rc && vol->erasing && segment->placed && segment->slot != NO_SLOT)
		rc = volume_erase(vol, segment->slot, DATA_START, size - DATA_START);
	if (!rc)
		volume_remove(vol, segment->serial);
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

int volume_free_retired(struct volume *vol)
{
	segment_list list = {0};
	int freed = 0, rc = volume_usage(vol).retired_segments ? volume_list(vol, false, &list) : 0;

	for (size_t i = 0; !rc && i < list.count; i++) {
		if (list.at[i].retired && !list.at[i].moving &&
		    !locks_pinned(vol->dev, list.at[i].serial)) {
			rc = free_segment(vol, &list.at[i]);
			freed++;
		}
	}
	vec_free(&list);
	return rc ? rc : freed;
}
