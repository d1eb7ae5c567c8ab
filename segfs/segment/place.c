/* Finds out which slot each segment is really in. */
#include "segfs/segment/inventory.h"
#include "segfs/segment/probe.h"
#include "segfs/segment/record.h"

/* Like probe_slot(), but a slot that is free or unreadable holds nothing. */
static int sight(struct volume *vol, uint32_t slot, struct header *header)
{
	int rc = probe_slot(vol->dev, &vol->identity, slot, header);

	if (rc == -EPROTONOSUPPORT)
		return rc;
	return rc > 0 && header->kind != SEGMENT_FREE;
}

/*
 * A segment that no probe found stays where it was said to be, unless another is
 * there: its header never reached the disk, or is damaged along with its label.
 */
static int settle(struct volume *vol, struct segment *segment, uint32_t hinted)
{
	const struct map_cell *sighted = map_find(&vol->sighted, segment->serial);
	const struct segment *there = inventory_at(vol, hinted);
	int rc = 0;

	if (sighted)
		rc = inventory_move(vol, segment, (uint32_t)sighted->number);
	else if (roster_has_slot(&vol->identity.roster, hinted) && there != segment &&
	         (!there || there->retired))
		rc = inventory_move(vol, segment, hinted);
	segment->placed = !rc;
	return rc;
}

static int sight_all(struct volume *vol)
{
	for (uint32_t slot = volume_slot_from(vol, 0); slot != NO_SLOT;
	     slot = volume_slot_from(vol, slot + 1)) {
		struct header header;
		struct map_cell *cell;
		int rc = sight(vol, slot, &header);

		if (rc < 0)
			return rc;
		if (!rc || map_find(&vol->sighted, header.serial))
			continue;
		cell = map_add(&vol->sighted, header.serial);
		if (!cell)
			return -ENOMEM;
		cell->number = slot;
	}
	return 0;
}

int volume_reprobe(struct volume *vol)
{
	const struct map_cell *cell;
	int rc = vol->probed ? 0 : sight_all(vol);

	pthread_mutex_lock(&vol->mutex);
	for (size_t i = 0; !rc && (cell = map_next(&vol->by_serial, &i));) {
		struct segment *segment = cell->pointer;

		if (!segment->placed)
			rc = settle(vol, segment, segment->slot);
	}
	pthread_mutex_unlock(&vol->mutex);
	vol->probed = !rc;
	return rc;
}

/* The caller holds `placing`. */
static int place(struct volume *vol, uint64_t serial, uint32_t hinted)
{
	struct segment *segment;
	struct header header;
	bool there = slot_is_away(vol, hinted);
	int rc = 0;

	if (!there && !vol->probed && roster_has_slot(&vol->identity.roster, hinted)) {
		rc = probe_slot(vol->dev, &vol->identity, hinted, &header);
		/* The device may answer next time; moving on would lose the segment for good. */
		if (rc < 0)
			return rc;
		there = rc && header.kind != SEGMENT_FREE && header.serial == serial;
	}
	rc = there || vol->probed ? 0 : volume_reprobe(vol);
	if (rc)
		return rc;
	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment && there) {
		rc = inventory_move(vol, segment, hinted);
		segment->placed = !rc;
	} else if (segment) {
		rc = settle(vol, segment, hinted);
	}
	pthread_mutex_unlock(&vol->mutex);
	return rc;
}

int volume_locate(struct volume *vol, uint64_t serial, uint32_t *slot)
{
	struct segment segment;
	bool known = volume_get(vol, serial, &segment);
	int rc = 0;

	if (known && !segment.placed) {
		pthread_mutex_lock(&vol->placing);
		if (volume_get(vol, serial, &segment) && !segment.placed)
			rc = place(vol, serial, segment.slot);
		known = volume_get(vol, serial, &segment);
		pthread_mutex_unlock(&vol->placing);
	}
	if (rc)
		return rc;
	if (!known || segment.slot == NO_SLOT)
		return -EBADMSG;
	*slot = segment.slot;
	return 0;
}

