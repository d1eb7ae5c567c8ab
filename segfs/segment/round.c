/* What a round of repacking does to the inventory and to headers. */
#include "segfs/segment/inventory.h"
#include "segfs/segment/probe.h"

uint64_t volume_new_round(struct volume *vol)
{
	uint64_t round;

	pthread_mutex_lock(&vol->mutex);
	round = vol->next.serial++;
	pthread_mutex_unlock(&vol->mutex);
	return round;
}

static void mark(struct volume *vol, uint64_t serial, bool moving, bool emptied)
{
	struct segment *segment;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment) {
		inventory_count(vol, segment, -1);
		segment->moving = moving;
		segment->stale |= moving;
		segment->retired |= emptied;
		inventory_count(vol, segment, 1);
	}
	pthread_mutex_unlock(&vol->mutex);
}

void volume_set_moving(struct volume *vol, uint64_t serial, bool emptied)
{
	mark(vol, serial, true, emptied);
}

int volume_carry(struct volume *vol, uint64_t serial, const struct coverage *carried, uint64_t tid)
{
	struct segment segment;
	struct header header;
	int intact, rc;

	if (!volume_get(vol, serial, &segment))
		return -EBADMSG;
	pthread_mutex_lock(&vol->placing);
	intact = header_read(vol, &segment, segment.slot, &header);
	header.carried = *carried;
	/* Records arrive with their stamps, which the deletion log does not list. */
	header.deletion_floor = max64(header.deletion_floor, tid);
	rc = header_write(vol, segment.slot, &header, intact);
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

struct coverage volume_carried(struct volume *vol, const struct segment *segment)
{
	struct header header;
	uint32_t slot;

	if (volume_locate(vol, segment->serial, &slot) ||
	    probe_slot(vol->dev, &vol->identity, slot, &header) < SIGHTED_ONE_SLOT ||
	    header.serial != segment->serial)
		return coverage_of_all();
	return header.carried;
}

/* A crash may have come after this was done, and even after the slot was reused. */
static int finalize(struct volume *vol, const struct segment *segment)
{
	struct disk_record label = {0};
	struct header header;
	uint32_t slot;
	int seen, rc = volume_locate(vol, segment->serial, &slot);

	if (rc)
		return rc == -EBADMSG ? 0 : rc;
	pthread_mutex_lock(&vol->placing);
	seen = probe_slot(vol->dev, &vol->identity, slot, &header);
	if (seen > 0 && header.serial == segment->serial && header.kind == segment->kind) {
		if (seen == SIGHTED_LABEL)
			header_read(vol, segment, slot, &header);
		header.retired = segment->retired;
		header.append = segment->append;
		header.records = segment->records;
		header.round = 0;
		rc = header_write(vol, slot, &header, seen != SIGHTED_LABEL);
		/* It has a label for as long as it should be found if its header is lost. */
		if (!segment->retired)
			label_encode(&header, &label);
		if (!rc)
			rc = volume_write_slot(vol, slot, &label, sizeof(label),
			                       record_offset(vol->identity.segment_size, 0));
	}
	pthread_mutex_unlock(&vol->placing);
	return seen < 0 ? volume_fail(vol, seen, "cannot read a segment's header") : rc;
}

static int finalize_all(struct volume *vol, const segment_list *segments, bool retired_too)
{
	bool any = false;
	int rc = 0;

	for (size_t i = 0; !rc && i < segments->count; i++) {
		if (!segments->at[i].moving || (segments->at[i].retired && !retired_too))
			continue;
		any = true;
		rc = finalize(vol, &segments->at[i]);
	}
	return !rc && any ? volume_flush(vol) : rc;
}

int volume_end_round(struct volume *vol, const segment_list *segments)
{
	int rc = finalize_all(vol, segments, true);

	/* After the next round, the other copy alone would say that this one never happened. */
	if (!rc)
		rc = finalize_all(vol, segments, false);
	for (size_t i = 0; !rc && i < segments->count; i++)
		if (segments->at[i].moving)
			mark(vol, segments->at[i].serial, false, false);
	return rc;
}

int volume_resume_round(struct volume *vol)
{
	segment_list list = {0};
	int rc = volume_list(vol, false, &list);

	if (!rc)
		rc = volume_end_round(vol, &list);
	vec_free(&list);
	if (rc || !volume_usage(vol).retired_segments)
		return rc;
	/* Recovery may need their room. The checkpoint that retired them may be unflushed. */
	rc = volume_flush(vol);
	if (!rc)
		rc = volume_free_retired(vol);
	return rc < 0 ? rc : 0;
}
