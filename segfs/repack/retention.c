#include "segfs/repack/retention.h"

#include "segfs/base/env.h"
#include "segfs/object/settings.h"
#include "segfs/repack/history.h"
#include "segfs/repack/prune.h"

#define HOUR (3600 * NSEC_PER_SEC)
#define DAY (24 * HOUR)
/* A clock that has moved further than this since it was last seen may have jumped. */
#define JUMP (14 * DAY)

static int load_clock(struct tidy *tidy, uint64_t *seen, uint64_t *trusted)
{
	int rc;

	*seen = *trusted = tidy->engine->first_tid;
	PERSIST(rc, setting_get(&tidy->op, LOCAL_CLOCK_SEEN, seen));
	if (!rc)
		PERSIST(rc, setting_get(&tidy->op, LOCAL_CLOCK_TRUSTED, trusted));
	return rc;
}

/*
 * History ages by a clock of its own, which does not follow a jump forward. A long time
 * switched off looks the same, so it then runs at double speed until it has caught up.
 */
static int read_clock(struct tidy *tidy)
{
	struct cleaner *cleaner = tidy->cleaner;
	uint64_t now = min64(env_clock(&tidy->engine->vol.env), TID_LIMIT), elapsed;
	int rc = cleaner->clock_seen
	                 ? 0
	                 : load_clock(tidy, &cleaner->clock_seen, &cleaner->clock_trusted);

	if (rc) {
		cleaner->clock_seen = 0;
		return rc;
	}
	/* A clock that has gone back stands still for us, until it is no longer behind. */
	if (now < cleaner->clock_trusted)
		return 0;
	elapsed = excess(now, cleaner->clock_seen);
	cleaner->clock_trusted =
		min64(now, cleaner->clock_trusted + (elapsed > JUMP ? 0 : 2 * elapsed));
	cleaner->clock_seen = now;
	return 0;
}

static int store_clock(struct tidy *tidy)
{
	int rc = change_begin(&tidy->op);

	if (!rc)
		rc = setting_put(&tidy->op, LOCAL_CLOCK_SEEN, tidy->cleaner->clock_seen);
	if (!rc)
		rc = setting_put(&tidy->op, LOCAL_CLOCK_TRUSTED, tidy->cleaner->clock_trusted);
	return rc ? rc : change_commit(&tidy->op, PURPOSE_REPAIR);
}

int retention_remember(struct tidy *tidy)
{
	uint64_t seen, trusted;
	int rc = read_clock(tidy);

	if (!rc)
		rc = load_clock(tidy, &seen, &trusted);
	if (!rc &&
	    excess(tidy->cleaner->clock_seen, seen) + excess(seen, tidy->cleaner->clock_seen) >=
	            DAY)
		PERSIST(rc, store_clock(tidy));
	return rc;
}

static uint64_t horizon(const struct cleaner *cleaner)
{
	uint64_t seconds = min64(cleaner->engine->retention.all_seconds, TID_LIMIT / NSEC_PER_SEC);

	return excess(cleaner->clock_trusted, seconds * NSEC_PER_SEC);
}

/* The latest multiple of `step` below `tid`, if it is among the last `count` before `end`; or 0. */
static uint64_t state_before(uint64_t tid, uint64_t end, uint64_t step, uint64_t count)
{
	uint64_t state = (tid - 1) / step;

	return (end - 1) / step - state < count ? state * step : 0;
}

/* A time within a compound has no state of its own: the one before that was still the present. */
static uint64_t shown_at(const struct engine *engine, uint64_t tid)
{
	const struct gap *gap = gaps_find(&engine->gaps, tid);

	return min64(gap ? gap->first - 1 : tid, engine_tid(engine));
}

int retention_expired(struct tidy *tidy, gap_list *expired, uint64_t *distrusted_seconds)
{
	const struct engine *engine = tidy->engine;
	const struct segfs_retention *keep = &engine->retention;
	uint64_t end;
	int rc = read_clock(tidy);

	*distrusted_seconds =
		excess(tidy->cleaner->clock_seen, tidy->cleaner->clock_trusted) / NSEC_PER_SEC;
	end = horizon(tidy->cleaner);
	for (uint64_t kept = shown_at(engine, end), state; !rc && kept > engine->first_tid;
	     kept = state) {
		state = shown_at(engine, max64(state_before(kept, end, HOUR, keep->hourly),
		                               state_before(kept, end, DAY, keep->daily)));
		rc = gaps_add(expired, (struct gap){state + 1, kept - 1});
	}
	return rc;
}

/* Without those two states a sender has to list more, or start over. Only a schedule cares. */
static int spare_senders(const struct engine *engine, gap_list *expired)
{
	const struct watch *watch;

	LIST_FOREACH (watch, &engine->watches, link)
		if (gaps_spare(expired, watch->since) || gaps_spare(expired, watch->to))
			return -ENOMEM;
	return 0;
}

int retention_apply(struct tidy *tidy)
{
	struct segfs_prune_result result = {0};
	gap_list expired = {0}, next = {0};
	struct tid_range range;
	bool behind = false;
	int rc = retention_expired(tidy, &expired, &result.distrusted_seconds);

	if (!rc)
		rc = spare_senders(tidy->engine, &expired);
	if (!rc)
		rc = prune_plan(tidy, &expired, PINNING_ALL, &next);
	range = prune_extent(tidy->engine, &next);
	if (!rc && range.latest)
		rc = history_count(tidy, &next, range, &result);
	if (!rc)
		rc = history_is_behind(tidy, &behind);
	if (!rc && (result.records || behind))
		rc = prune(tidy, &expired, &result);
	/* While nothing is written nothing is lost by forgetting the clock, but for some ageing. */
	if (rc > 0 || (!rc && excess(tidy->cleaner->clock_seen, engine_tid(tidy->engine)) < HOUR))
		rc = retention_remember(tidy);
	vec_free(&expired);
	vec_free(&next);
	return rc;
}

uint64_t retention_period(const struct cleaner *cleaner)
{
	const struct engine *engine = cleaner->engine;
	uint64_t hour = HOUR / NSEC_PER_SEC;

	/* Even with nothing to prune the clock must be watched, or a quiet spell looks like a jump.
	 */
	if (engine->index.newest_deletion < horizon(cleaner))
		return hour;
	return min64(max64(engine->retention.all_seconds / 4, 1), hour);
}
