#include "segfs/check/salvage.h"

#include <inttypes.h>

#include "segfs/check/rules.h"
#include "segfs/fs/load.h"
#include "segfs/index/checkpoint.h"
#include "segfs/object/rollback.h"
#include "segfs/object/settings.h"
#include "segfs/repack/compound.h"
#include "segfs/repack/history.h"

int salvage_progress(struct salvage *salvage, const char *stage, const struct walk *walk)
{
	const segment_list *all = &salvage->survey.segments;
	const struct segment *found = survey_find(&salvage->survey, walk->segment.serial);

	return checker_progress(salvage->checker, stage, found ? (uint64_t)(found - all->at) : 0,
	                        all->count);
}

static void close_old(struct salvage *salvage)
{
	if (salvage->old)
		engine_destroy(salvage->old);
	free(salvage->old);
	salvage->old = NULL;
}

/* Opens the newest checkpoint that can be read, if any can, and lists its segments. */
static int open_old(struct salvage *salvage, const struct segfs_options *options,
                    segment_list *known)
{
	const struct volume *vol = &salvage->engine->vol;
	const struct survey *survey = &salvage->survey;

	for (size_t i = 0; hint_is_usable(survey, i); i++) {
		int rc;

		salvage->old = malloc(sizeof(*salvage->old));
		if (!salvage->old)
			return -ENOMEM;
		engine_init(salvage->old, vol->named, &vol->identity, options);
		rc = index_load(&salvage->old->index, &survey->hints.at[i], &salvage->indexed);
		if (!rc)
			return volume_list(&salvage->old->vol, false, known);
		close_old(salvage);
		if (rc == -ENOMEM)
			return rc;
	}
	return 0;
}

static int find_log(struct salvage *salvage, const struct segfs_options *options)
{
	struct volume *vol = &salvage->engine->vol;
	struct survey *survey = &salvage->survey;
	segment_list known = {0};
	struct segment segment;
	int rc = volume_survey(vol, survey);

	if (!rc)
		rc = open_old(salvage, options, &known);
	if (!rc)
		rc = trace_log(vol, survey, &known, &salvage->trace);
	/* The old index does not make up for a segment that has nowhere to be. */
	for (size_t i = 0; !rc && i < known.count; i++)
		if (known.at[i].kind == SEGMENT_LOG && !known.at[i].retired &&
		    known.at[i].serial <= salvage->indexed.serial &&
		    !volume_get(vol, known.at[i].serial, &segment))
			salvage->indexed = (struct position){.serial = known.at[i].serial};
	for (size_t i = 0; !rc && i < known.count; i++)
		salvage->checker->records_lost |= known.at[i].kind == SEGMENT_PACKED &&
		                                  !known.at[i].retired &&
		                                  !volume_get(vol, known.at[i].serial, &segment);
	/* With no inventory to go by, nothing tells that a packed segment is missing. */
	salvage->checker->records_lost |= !salvage->old && vol->hint.round;
	vec_free(&known);
	salvage->settled = survey_settled(survey);
	if (lies_before(&salvage->indexed, salvage->settled.serial, salvage->settled.records))
		salvage->settled = salvage->indexed;
	return rc;
}

/* A hint that names no checkpoint keeps every older one from being used. */
static int disown_index(struct salvage *salvage)
{
	struct engine *engine = salvage->engine;
	const struct survey *survey = &salvage->survey;
	struct hint none = {.settled = salvage->settled.serial};
	int rc = volume_jump(&engine->vol, survey->last_serial);

	engine->index.sequence = survey->hints.count ? survey->hints.at[0].sequence : 0;
	none.sequence = ++engine->index.sequence;
	engine->index.round = none.round = engine->vol.hint.round;
	engine->index.intact = none.intact = engine->vol.hint.intact;
	if (!rc)
		rc = volume_publish(&engine->vol, &none);
	for (size_t i = 0; !rc && i < survey->emptied.count; i++)
		rc = volume_add(&engine->vol, &survey->emptied.at[i]);
	if (!rc)
		rc = volume_resume_round(&engine->vol);
	if (!rc)
		rc = tail_seal(&engine->vol, &salvage->trace.tail);
	if (rc)
		return rc;
	volume_retire(&engine->vol, UINT64_MAX);
	rc = volume_free_retired(&engine->vol);
	return rc < 0 ? rc : 0;
}

static int resume_log(struct salvage *salvage)
{
	struct engine *engine = salvage->engine;
	struct position *end = &salvage->trace.tail.end;
	struct segment fresh;
	int rc;

	end->next_object =
		max64(max64(end->next_object, salvage->indexed.next_object), FIRST_USER_COUNTER);
	end->sequence = max64(end->sequence, salvage->indexed.sequence);
	if (salvage->trace.ragged) {
		volume_extend(&engine->vol, end->serial, end->append, end->records, true);
		rc = volume_allocate(&engine->vol, SEGMENT_LOG, 0, &fresh);
		if (rc)
			return rc;
		end->serial = fresh.serial;
		end->append = fresh.append;
		end->records = fresh.records;
	}
	/* No checkpoint is due until the losses are on record. */
	engine->index.changes = 0;
	rc = log_resume(&engine->log, end);
	return rc ? rc : log_confirm(&engine->log, true);
}

