#include "segfs/index/checkpoint.h"

#include "segfs/index/manifest.h"

/* These bound how much recovery replays, and how many stamps wait in memory. */
#define CHECKPOINT_CHANGES 131072U
#define CHECKPOINT_BYTES (1024 * MIB)
#define CLEANING_ROUNDS 4

struct checkpoint {
	struct manifest manifest;
	segment_list segments;
	stamp_list stamps;
	uint64_t changes, log_bytes, round, intact, whole_tid;
};

int index_load(struct index *index, const struct hint *hint, struct position *position)
{
	struct manifest manifest;
	int rc = manifest_read(index->vol, hint, &manifest);

	for (int t = 0; !rc && t < TREE_COUNT; t++)
		rc = tree_open(&index->trees[t], &index->cache, &manifest.roots[t]);
	if (rc)
		return rc;
	index->vol->hint = *hint;
	index->round = hint->round;
	index->intact = hint->intact;
	index->newest_deletion = manifest.position.tid;
	index->totals = manifest.totals;
	index->cache.stored_bytes = manifest.stored_bytes;
	index->sequence = manifest.sequence;
	index->covered = manifest.position.sequence;
	index->spilled_from = volume_cursors(index->vol).serial;
	*position = manifest.position;
	return 0;
}

static bool checkpoint_is_due(const struct index *index, uint64_t times)
{
	uint64_t bytes = min64(CHECKPOINT_BYTES, volume_size(index->vol) / 4);

	if (index->frozen)
		return false;
	return index->changes >= times * CHECKPOINT_CHANGES ||
	       index->log->total_bytes - index->covered_bytes >= times * bytes;
}

enum pressure index_pressure(const struct index *index)
{
	uint64_t dirty = index->cache.dirty_bytes;

	if (dirty >= index->dirty_limit || checkpoint_is_due(index, 2))
		return PRESSURE_FULL;
	return dirty >= index->dirty_limit / 2 || checkpoint_is_due(index, 1) ? PRESSURE_SOME
	                                                                      : PRESSURE_NONE;
}

uint64_t index_needs(struct index *index, uint64_t bytes)
{
	struct volume *vol = index->vol;
	uint64_t room = vol->identity.segment_size - DATA_START - BLOCK_SIZE_MAX - NODE_SIZE;
	uint64_t written = bytes + index->cache.dirty_bytes + manifest_size(vol->identity.slots);

	return (written + room - 1) / room * volume_index_copies(vol);
}

bool index_is_loose(struct index *index)
{
	uint64_t stored = index->cache.stored_bytes;

	return volume_usage(index->vol).index_segments > index_needs(index, stored + stored / 32);
}

/*
 * Twice the trees: half again for dead nodes, and the rest for moving live ones out of the way.
 * A dirty node counts in full, so that writing it never makes this more than was allowed for.
 */
uint64_t index_headroom(struct index *index, uint64_t dirty)
{
	const struct cache *cache = &index->cache;
	uint64_t size = index->vol->identity.segment_size;
	uint64_t trees = cache->stored_bytes +
	                 max64(cache->dirty_bytes + cache->leaving_bytes, dirty) +
	                 manifest_size(index->vol->identity.slots);
	uint64_t budget = 2 * trees + 3 * size;

	return excess(budget * volume_index_copies(index->vol),
	              volume_usage(index->vol).index_segments * size);
}

static bool is_bloated(struct index *index)
{
	uint64_t size = index->vol->identity.segment_size, live = index->cache.stored_bytes;
	uint64_t full = excess(
		volume_usage(index->vol).index_segments / volume_index_copies(index->vol), 1);

	return full && full * size + index->writer.segment.append > live + live / 2 + size;
}

void index_await(struct index *index)
{
	while (index->writing)
		pthread_cond_wait(&index->idle, index->lock);
}

static void begin_writing(struct index *index)
{
	index_await(index);
	index->writing = true;
}

static int end_writing(struct index *index, int rc)
{
	index->writing = false;
	pthread_cond_broadcast(&index->idle);
	return rc;
}

