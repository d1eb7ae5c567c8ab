/* Settings, pruning and repacking. */
#include "segfs/fs/fs.h"
#include "segfs/object/settings.h"
#include "segfs/repack/history.h"
#include "segfs/repack/prune.h"
#include "segfs/repack/reclaim.h"
#include "segfs/repack/resume.h"
#include "segfs/repack/retention.h"
#include "segfs/repack/shadow.h"

static int reclaim_now(struct engine *engine)
{
	struct segfs *fs = (struct segfs *)engine;
	struct tidy tidy;

	/* Whoever is at it may be making just the room that is needed. */
	if (engine->tidying) {
		pthread_cond_wait(&engine->unclaimed, &engine->lock);
		return 0;
	}
	tidy_begin(&tidy, &fs->cleaner, NULL);
	return tidy_end(&tidy, reclaim(&tidy, true));
}

void space_start(struct segfs *fs)
{
	_Static_assert(offsetof(struct segfs, engine) == 0, "an engine leads to its filesystem");
	fs->cleaner.engine = &fs->engine;
	fs->engine.reclaim = reclaim_now;
}

/* It only steers where records go, so the volume opens even if it cannot be read. */
void space_resume(struct segfs *fs)
{
	struct tidy tidy;

	if (fs->engine.vol.identity.devices < 2)
		return;
	pthread_mutex_lock(&fs->engine.lock);
	tidy_begin(&tidy, &fs->cleaner, NULL);
	tidy_end(&tidy, resume_leaving(&tidy));
	pthread_mutex_unlock(&fs->engine.lock);
}

/* Neither is needed for the volume to be whole, and a failed device is noticed afterwards. */
void space_finish(struct segfs *fs)
{
	struct tidy tidy;

	tidy_begin(&tidy, &fs->cleaner, NULL);
	retention_remember(&tidy);
	tidy_end(&tidy, history_recount(&tidy));
}

void segfs_config_get(struct segfs *fs, struct segfs_config *config)
{
	pthread_mutex_lock(&fs->engine.lock);
	*config = (struct segfs_config){.codec = (enum segfs_codec)fs->engine.codec,
	                                .retention = fs->engine.retention,
	                                .follow_deletions = fs->engine.follow_deletions,
	                                .sync_ms = fs->engine.sync_ms};
	pthread_mutex_unlock(&fs->engine.lock);
}

static int configure(struct op *op, const struct segfs_config *config)
{
	const struct segfs_retention *keep = &config->retention;
	const uint64_t settings[][2] = {
		{LOCAL_CODEC, config->codec},
		{LOCAL_KEEP_ALL, keep->all_seconds},
		{LOCAL_KEEP_HOURLY, keep->hourly},
		{LOCAL_KEEP_DAILY, keep->daily},
		{LOCAL_STRICT, keep->strict},
		{LOCAL_FOLLOW_DELETIONS, config->follow_deletions},
		{LOCAL_SYNC_MS, config->sync_ms},
	};
	int rc = call_begin_outside(op);

	for (size_t i = 0; !rc && i < sizeof(settings) / sizeof(settings[0]); i++)
		rc = setting_put(op, settings[i][0], settings[i][1]);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	if (rc)
		return rc;
	op->engine->codec = (int)config->codec;
	op->engine->retention = *keep;
	op->engine->follow_deletions = config->follow_deletions;
	op->engine->sync_ms = config->sync_ms;
	pthread_cond_signal(&op->engine->tidy_due);
	return 0;
}

int segfs_config_set(struct segfs *fs, const struct segfs_config *config)
{
	struct op op;
	int rc;

	if ((unsigned)config->codec > SEGFS_CODEC_ZSTD ||
	    config->retention.hourly > SEGFS_KEEP_STATES_MAX ||
	    config->retention.daily > SEGFS_KEEP_STATES_MAX)
		return -EINVAL;
	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, configure(&op, config));
	return op_leave(&op, rc);
}

