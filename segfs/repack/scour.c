/*
 * Overwrites what no kept TID sees: free slots, the hidden bytes of purged files, old
 * nodes of the index, the data of records that have left it, and the unused middle of
 * each segment. Meanwhile whatever is freed is erased, so nothing stale is reused.
 */
#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/index/checkpoint.h"
#include "segfs/index/scan.h"
#include "segfs/log/walk.h"
#include "segfs/repack/evict.h"
#include "segfs/repack/purge.h"
#include "segfs/repack/shadow.h"

static int erase_free_slots(struct tidy *tidy)
{
	struct engine *engine = tidy->engine;
	int rc = 0;

	tidy_stage(tidy, "erasing free space", engine->vol.identity.slots);
	for (uint32_t slot = volume_slot_from(&engine->vol, 0); !rc && slot != NO_SLOT;
	     slot = volume_slot_from(&engine->vol, slot + 1)) {
		pthread_mutex_unlock(&engine->lock);
		rc = volume_erase_if_free(&engine->vol, slot);
		pthread_mutex_lock(&engine->lock);
		tidy->done++;
		if (!rc)
			rc = tidy_step(tidy);
	}
	return rc;
}

struct hiding {
	struct shadow shadow;
	struct map serials; /* a set */
	struct segfs_purge_result *result;
};

/* A round copies a damaged or lost extent as it is, with its hidden bytes. */
static int note_if_damaged(struct tidy *tidy, const struct record *record, struct hiding *hiding)
{
	struct engine *engine = tidy->engine;
	int rc;

	if (!record->data_length || record->create >= engine_purged_until(engine, record->object))
		return 0;
	pthread_mutex_unlock(&engine->lock);
	rc = record->flags & RECORD_LOST ? -EBADMSG : payload_verify(&engine->vol, record);
	pthread_mutex_lock(&engine->lock);
	if (!rc || rc == -ENOMEM)
		return rc;
	hiding->result->unerased++;
	env_report(&engine->vol.env,
	           "inode %" PRIu64 " is damaged near byte %" PRIu64
	           ", so a purge cannot erase what was overwritten there",
	           record->object, record->key);
	return 0;
}

static int note_record(struct tidy *tidy, const struct record *record, struct hiding *hiding)
{
	struct record whole = *record;
	int64_t slack;

	whole.flags &= (uint8_t)~RECORD_LOST;
	slack = shadow_find(tidy, &tidy->engine->gaps, &whole, &hiding->shadow);
	if (slack <= 0)
		return (int)slack;
	if (!(record->flags & RECORD_LOST) && !map_add(&hiding->serials, record->serial))
		return -ENOMEM;
	return note_if_damaged(tidy, record, hiding);
}

static int note_hiding(struct tidy *tidy, uint64_t ino, struct hiding *hiding)
{
	int rc = 0;

	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct entry entry;
		struct scan scan;

		scan_objects(&scan, &tidy->engine->index.trees[t], ino, ino);
		while (!rc && (rc = scan_entry(&scan, &entry)) > 0) {
			rc = note_record(tidy, &entry.record, hiding);
			if (!rc)
				rc = tidy_step(tidy);
		}
	}
	return rc;
}

/* Repacks the segments in which a purged file has extents that are partly hidden. */
static int repack_hiding(struct tidy *tidy, uint64_t before, struct segfs_purge_result *result)
{
	struct engine *engine = tidy->engine;
	struct hiding hiding = {.result = result};
	const struct map_cell *cell;
	int rc = 0;

	tidy_stage(tidy, "erasing overwritten bytes", 0);
	for (size_t i = 0; !rc && (cell = map_next(&engine->purged, &i));)
		rc = note_hiding(tidy, cell->key, &hiding);
	if (!rc)
		rc = evict(tidy, &hiding.serials, before);
	window_free(&hiding.shadow.window);
	map_free(&hiding.serials);
	return rc;
}

/*
 * Only tidying changes the gaps and the purged, so this needs no lock. The stamp that it
 * goes by is of a durable deletion.
 */
static bool is_forgotten(struct tidy *tidy, const struct record *record)
{
	return record->data_length && record_is_indexed(record) &&
	       engine_hides(tidy->engine, &tidy->engine->gaps, record);
}

static int erase_forgotten(struct tidy *tidy, const struct segment *segment, uint32_t slot)
{
	struct engine *engine = tidy->engine;
	struct walk walk;
	int rc = walk_open(&walk, &engine->vol, segment, true);

	pthread_mutex_unlock(&engine->lock);
	while (!rc && (rc = walk_next(&walk)) > 0) {
		rc = 0;
		for (uint32_t i = walk.first; !rc && i < walk.end; i++) {
			struct record record;

			if (!walk_record(&walk, i, &record) || !is_forgotten(tidy, &record) ||
			    record.data_offset < DATA_START ||
			    (uint64_t)record.data_offset + record.data_length > walk.append)
				continue;
			/* A read may have looked it up while it was still alive. */
			engine->erasures++;
			rc = volume_erase(&engine->vol, slot, record.data_offset,
			                  record.data_length);
		}
	}
	pthread_mutex_lock(&engine->lock);
	walk_close(&walk);
	return rc;
}

static int erase_within(struct tidy *tidy, const struct segment *segment)
{
	struct volume *vol = &tidy->engine->vol;
	uint64_t table = record_offset(vol->identity.segment_size, segment->records - 1);
	uint32_t slot;
	int rc;

	pthread_mutex_unlock(&tidy->engine->lock);
	rc = volume_locate(vol, segment->serial, &slot);
	if (!rc)
		rc = volume_erase(vol, slot, segment->append, excess(table, segment->append));
	pthread_mutex_lock(&tidy->engine->lock);
	return rc ? rc : erase_forgotten(tidy, segment, slot);
}

static int erase_segments(struct tidy *tidy, uint64_t before)
{
	segment_list list = {0};
	bool pinned = false;
	int rc = volume_list(&tidy->engine->vol, false, &list);

	tidy_stage(tidy, "erasing old versions", list.count);
	for (size_t i = 0; !rc && i < list.count && list.at[i].serial < before; i++) {
		pinned |= list.at[i].retired;
		if (kind_has_records(list.at[i].kind) && !list.at[i].retired && list.at[i].records)
			rc = erase_within(tidy, &list.at[i]);
		tidy->done = i;
		if (!rc)
			rc = tidy_step(tidy);
	}
	vec_free(&list);
	return rc || !pinned ? rc : -EBUSY;
}

int scour(struct tidy *tidy, struct segfs_purge_result *result)
{
	struct engine *engine = tidy->engine;
	uint64_t before = 0;
	int flushed, rc;

	pthread_mutex_unlock(&engine->lock);
	volume_set_erasing(&engine->vol, true);
	pthread_mutex_lock(&engine->lock);
	rc = erase_free_slots(tidy);
	if (!rc)
		rc = evict_seal(tidy, &before);
	if (!rc)
		rc = repack_hiding(tidy, before, result);
	if (!rc)
		rc = index_rewrite(&engine->index);
	if (!rc)
		rc = erase_segments(tidy, before);
	pthread_mutex_unlock(&engine->lock);
	volume_set_erasing(&engine->vol, false);
	flushed = volume_flush(&engine->vol);
	pthread_mutex_lock(&engine->lock);
	return rc ? rc : flushed;
}