int volume_adopt(struct volume *vol, const struct segment *segment)
{
	struct segment known;
	int rc = volume_add(vol, segment);

	if (rc)
		return rc;
	pthread_mutex_lock(&vol->placing);
	if (volume_get(vol, segment->serial, &known) && !known.placed)
		rc = place(vol, segment->serial, segment->slot);
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

static int newest_first(const void *a, const void *b)
{
	return compare64(((const struct hint *)b)->sequence, ((const struct hint *)a)->sequence);
}

struct fate {
	uint64_t serial, round;
	uint32_t append, records;
};

typedef VEC(struct fate) fate_list;

/* Applies the newest round, whose headers a crash may have kept from being made final. */
static void meet_fates(struct survey *survey, const fate_list *fates)
{
	segment_list *list = &survey->segments;
	size_t kept = 0;

	for (size_t i = 0; survey->hints.count && i < fates->count; i++) {
		const struct fate *fate = &fates->at[i];
		struct segment *segment = (struct segment *)survey_find(survey, fate->serial);

		if (segment && fate->round == survey->hints.at[0].round) {
			segment->retired = !fate->records;
			segment->moving = true;
			segment->append = fate->append;
			segment->records = fate->records;
		}
	}
	for (size_t i = 0; i < list->count; i++)
		if (!list->at[i].retired)
			list->at[kept++] = list->at[i];
		else
			survey->emptied.at[survey->emptied.count++] = list->at[i];
	list->count = kept;
}

static int survey_slot(struct volume *vol, uint32_t slot, struct survey *survey, fate_list *fates)
{
	struct segment segment;
	struct header header;
	int rc = probe_slot(vol->dev, &vol->identity, slot, &header);

	if (rc <= 0)
		return rc == -EPROTONOSUPPORT ? rc : 0;
	survey->last_serial = max64(survey->last_serial, header.serial);
	if (header.committed_tid < TID_LIMIT)
		survey->committed_tid = max64(survey->committed_tid, header.committed_tid);
	if (header.hint.sequence && vec_push(&survey->hints, header.hint))
		return -ENOMEM;
	if (header.kind == SEGMENT_FREE || header.retired)
		return 0;
	if (header.round &&
	    vec_push(fates, ((struct fate){header.serial, header.round, header.round_append,
	                                   header.round_records})))
		return -ENOMEM;
	segment = (struct segment){
		.serial = header.serial,
		.slot = slot,
		.id = header.id,
		.piece = header.piece,
		.append = header.append,
		.records = header.records,
		.kind = header.kind,
		.sealed = !header.open,
		.placed = true,
	};
	return vec_push(&survey->segments, segment);
}

int volume_survey(struct volume *vol, struct survey *survey)
{
	fate_list fates = {0};
	size_t kept = 0;
	int rc = 0;

	*survey = (struct survey){0};
	for (uint32_t slot = volume_slot_from(vol, 0); !rc && slot != NO_SLOT;
	     slot = volume_slot_from(vol, slot + 1))
		rc = survey_slot(vol, slot, survey, &fates);
	if (!rc)
		rc = vec_reserve(&survey->emptied, survey->segments.count);
	if (rc) {
		vec_free(&fates);
		survey_free(survey);
		return rc;
	}
	vec_sort(&survey->segments, segment_by_serial);
	vec_sort(&survey->hints, newest_first);
	for (size_t i = 0; i < survey->hints.count; i++)
		if (!kept || survey->hints.at[i].sequence != survey->hints.at[kept - 1].sequence)
			survey->hints.at[kept++] = survey->hints.at[i];
	survey->hints.count = kept;
	meet_fates(survey, &fates);
	vec_free(&fates);
	return 0;
}

const struct segment *survey_find(const struct survey *survey, uint64_t serial)
{
	const struct segment wanted = {.serial = serial};

	if (!survey->segments.count)
		return NULL;
	return bsearch(&wanted, survey->segments.at, survey->segments.count, sizeof(wanted),
	               segment_by_serial);
}

void survey_free(struct survey *survey)
{
	vec_free(&survey->segments);
	vec_free(&survey->emptied);
	vec_free(&survey->hints);
}
