#include "segfs/repack/reclaim.h"

#include "segfs/index/checkpoint.h"
#include "segfs/object/sweep.h"
#include "segfs/repack/gone.h"
#include "segfs/repack/resume.h"
#include "segfs/repack/round.h"
#include "segfs/repack/squeeze.h"

/* No transaction that deletes takes more of the log. */
#define DELETING_COST_MAX (64 * KIB)
#define ROUND_BYTES (1024 * MIB)
/* On a volume with fewer segments, those that three streams leave half empty would be missed. */
#define SEGMENTS_FOR_STREAMS 128

bool reclaim_is_due(struct engine *engine, bool started)
{
	uint64_t part = volume_size(&engine->vol) / 128, size = engine->vol.identity.segment_size;

	/* What is kept free is not there to gather garbage, and so makes repacking cost more. */
	return space_available(engine, PURPOSE_GROW) <
	       (started ? max64(3 * part, size - size / 4) : max64(part, size / 2));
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
static int measure(struct tidy *tidy, bool thoroughly)
{
	int rc = shadow_refresh(tidy);

	return rc ? rc : gone_measure(tidy, thoroughly);
}

/* Lets go of the streams that meet the criteria, so that they can be victims. True if any. */
static bool close_streams(struct cleaner *cleaner, const struct criteria *criteria)
{
	bool any = false;

	for (int s = 0; s < STREAM_COUNT; s++) {
		struct victim victim;

		if (!cleaner->streams[s].at.serial ||
		    cleaner->streams[s].at.serial >= criteria->before ||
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

/* Whether deleting has eaten into the room that is kept for it. */
static bool is_low(struct engine *engine)
{
	return space_balance(engine, PURPOSE_TIDY) < 0;
}

/* Whether it has used that up. */
static bool is_cornered(struct engine *engine)
{
	return space_available(engine, PURPOSE_DELETE) < DELETING_COST_MAX;
}

/* A step that finds no room itself has gained nothing, and leaves it to the next. */
static int unless_full(int rc)
{
	return rc == -ENOSPC ? 0 : rc;
}

static int run_round(struct tidy *tidy, const victim_list *victims, bool urgent)
{
	struct engine *engine = tidy->engine;
	uint64_t spare = space_available(engine, PURPOSE_GROW) / engine->vol.identity.segment_size;
	bool few = engine->vol.identity.slots < SEGMENTS_FOR_STREAMS || is_low(engine);
	const struct round_options options = {
		/* In the background, it leaves writers half of what they have. */
		.segments = urgent ? UINT64_MAX : REPACK_RESERVE + spare / 2,
		.bytes = ROUND_BYTES,
		.streams = few ? 1 : STREAM_COUNT,
		.thrifty = true,
		.dense = true,
	};
	struct segfs_repack_result result = {0};

	return victims->count ? unless_full(round_run(tidy, victims, &options, &result)) : 0;
}

static int make_room(struct tidy *tidy, bool urgent, victim_list *victims)
{
	struct cleaner *cleaner = tidy->cleaner;
	struct engine *engine = tidy->engine;
	uint64_t size = engine->vol.identity.segment_size, total = volume_size(&engine->vol);
	const struct criteria criteria = {.min_gain = size / (urgent ? 32 : 16),
	                                  .before = UINT64_MAX};
	bool may_prune = !engine->retention.strict;
	struct prospects prospects;
	int rc = measure(tidy, false);

	if (!rc)
		rc = victims_choose(cleaner, &criteria, victims, &prospects);
	/* What a reader holds will come back by itself, so no history is given up for it. */
	may_prune &= !rc && prospects.skipped <= cleaner->stuck.count;
	if (!rc && may_prune && history_should_go(cleaner, victims, &prospects))
		rc = unless_full(squeeze(tidy, total / 16));
	if (!rc)
		rc = run_round(tidy, victims, urgent);
	if (!rc && may_prune && (urgent || !victims->count))
		rc = unless_full(squeeze(tidy, total / 16));
	if (!rc && urgent)
		rc = close_streams(cleaner,
		                   &(struct criteria){.min_gain = size / 4, .before = UINT64_MAX});
	if (!rc && urgent)
		rc = reclaim_orphans(tidy);
	return rc;
}

/* Ends the log's segment, if it meets the criteria, so that it can be a victim. */
static int close_head(struct tidy *tidy, const struct criteria *criteria)
{
	struct log *log = &tidy->engine->log;
	struct victim head;
	int rc = log_sync(log);

	if (!rc && volume_get(log->vol, log->head.serial, &head.segment) &&
	    head.segment.records > 1 && victim_assess(tidy->cleaner, criteria, &head))
		while (log->head.serial == head.segment.serial &&
		       (rc = log_move_on(log, false)) == RETRY)
			rc = 0;
	return rc;
}

/* What deleting took lies in the newest segments, and the ends of all streams but one are idle. */
static int close_all(struct tidy *tidy, const struct criteria *criteria)
{
	struct cleaner *cleaner = tidy->cleaner;
	struct engine *engine = tidy->engine;

	close_streams(cleaner, criteria);
	for (int s = STREAM_LIVE + 1; s < STREAM_COUNT; s++)
		cleaner->streams[s] = (struct stream){0};
	if (!is_cornered(engine) ||
	    volume_vacant(&engine->vol) < REPACK_RESERVE + index_needs(&engine->index, 0))
		return 0;
	return unless_full(close_head(tidy, criteria));
}

static int most_gain_first(const void *left, const void *right)
{
	const struct victim *a = left, *b = right;

	return a->gain != b->gain ? compare64(b->gain, a->gain)
	                          : compare64(a->segment.serial, b->segment.serial);
}

/*
 * What is too costly to do until a change would be refused. The reserves hold the round of any
 * one victim once the index is compact, so this gets back all that deleting has taken.
 */
static int last_resort(struct tidy *tidy, victim_list *victims)
{
	struct engine *engine = tidy->engine;
	struct index *index = &engine->index;
	const struct criteria criteria = {.min_gain = engine->vol.identity.segment_size / 32,
	                                  .before = UINT64_MAX};
	struct prospects prospects;
	int rc = measure(tidy, is_cornered(engine));

	if (!rc && is_low(engine))
		rc = close_all(tidy, &criteria);
	if (!rc)
		rc = victims_choose(tidy->cleaner, &criteria, victims, &prospects);
	vec_sort(victims, most_gain_first);
	/* The index holds more room while nodes are dirty, or are being written. */
	if (!rc && (victims->count || index->writing || index->cache.dirty_bytes ||
	            !index_headroom(index, 0)))
		rc = unless_full(index_checkpoint(index));
	if (!rc)
		rc = run_round(tidy, victims, true);
	/* Nothing is gained by moving nodes out of segments that a reader keeps. */
	if (rc || !victims->count || !index_is_loose(index) ||
	    prospects.skipped > tidy->cleaner->stuck.count ||
	    volume_usage(&engine->vol).retired_segments)
		return rc;
	rc = unless_full(index_rewrite(index));
	return rc ? rc : run_round(tidy, victims, true);
}

/* A dirty node holds more room than a written one, and this costs far less than all else. */
static int spill(struct engine *engine)
{
	int rc;

	if (engine->index.cache.dirty_bytes <= (is_cornered(engine) ? 0 : DIRTY_MIN))
		return 0;
	rc = index_spill(&engine->index);
	return rc ? unless_full(rc) : 1;
}

int reclaim(struct tidy *tidy, bool urgent)
{
	struct engine *engine = tidy->engine;
	uint64_t changes = engine->user_changes;
	victim_list victims = {0};
	int rc = engine->vol.failed ? -EROFS : free_retired(engine);

	if (!rc && urgent)
		rc = spill(engine);
	if (!rc)
		rc = make_room(tidy, urgent, &victims);
	if (!rc && urgent)
		rc = last_resort(tidy, &victims);
	vec_free(&victims);
	if (rc)
		return rc < 0 ? rc : 0;
	/* What others have changed meanwhile has not been looked at. */
	return urgent && engine->user_changes != changes ? 0 : -ENOSPC;
}

struct repacking {
	const struct segfs_repack_options *options;
	struct segfs_repack_result *result;
	struct criteria criteria;
	struct rewrite rewrite; /* if it is of every segment */
	victim_list victims;
	uint64_t total;
};

/* Brings the segments that are being filled within reach, if they have anything to gain. */
static int close_open(struct tidy *tidy, const struct criteria *criteria)
{
	struct engine *engine = tidy->engine;

	close_streams(tidy->cleaner, criteria);
	return engine->log.head.serial < criteria->before && space_balance(engine, PURPOSE_DELETE) >
	                                                             (int64_t)log_room(&engine->log)
	               ? close_head(tidy, criteria)
	               : 0;
}

static int prepare(struct tidy *tidy, struct repacking *repacking)
{
	const struct segfs_repack_options *options = repacking->options;
	struct criteria *criteria = &repacking->criteria;
	struct engine *engine = tidy->engine;
	uint64_t codec = options->recompress ? (uint64_t)options->codec + 1 : 0;
	bool all = options->all || options->recompress, resumed;
	struct rewrite stopped;
	int rc = engine->read_only || engine->vol.failed ? -EROFS : log_sync(&engine->log);

	if (!rc)
		rc = measure(tidy, false);
	if (!rc)
		rc = resume_get_rewrite(tidy, &stopped);
	if (rc)
		return rc;
	resumed = all && stopped.before && stopped.codec == codec;
	*criteria = (struct criteria){.min_gain = all ? 0 : engine->vol.identity.segment_size / 32,
	                              .untidy = true,
	                              .before = resumed ? stopped.before : UINT64_MAX};
	rc = close_open(tidy, criteria);
	if (!resumed)
		criteria->before = volume_cursors(&engine->vol).serial;
	if (all)
		repacking->rewrite = (struct rewrite){criteria->before, codec};
	repacking->result->resumed = resumed;
	/* A stopped one would take what this moves, in another way, for done. Room comes first. */
	if (!rc && stopped.before && stopped.codec != codec)
		rc = unless_full(resume_set_rewrite(tidy, &(struct rewrite){0}));
	return rc;
}

/* A job that takes one round stores nothing. 1 if there is to be another look for victims. */
static int note_round(struct tidy *tidy, const struct repacking *repacking, size_t emptied)
{
	int rc = 0;

	if (repacking->rewrite.before && !emptied)
		rc = resume_set_rewrite(tidy, &(struct rewrite){0});
	/* With no room for the note, the job itself can still be done. */
	else if (repacking->rewrite.before && emptied < repacking->victims.count)
		rc = unless_full(resume_set_rewrite(tidy, &repacking->rewrite));
	return rc ? rc : emptied > 0;
}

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
		.dense = spare < 2,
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
	if (!rc && repacking->victims.count)
		rc = round_run(tidy, &repacking->victims, &round, repacking->result);
	if (!rc)
		repacking->result->segments_skipped += repacking->victims.count;
	return rc < 0 ? rc : note_round(tidy, repacking, (size_t)rc);
}

int repack(struct cleaner *cleaner, const struct segfs_repack_options *options,
           struct segfs_repack_result *result)
{
	struct repacking repacking = {.options = options, .result = result};
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, cleaner, &options->progress);
	rc = tidy_end(&tidy, prepare(&tidy, &repacking));
	for (bool more = !rc; more; more = rc > 0) {
		tidy_begin(&tidy, cleaner, &options->progress);
		rc = tidy_end(&tidy, repack_some(&tidy, &repacking));
	}
	vec_free(&repacking.victims);
	return rc;
}