static int count_slack(struct tidy *tidy, const gap_list *gaps, uint64_t *bytes)
{
	struct map by_serial = {0};
	int rc = shadow_measure(tidy, gaps, &by_serial, bytes);

	map_free(&by_serial);
	return rc;
}

static int prune_wanted(struct tidy *tidy, const gap_list *wanted, bool dry_run,
                        struct segfs_prune_result *result)
{
	struct engine *engine = tidy->engine;
	uint64_t before, after = 0;
	gap_list next = {0};
	int rc = count_slack(tidy, &engine->gaps, &before);

	if (!rc && dry_run)
		rc = prune_plan(tidy, wanted, PINNING_ALL, &next);
	if (!rc)
		rc = dry_run ? history_count(tidy, &next, ALL_TIDS, result)
		             : prune(tidy, wanted, result);
	if (rc >= 0)
		rc = count_slack(tidy, dry_run ? &next : &engine->gaps, &after);
	result->bytes += excess(after, before);
	vec_free(&next);
	return rc || dry_run ? rc : retention_remember(tidy);
}

int segfs_prune(struct segfs *fs, const struct segfs_prune_options *options,
                struct segfs_prune_result *result)
{
	gap_list wanted = {0};
	struct tidy tidy;
	int rc;

	*result = (struct segfs_prune_result){0};
	pthread_mutex_lock(&fs->engine.lock);
	tidy_begin(&tidy, &fs->cleaner, &options->progress);
	if (options->by_retention)
		rc = retention_expired(&tidy, &wanted, &result->distrusted_seconds);
	else
		rc = gaps_add(&wanted, (struct gap){max64(options->first, 1),
		                                    min64(options->last, TID_LIMIT)});
	if (!rc && !options->dry_run && !fs->engine.read_only)
		rc = reclaim_orphans(&tidy);
	/* Whoever is tidying must make room for its own records. */
	for (bool again = rc >= 0; again; again = rc == -ENOSPC && !reclaim(&tidy, true))
		rc = prune_wanted(&tidy, &wanted, options->dry_run, result);
	tidy_end(&tidy, rc);
	pthread_mutex_unlock(&fs->engine.lock);
	vec_free(&wanted);
	return rc;
}

int segfs_repack(struct segfs *fs, const struct segfs_repack_options *options,
                 struct segfs_repack_result *result)
{
	int rc;

	*result = (struct segfs_repack_result){0};
	if (options->recompress && (unsigned)options->codec > SEGFS_CODEC_ZSTD)
		return -EINVAL;
	pthread_mutex_lock(&fs->engine.lock);
	rc = repack(&fs->cleaner, options, result);
	pthread_mutex_unlock(&fs->engine.lock);
	return rc;
}

struct sharing {
	const uint64_t *tids;
	size_t count;
	uint64_t *bytes;
};

static int charge(void *context, const struct record *record)
{
	const struct sharing *sharing = context;
	size_t low = 0, high = sharing->count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (sharing->tids[middle] < record->create)
			low = middle + 1;
		else
			high = middle;
	}
	if (record->type < RECORD_SHARED && low < sharing->count &&
	    sharing->tids[low] < record->deleted &&
	    (low + 1 == sharing->count || sharing->tids[low + 1] >= record->deleted))
		sharing->bytes[low] += record_cost(record);
	return 0;
}

int segfs_snapshot_usage(struct segfs *fs, const uint64_t *tids, size_t count, uint64_t *bytes)
{
	struct sharing sharing = {tids, count, bytes};
	struct tidy tidy;
	int rc;

	if (!count)
		return 0;
	memset(bytes, 0, count * sizeof(*bytes));
	pthread_mutex_lock(&fs->engine.lock);
	tidy_begin(&tidy, &fs->cleaner, NULL);
	rc = tidy_end(&tidy, history_each(&tidy, (struct tid_range){tids[0], tids[count - 1]},
	                                  charge, &sharing));
	pthread_mutex_unlock(&fs->engine.lock);
	return rc;
}
