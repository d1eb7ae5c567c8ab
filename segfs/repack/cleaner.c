#include "segfs/repack/cleaner.h"

#include <sched.h>

#include "segfs/index/checkpoint.h"
#include "segfs/repack/pack.h"

#define STEPS_AT_A_TIME 64

void cleaner_destroy(struct cleaner *cleaner)
{
	map_free(&cleaner->stuck);
	map_free(&cleaner->slack);
}

void tidy_begin(struct tidy *tidy, struct cleaner *cleaner, const struct segfs_progress *progress)
{
	*tidy = (struct tidy){
		.cleaner = cleaner, .engine = cleaner->engine, .progress = progress, .stage = ""};
	op_begin(&tidy->op, tidy->engine, SEGFS_NOW);
	tidy->op.inside = false;
	op_claim_tidying(&tidy->op);
}

int tidy_end(struct tidy *tidy, int rc)
{
	tidy->engine->packing_room = pack_room(tidy->cleaner);
	op_end(&tidy->op);
	return rc;
}

void tidy_stage(struct tidy *tidy, const char *stage, uint64_t total)
{
	tidy->stage = stage;
	tidy->done = 0;
	tidy->total = total;
}

int tidy_step(struct tidy *tidy)
{
	const struct segfs_progress *progress = tidy->progress;
	struct engine *engine = tidy->engine;
	bool go_on = true, crowded = engine->background;

	if (!tidy->total)
		tidy->done++;
	if (tidy->steps++ % STEPS_AT_A_TIME)
		return 0;
	op_move_on(&tidy->op);
	/* Failing to spill only takes memory, and a failed device is noticed by the next write. */
	if (!engine->read_only && index_pressure(&engine->index) == PRESSURE_FULL)
		index_maintain(&engine->index);
	pthread_mutex_unlock(&engine->lock);
	if (progress && progress->report)
		go_on = progress->report(progress->context, tidy->stage, tidy->done, tidy->total);
	if (crowded)
		sched_yield();
	pthread_mutex_lock(&engine->lock);
	return go_on && !tidy->cleaner->stopping ? 0 : -ECANCELED;
}