/* Fills in the manifest's trees, if one is given. */
static int spill(struct index *index, struct manifest *manifest)
{
	struct writeout out;
	int rc = writeout_begin(&out, index->trees);

	if (index->broken)
		rc = -EIO;
	if (!rc) {
		pthread_mutex_unlock(index->lock);
		rc = writeout_write(&out, &index->writer);
		pthread_mutex_lock(index->lock);
	}
	if (!rc && manifest) {
		memcpy(manifest->roots, out.roots, sizeof(out.roots));
		manifest->stored_bytes = out.stored_bytes;
	}
	writeout_end(&out, index->trees, !rc);
	return rc;
}

/* The log's segments as they were at the checkpoint's commit, and the index's as they are now. */
static int list_segments(struct volume *vol, struct checkpoint *cp, segment_list *list)
{
	size_t kept = 0;
	int rc = volume_list(vol, false, list);

	for (size_t i = 0; i < list->count; i++)
		if (list->at[i].kind == SEGMENT_INDEX)
			list->at[kept++] = list->at[i];
	list->count = kept;
	for (size_t i = 0; !rc && i < cp->segments.count; i++)
		if (cp->segments.at[i].kind == SEGMENT_PACKED ||
		    (cp->segments.at[i].kind == SEGMENT_LOG &&
		     cp->segments.at[i].serial <= cp->manifest.position.serial))
			rc = vec_push(list, cp->segments.at[i]);
	return rc;
}

static int update_headers(struct volume *vol, const struct checkpoint *cp)
{
	const stamp_list *stamps = &cp->stamps;
	size_t next = 0;
	int rc = 0;

	for (size_t i = 0; !rc && i < cp->segments.count; i++) {
		const struct segment *segment = &cp->segments.at[i];
		size_t first;

		while (next < stamps->count && stamps->at[next].serial < segment->serial)
			next++;
		for (first = next;
		     next < stamps->count && stamps->at[next].serial == segment->serial;)
			next++;
		if (kind_has_records(segment->kind) &&
		    (segment->moving || (segment->stale && !segment->retired)))
			rc = volume_update_header(vol, segment, cp->whole_tid, cp->round,
			                          next > first ? &stamps->at[first] : NULL,
			                          next - first);
	}
	return rc;
}

/* Without the lock. The checkpoint's commit is durable, and its nodes are written. */
static int publish(struct index *index, struct checkpoint *cp)
{
	struct volume *vol = index->vol;
	struct hint hint = {
		cp->manifest.sequence, cp->manifest.position.serial, {0}, cp->round, cp->intact};
	segment_list list = {0};
	/* Nothing but the inventory tells of a twin, so it should not come after that is listed. */
	int rc = store_reserve(&index->writer, manifest_size(volume_usage(vol).segments + 4));

	if (!rc)
		rc = list_segments(vol, cp, &list);
	if (!rc)
		rc = manifest_write(&index->writer, &cp->manifest, &list, &hint.root);
	vec_free(&list);
	stamps_sort(&cp->stamps);
	if (!rc)
		rc = stamps_write(vol, &cp->stamps);
	pthread_mutex_lock(&vol->rewriting);
	if (!rc)
		rc = update_headers(vol, cp);
	if (!rc)
		rc = volume_flush(vol);
	if (!rc)
		rc = volume_publish(vol, &hint);
	if (!rc)
		rc = volume_end_round(vol, &cp->segments);
	pthread_mutex_unlock(&vol->rewriting);
	if (rc)
		return rc;
	volume_retire(vol, roots_floor(cp->manifest.roots));
	return 0;
}

/* Gives back what a checkpoint that failed had taken on, for the next one. */
static void give_back(struct index *index, struct checkpoint *cp)
{
	stamp_list newer = index->stamps;

	for (size_t i = 0; i < cp->segments.count; i++)
		if (cp->segments.at[i].stale)
			volume_mark_stale(index->vol, cp->segments.at[i].serial);
	for (size_t i = 0; i < newer.count; i++)
		if (vec_push(&cp->stamps, newer.at[i]))
			volume_fail(index->vol, -ENOMEM, "cannot write a checkpoint");
	index->stamps = cp->stamps;
	cp->stamps = newer;
}

