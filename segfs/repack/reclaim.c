#include "segfs/repack/reclaim.h"

#include "segfs/index/checkpoint.h"
#include "segfs/object/sweep.h"
#include "segfs/repack/gone.h"
#include "segfs/repack/round.h"
#include "segfs/repack/squeeze.h"

#define ROUND_BYTES (1024 * MIB)
/* On a volume with fewer segments, those that three streams leave half empty would be missed. */
#define SEGMENTS_FOR_STREAMS 128

bool reclaim_is_due(struct engine *engine, bool started)
{
	uint64_t low = max64(volume_size(&engine->vol) / 64, engine->vol.identity.segment_size / 2);

	return space_available(engine, PURPOSE_GROW) < (started ? low + low / 2 : low);
}

static int free_retired(struct engine *engine)
{
	int freed;

	if (!volume_usage(&engine->vol).retired_segments)
		return 0;
	pthread_mutex_unlock(&engine->lock);
	freed = volume_free_retired(&engine->vol);
	pthread_mutex_lock(&engine->lock);
	return freed;
}

/* Finds what the segments' own counts take for needed, and is not. */
static int measure(struct tidy *tidy)
{
	int rc;

	if (tidy->cleaner->measured)
		return 0;
	rc = shadow_refresh(tidy);
	if (!rc)
		rc = gone_measure(tidy);
	tidy->cleaner->measured = !rc;
	return rc;
}

/* Lets go of the streams that meet the criteria, so that they can be victims. True if any. */
static bool close_streams(struct cleaner *cleaner, const struct criteria *criteria)
{
	bool any = false;

	for (int s = 0; s < STREAM_COUNT; s++) {
		struct victim victim;

		if (!cleaner->streams[s].at.serial ||
		    !volume_get(&cleaner->engine->vol, cleaner->streams[s].at.serial,
		                &victim.segment))
			continue;
		victim.segment.sealed = false;
		if (victim_assess(cleaner, criteria, &victim)) {
			cleaner->streams[s] = (struct stream){0};
			any = true;
		}
	}
	return any;
}

/*
 * Repacking is cheap only if much is garbage. History goes while the best victims are
 * mostly full, until garbage is a fifth of the volume. It is not looked at again and
 * again, since that reads all of it.
 */
static bool history_should_go(struct cleaner *cleaner, const victim_list *victims,
                              const struct prospects *prospects)
{
	struct engine *engine = cleaner->engine;
	uint64_t size = volume_size(&engine->vol), keep = 0, gain = 0;

	for (size_t i = 0; i < min64(victims->count, 4); i++) {
		keep += victims->at[i].keep;
		gain += victims->at[i].gain;
	}
	return gain < keep && prospects->garbage < size / 5 &&
	       engine->log.total_bytes - cleaner->squeezed_at >= size / 128;
}

int reclaim_orphans(struct tidy *tidy)
{
	struct engine *engine = tidy->engine;
	uint64_t tid = engine_tid(engine);
	int rc = sweep_orphans(&tidy->op);

	if (rc || engine_tid(engine) == tid)
		return rc;
	/* This finishes what a user began, so the history that it leaves may be squeezed. */
	engine->user_changes++;
	return 1;
}

static int make_room(struct tidy *tidy, bool urgent, victim_list *victims)
{
	struct cleaner *cleaner = tidy->cleaner;
	struct engine *engine = tidy->engine;
	uint64_t size = engine->vol.identity.segment_size, total = volume_size(&engine->vol);
	const struct criteria criteria = {.min_gain = size / (urgent ? 32 : 8),
	                                  .before = UINT64_MAX};
	struct round_options options = {
		/* In the background, it leaves writers half of what they have. */
		.segments =
			urgent ? UINT64_MAX
			       : REPACK_RESERVE + space_available(engine, PURPOSE_GROW) / size / 2,
		.bytes = ROUND_BYTES,
		.streams = engine->vol.identity.slots < SEGMENTS_FOR_STREAMS ? 1 : STREAM_COUNT,
		.thrifty = true,
	};
	struct segfs_repack_result result = {0};
	bool may_prune = !engine->retention.strict;
	struct prospects prospects;
	int rc = measure(tidy);

	if (!rc)
		rc = victims_choose(cleaner, &criteria, victims, &prospects);
	/* What a reader holds will come back by itself, so no history is given up for it. */
	may_prune &= !rc && prospects.skipped <= cleaner->stuck.count;
	if (!rc && may_prune && history_should_go(cleaner, victims, &prospects))
		rc = squeeze(tidy, total / 16);
	if (!rc && victims->count)
		rc = round_run(tidy, victims, &options, &result);
	if (!rc && may_prune && (urgent || !victims->count))
		rc = squeeze(tidy, total / 16);
	if (!rc && urgent)
		rc = close_streams(cleaner, &(struct criteria){.min_gain = size / 4});
	if (!rc && urgent)
		rc = reclaim_orphans(tidy);
	return rc;
}

