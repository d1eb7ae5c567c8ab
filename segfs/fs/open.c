/* Opening, which recovers; syncing; and closing. */
#include "segfs/base/env.h"
#include "segfs/device/locks.h"
#include "segfs/fs/fs.h"
#include "segfs/fs/load.h"
#include "segfs/index/checkpoint.h"
#include "segfs/index/replay.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"

#define SERIAL_JUMP (UINT32_C(1) << 20)

/*
 * A crash may have left segments whose serials no commit mentions. The serials jump
 * past those, and a commit makes the jump durable before any is used.
 */
static int become_writer(struct engine *engine, const struct loaded *loaded)
{
	struct cursors next = volume_cursors(&engine->vol);
	uint32_t noise = 0;
	int rc = env_random(&engine->vol.env, &noise, sizeof(noise));

	next.serial += SERIAL_JUMP + noise % SERIAL_JUMP;
	volume_advance(&engine->vol, next);
	pthread_mutex_unlock(&engine->lock);
	if (!rc)
		rc = tail_seal(&engine->vol, &loaded->tail);
	pthread_mutex_lock(&engine->lock);
	if (!rc)
		rc = log_confirm(&engine->log, true);
	if (loaded->newest)
		store_resume(&engine->index.writer, &engine->vol.hint.root);
	return rc == -ENOSPC && !engine->vol.failed ? 0 : rc;
}

static int recover(struct engine *engine, const struct loaded *loaded)
{
	struct replay replay = {.index = &engine->index, .writable = !engine->read_only};
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	rc = log_resume(&engine->log, &loaded->tail.end);
	if (!rc && !engine->read_only)
		rc = become_writer(engine, loaded);
	if (!rc)
		rc = replay_tail(&replay, &loaded->tail);
	replay_end(&replay);
	if (!rc) {
		do
			rc = settings_load(&op);
		while (rc == RETRY);
	}
	if (!rc && !engine->read_only)
		rc = sweep_orphans(&op);
	return op_leave(&op, rc);
}

static int explain_recovery(const struct engine *engine, int rc, struct segfs_error *err)
{
	if (engine->vol.failed)
		return error_sys(err, -engine->vol.failed, "cannot write");
	if (rc == -EIO || rc == -EBADMSG || rc == -ENOENT)
		return error_set(err, -EUCLEAN, "the index is damaged; run segfs fsck --repair");
	return error_sys(err, rc, "cannot open");
}

static int start(struct segfs *fs, struct segfs_device *dev, const struct segfs_options *options,
                 struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct identity identity;
	struct loaded loaded;
	int rc = load_identity(dev, false, &identity, err);

	if (rc)
		return rc;
	rc = load_checkpoint(engine, dev, &identity, options, &loaded, err);
	if (!rc) {
		rc = recover(engine, &loaded);
		if (!rc && options->background && !options->read_only)
			rc = workers_start(fs);
		if (rc)
			rc = explain_recovery(engine, rc, err);
	}
	tail_free(&loaded.tail);
	if (rc)
		engine_destroy(engine);
	else if (options->read_only)
		locks_unpin_from(dev, volume_cursors(&engine->vol).serial);
	return rc;
}

int segfs_open(struct segfs_device *dev, const struct segfs_options *options, struct segfs **fs,
               struct segfs_error *err)
{
	int rc = options->read_only ? locks_take_reader(dev, options->wait_ms, err)
	                            : locks_take_writer(dev, options->wait_ms, err);

	*fs = NULL;
	if (rc)
		return rc;
	*fs = calloc(1, sizeof(**fs));
	rc = *fs ? start(*fs, dev, options, err) : error_sys(err, -ENOMEM, "cannot open");
	if (rc) {
		locks_release(dev);
		free(*fs);
		*fs = NULL;
	}
	return rc;
}

/* What has been synced is safe without a confirmation or a checkpoint, if those have no room. */
static int finish(struct engine *engine)
{
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	map_free(&engine->holds);
	sweep_orphans(&op);
	rc = log_confirm(&engine->log, false);
	if (!rc)
		rc = index_checkpoint(&engine->index);
	if (engine->vol.failed)
		rc = -EIO;
	return op_leave(&op, rc == -ENOSPC ? 0 : rc);
}

int segfs_close(struct segfs *fs, struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct segfs_device *dev = engine->vol.dev;
	int rc = 0;

	if (!engine->read_only) {
		locks_stop_serving(dev);
		workers_stop(fs);
		rc = finish(engine);
	}
	if (rc)
		error_sys(err, engine->vol.failed ? -engine->vol.failed : rc,
		          "changes since the last sync may be lost");
	engine_destroy(engine);
	free(fs);
	locks_release(dev);
	return rc;
}

int segfs_sync(struct segfs *fs, uint64_t *tid)
{
	struct engine *engine = &fs->engine;
	int rc;

	pthread_mutex_lock(&engine->lock);
	if (tid)
		*tid = engine->log.head.tid;
	rc = log_sync(&engine->log);
	pthread_mutex_unlock(&engine->lock);
	return rc;
}

int segfs_settle(struct segfs *fs)
{
	struct engine *engine = &fs->engine;
	int rc;

	pthread_mutex_lock(&engine->lock);
	rc = log_confirm(&engine->log, false);
	pthread_mutex_unlock(&engine->lock);
	return rc;
}

int segfs_checkpoint(struct segfs *fs)
{
	struct engine *engine = &fs->engine;
	int rc;

	pthread_mutex_lock(&engine->lock);
	rc = engine->read_only ? -EROFS : index_checkpoint(&engine->index);
	pthread_mutex_unlock(&engine->lock);
	return rc;
}