static int try_checkpoint(struct index *index)
{
	struct checkpoint cp = {
		.manifest = {.sequence = ++index->sequence, .totals = index->totals},
		.stamps = index->stamps,
		.changes = index->changes,
		.round = index->round,
		.intact = index->intact,
	};
	uint64_t published = index->vol->hint.round;
	int rc, synced;

	/* The lock is held until spill() has copied the nodes, so all of this is one moment. */
	log_mark(index->log, &cp.manifest.position);
	cp.whole_tid = log_whole_tid(index->log, &cp.manifest.position);
	cp.log_bytes = index->log->total_bytes + index->log->sealed_bytes;
	index->stamps = (stamp_list){0};
	rc = volume_list(index->vol, true, &cp.segments);
	if (!rc)
		rc = spill(index, &cp.manifest);
	synced = log_sync(index->log);
	if (!rc && !synced) {
		pthread_mutex_unlock(index->lock);
		rc = publish(index, &cp);
		pthread_mutex_lock(index->lock);
	}
	if (rc || synced) {
		give_back(index, &cp);
	} else {
		index->covered = cp.manifest.position.sequence;
		index->changes -= cp.changes;
		index->covered_bytes = cp.log_bytes;
		index->spilled_from = volume_cursors(index->vol).serial;
		index->listed_emptied = 0;
		for (size_t i = 0; i < cp.segments.count; i++)
			index->listed_emptied += cp.segments.at[i].retired &&
			                         cp.segments.at[i].kind != SEGMENT_INDEX;
		/* A round that is under way has had its checkpoint once the hint names it. */
		if (cp.round != published)
			index->owed = 0;
	}
	vec_free(&cp.segments);
	vec_free(&cp.stamps);
	return synced ? synced : rc;
}

static int free_retired(struct index *index)
{
	int rc;

	pthread_mutex_unlock(index->lock);
	rc = volume_free_retired(index->vol);
	pthread_mutex_lock(index->lock);
	return rc < 0 ? rc : 0;
}

/* Frees the segments that only spills have filled. -ENOSPC if there are none. */
static int recall(struct index *index)
{
	uint64_t from = index->spilled_from;
	struct pins pins = {0};
	int rc = from && index->writer.segment.serial >= from ? 0 : -ENOSPC;

	for (int t = 0; !rc && t < TREE_COUNT; t++) {
		struct key resume = {0};

		PERSIST(rc, tree_recall(&index->trees[t], &pins, from, &resume));
	}
	cache_trim(&index->cache, &pins);
	if (rc)
		return rc;
	index->writer.segment.serial = 0;
	volume_retire_range(index->vol, from, UINT64_MAX);
	return free_retired(index);
}

static int checkpoint(struct index *index)
{
	int rc = try_checkpoint(index);

	if (rc == -ENOSPC && !(rc = recall(index)))
		rc = try_checkpoint(index);
	return rc;
}

/* The serial before which lies the oldest quarter of the index's segments, or what there is room to
 * move. */
static int choose_floor(struct index *index, uint64_t *floor)
{
	uint64_t room = excess(volume_vacant(index->vol), index_needs(index, 0));
	uint64_t skip = min64((volume_usage(index->vol).index_segments + 3) / 4, max64(room, 1));
	segment_list list = {0};
	int rc = volume_list(index->vol, false, &list);

	*floor = 0;
	for (size_t i = 0; i < list.count && !*floor; i++)
		if (list.at[i].kind == SEGMENT_INDEX && !list.at[i].retired && skip-- == 0)
			*floor = list.at[i].serial;
	vec_free(&list);
	return rc;
}

static int evacuate_below(struct index *index, uint64_t floor)
{
	struct pins pins = {0};
	int rc = 0;

	for (int t = 0; !rc && t < TREE_COUNT; t++) {
		struct key resume = {0};

		do {
			rc = tree_evacuate(&index->trees[t], &pins, floor, &resume);
			if (rc == RETRY && index->cache.dirty_bytes >= index->dirty_limit / 2 &&
			    pins.nodes.count > 4 * (size_t)LEVEL_MAX) {
				cache_trim(&index->cache, &pins);
				rc = spill(index, NULL);
				rc = rc ? rc : RETRY;
			}
		} while (rc == RETRY);
	}
	cache_trim(&index->cache, &pins);
	return rc;
}