int reclaim(struct tidy *tidy, bool urgent)
{
	victim_list victims = {0};
	int rc = tidy->engine->vol.failed ? -EROFS : free_retired(tidy->engine);

	if (!rc)
		rc = make_room(tidy, urgent, &victims);
	/* The index may be holding room that it is about to give back, and that a round needs. */
	if (!rc && urgent &&
	    (tidy->engine->index.writing || tidy->engine->index.cache.dirty_bytes) &&
	    victims.count) {
		rc = index_checkpoint(&tidy->engine->index);
		if (!rc)
			rc = make_room(tidy, urgent, &victims);
	}
	vec_free(&victims);
	if (rc)
		return rc < 0 ? rc : 0;
	return -ENOSPC;
}

/* Brings the segments that are being filled within reach, if they have anything to gain. */
static int prepare(struct tidy *tidy, struct criteria *criteria)
{
	struct engine *engine = tidy->engine;
	struct log *log = &engine->log;
	struct victim head;
	int rc = engine->read_only || engine->vol.failed ? -EROFS : log_sync(log);

	if (!rc)
		rc = measure(tidy);
	if (rc)
		return rc;
	close_streams(tidy->cleaner, criteria);
	if (volume_get(&engine->vol, log->head.serial, &head.segment) && head.segment.records > 1 &&
	    victim_assess(tidy->cleaner, criteria, &head) &&
	    space_balance(engine, PURPOSE_DELETE) > (int64_t)log_room(log)) {
		while (log->head.serial == head.segment.serial &&
		       (rc = log_move_on(log, false)) == RETRY)
			rc = 0;
	}
	criteria->before = volume_cursors(&engine->vol).serial;
	return rc;
}

struct repacking {
	const struct segfs_repack_options *options;
	struct segfs_repack_result *result;
	struct criteria criteria;
	victim_list victims;
	uint64_t total;
};

/* 1 if it is to be called again. */
static int repack_some(struct tidy *tidy, struct repacking *repacking)
{
	const struct segfs_repack_options *options = repacking->options;
	struct engine *engine = tidy->engine;
	uint64_t spare = space_available(engine, PURPOSE_GROW) / engine->vol.identity.segment_size,
		 left = 0;
	const struct round_options round = {
		.segments = REPACK_RESERVE + spare * 3 / 4,
		.bytes = options->round_bytes ? options->round_bytes : ROUND_BYTES,
		.streams = spare >= 2 ? STREAM_HISTORY + 1 : 1,
		.thrifty = true,
		.recompress = options->recompress,
		.codec = options->codec,
	};
	struct prospects prospects;
	int rc = victims_choose(tidy->cleaner, &repacking->criteria, &repacking->victims,
	                        &prospects);

	for (size_t i = 0; i < repacking->victims.count; i++)
		left += repacking->victims.at[i].keep;
	repacking->total = max64(repacking->total, left + 1);
	tidy_stage(tidy, "repacking", repacking->total);
	tidy->done = repacking->total - left - 1;
	repacking->result->segments_skipped = prospects.skipped;
	if (rc || !repacking->victims.count)
		return rc;
	rc = round_run(tidy, &repacking->victims, &round, repacking->result);
	if (!rc)
		repacking->result->segments_skipped += repacking->victims.count;
	return rc > 0 ? 1 : rc;
}

int repack(struct cleaner *cleaner, const struct segfs_repack_options *options,
           struct segfs_repack_result *result)
{
	struct repacking repacking = {.options = options, .result = result};
	struct tidy tidy;
	int rc;

	repacking.criteria.untidy = true;
	if (!options->all && !options->recompress)
		repacking.criteria.min_gain = cleaner->engine->vol.identity.segment_size / 32;
	tidy_begin(&tidy, cleaner, &options->progress);
	rc = tidy_end(&tidy, prepare(&tidy, &repacking.criteria));
	for (bool more = !rc; more; more = rc > 0) {
		tidy_begin(&tidy, cleaner, &options->progress);
		rc = tidy_end(&tidy, repack_some(&tidy, &repacking));
	}
	vec_free(&repacking.victims);
	return rc;
}