static int restore_settings(struct salvage *salvage)
{
	struct checker *checker = salvage->checker;
	struct record seed = settings_seed(salvage->engine);
	int rc;

	PERSIST(rc, settings_load(&checker->op));
	if (rc != -ENOENT)
		return rc;
	seed.create = min64(salvage->first_tid, salvage->engine->log.head.tid);
	rc = mend_put(checker, seed, false);
	if (!rc)
		PERSIST(rc, settings_load(&checker->op));
	return rc;
}

/* Marks a gap as known. Until then a later repair would doubt it afresh. */
static int acknowledge(struct volume *vol, const struct bare_range *range)
{
	struct table table;
	int rc = table_open(&table, vol, range->serial);

	for (uint32_t i = range->first; !rc && i < range->end; i++) {
		struct record record;

		if (!table_get(&table, i, &record))
			record = (struct record){
				.serial = range->serial, .index = i, .type = RECORD_PAD};
		else if (record.type != RECORD_COMMIT || (record.flags & RECORD_LOST))
			continue;
		record.flags |= RECORD_LOST;
		rc = table_put(vol, &record);
	}
	table_close(&table);
	return rc;
}

/* The tables still have what was pruned and not yet repacked. */
static int forget_pruned(struct checker *checker)
{
	struct cleaner cleaner = {.engine = checker->engine};
	struct segfs_prune_result result = {0};
	struct tidy tidy;
	int rc;

	tidy_begin(&tidy, &cleaner, NULL);
	checker->engine->index.totals.miscounted = true;
	rc = history_sweep(&tidy, ALL_TIDS, &result);
	return tidy_end(&tidy, rc ? rc : history_recount(&tidy));
}

static int mend(struct salvage *salvage, bool whole)
{
	int rc = doubts_attribute(salvage);

	if (!rc)
		rc = forget_pruned(salvage->checker);
	return rc || !whole ? rc : rules_apply(salvage->checker);
}

/*
 * If the end of a compound may be among what is lost, undoing it could take all that followed.
 * Then it is kept, as far as it goes. The next mount clears up after one that is undone.
 */
static int settle_compound(struct salvage *salvage)
{
	struct checker *checker = salvage->checker;
	struct engine *engine = salvage->engine;
	struct cleaner cleaner = {.engine = engine};
	bool ended = gaps_find(&engine->gaps, engine->pending), doubted = false;
	int rc;

	if (!engine->compound.unfinished)
		return 0;
	for (size_t i = 0; i < salvage->doubts.count; i++)
		doubted |= doubt_concerns(salvage, &salvage->doubts.at[i], OBJECT_LOCAL) &&
		           salvage->doubts.at[i].to >= engine->pending;
	if (!ended && !doubted) {
		rc = compound_undo(&cleaner);
		cleaner_destroy(&cleaner);
		return rc;
	}
	if (!ended)
		checker_tell(checker, SEGFS_FINDING_LOST, 0, SEGFS_NOW,
		             "a transaction that began at TID 0x%016" PRIx64
		             " may be only partly there",
		             engine->pending);
	return compound_dismiss(&checker->op);
}

static int make_whole(struct salvage *salvage)
{
	struct checker *checker = salvage->checker;
	struct engine *engine = salvage->engine;
	int rc = restore_settings(salvage);

	if (!rc && checker->donor)
		rc = refill_from_replica(salvage);
	if (!rc)
		rc = rollback_finish(&checker->op, true);
	if (!rc)
		rc = settle_compound(salvage);
	for (size_t i = 0; i < salvage->doubts.count; i++)
		checker->records_lost |= doubt_is_real(salvage, &salvage->doubts.at[i]);
	if (!rc)
		rc = diverge_at_losses(salvage);
	if (!rc)
		rc = diverge_to_mend(salvage, mend);
	if (!rc)
		rc = log_confirm(&engine->log, true);
	for (size_t i = 0; !rc && i < salvage->bare.count; i++)
		rc = acknowledge(&engine->vol, &salvage->bare.at[i]);
	return rc ? rc : index_checkpoint(&engine->index);
}

int salvage(struct checker *checker, struct segfs *fs, struct segfs_device *dev,
            const struct identity *identity)
{
	const struct segfs_options options = {.cache_size = checker->options->cache_size,
	                                      .env = checker->options->env};
	struct salvage salvage = {.checker = checker, .engine = &fs->engine};
	int rc;

	engine_init(&fs->engine, dev, identity, &options);
	checker_begin(checker, fs);
	rc = find_log(&salvage, &options);
	if (!rc && salvage.old)
		rc = recall_from_old_index(&salvage);
	close_old(&salvage);
	if (!rc)
		rc = disown_index(&salvage);
	if (!rc)
		rc = rebuild_index(&salvage);
	if (!rc)
		rc = resume_log(&salvage);
	if (!rc)
		rc = make_whole(&salvage);
	if (fs->engine.vol.failed)
		rc = -fs->engine.vol.failed;
	checker_end(checker, rc);
	engine_destroy(&fs->engine);
	survey_free(&salvage.survey);
	vec_free(&salvage.blind);
	map_free(&salvage.unstamped);
	map_free(&salvage.buried);
	vec_free(&salvage.doubts);
	vec_free(&salvage.bare);
	return rc;
}