static int evacuate(struct index *index)
{
	uint64_t floor;
	int rc = choose_floor(index, &floor);

	return rc ? rc : evacuate_below(index, floor);
}

static int clean(struct index *index)
{
	int rc = free_retired(index);

	/* Moving nodes takes room before it gives any, and a round has spoken for that. */
	if (index->owed || index->frozen)
		return rc;
	for (int round = 0; !rc && round < CLEANING_ROUNDS && is_bloated(index); round++) {
		/* An unreadable node pins its segment and all later ones; work goes on. */
		if (evacuate(index))
			break;
		rc = checkpoint(index);
		if (!rc)
			rc = free_retired(index);
	}
	return rc;
}

int index_checkpoint(struct index *index)
{
	int rc = 0;

	while (index->frozen || index->writing)
		pthread_cond_wait(&index->idle, index->lock);
	begin_writing(index);
	if (index->round != index->vol->hint.round || index->log->open ||
	    index->covered != index->log->head.sequence || index->cache.dirty_bytes)
		rc = checkpoint(index);
	else if (index->vol->failed)
		rc = -EIO;
	return end_writing(index, rc ? rc : clean(index));
}

int index_list_freed(struct index *index)
{
	int rc;

	if (volume_usage(index->vol).retired_segments >= index->listed_emptied)
		return 0;
	begin_writing(index);
	rc = checkpoint(index);
	return end_writing(index, rc ? rc : clean(index));
}

static int maintain(struct index *index, bool always)
{
	int rc = 0;

	begin_writing(index);
	if (always ? !index->cache.dirty_bytes : index_pressure(index) == PRESSURE_NONE)
		return end_writing(index, 0);
	/* A reader that has gone may have left the only room there is. */
	if (volume_usage(index->vol).retired_segments)
		rc = free_retired(index);
	if (!rc)
		rc = checkpoint_is_due(index, 1) ? checkpoint(index) : spill(index, NULL);
	/* Only a checkpoint lets go of the old nodes. */
	if (rc == -ENOSPC && !index->frozen)
		rc = checkpoint(index);
	return end_writing(index, rc ? rc : clean(index));
}

int index_maintain(struct index *index)
{
	return maintain(index, false);
}

int index_spill(struct index *index)
{
	return maintain(index, true);
}

/* A quarter at a time, since there may be no room for two whole copies. */
int index_rewrite(struct index *index)
{
	uint64_t end, floor = 0;
	int rc = 0;

	begin_writing(index);
	end = volume_cursors(index->vol).serial;
	volume_extend(index->vol, index->writer.segment.serial, index->writer.segment.append, 1,
	              true);
	index->writer.segment.serial = 0;
	while (!rc && floor < end) {
		uint64_t previous = floor;

		rc = choose_floor(index, &floor);
		floor = floor > previous ? min64(floor, end) : end;
		if (!rc)
			rc = evacuate_below(index, floor);
		if (!rc)
			rc = checkpoint(index);
		if (!rc)
			rc = free_retired(index);
	}
	return end_writing(index, rc);
}

void index_freeze(struct index *index, bool frozen)
{
	begin_writing(index);
	index->frozen = frozen;
	end_writing(index, 0);
}

int index_relieve(struct index *index, bool from_scratch)
{
	struct manifest spilled;
	bool bloated;
	int rc;

	if (index->cache.dirty_bytes < index->dirty_limit)
		return 0;
	bloated = is_bloated(index);
	if (bloated && !from_scratch)
		return 0;
	rc = bloated ? evacuate(index) : 0;
	if (!rc)
		rc = spill(index, &spilled);
	if (!rc && bloated) {
		volume_retire(index->vol, roots_floor(spilled.roots));
		rc = free_retired(index);
	}
	return rc == -ENOSPC ? 0 : rc;
}
