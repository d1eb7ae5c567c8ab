/* Opening, which recovers; syncing; and closing. */
#include "segfs/device/locks.h"
#include "segfs/fs/fs.h"
#include "segfs/fs/load.h"
#include "segfs/index/checkpoint.h"
#include "segfs/index/replay.h"
#include "segfs/object/noindex.h"
#include "segfs/object/rollback.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"

/* A commit makes the jump in serials durable before any is used. */
static int become_writer(struct engine *engine, const struct loaded *loaded)
{
	int rc = volume_jump(&engine->vol, 0);

	pthread_mutex_unlock(&engine->lock);
	if (!rc)
		rc = volume_begin_epoch(&engine->vol);
	if (!rc)
		rc = tail_seal(&engine->vol, &loaded->tail);
	if (!rc)
		rc = volume_resume_round(&engine->vol);
	pthread_mutex_lock(&engine->lock);
	if (!rc)
		rc = log_confirm(&engine->log, true);
	if (loaded->newest)
		store_resume(&engine->index.writer, &engine->vol.hint.root);
	return rc == -ENOSPC && !engine->vol.failed ? 0 : rc;
}

static int recover(struct segfs *fs, const struct loaded *loaded)
{
	struct engine *engine = &fs->engine;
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
	if (!rc)
		PERSIST(rc, settings_load(&op));
	/* If either fails, the state before it can still be read. */
	if (!rc && !engine->read_only && (rollback_finish(&op, false) || transaction_undo(fs)))
		return op_leave(&op, 0);
	if (!rc && !engine->read_only)
		rc = sweep_orphans(&op);
	return op_leave(&op, rc);
}

static int explain_recovery(const struct engine *engine, int rc, struct segfs_error *err)
{
	if (engine->vol.failed)
		return error_sys(err, -engine->vol.failed, "cannot write");
	if (rc == -EIO && engine->vol.identity.missing)
		return name_missing(&engine->vol.identity, "the rest cannot be read without it",
		                    err);
	if (rc == -EIO || rc == -EBADMSG || rc == -ENOENT)
		return error_set(err, -EUCLEAN, "the index is damaged; run segfs fsck --repair");
	return error_sys(err, rc, "cannot open");
}

static int start_without_index(struct engine *engine, struct segfs_error *err)
{
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	rc = noindex_start(engine);
	if (!rc)
		PERSIST(rc, settings_load(&op));
	op_leave(&op, rc);
	if (rc == -ENOMEM)
		return error_sys(err, rc, "cannot open");
	return rc ? error_set(err, -EUCLEAN, "the log is damaged; run segfs fsck --repair") : 0;
}

int fs_start(struct segfs *fs, struct segfs_device *dev, const struct identity *identity,
             const struct segfs_options *options, struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct loaded loaded = {0};
	int rc;

	if (options->no_index) {
		engine_init(engine, dev, identity, options);
		space_start(fs);
		rc = start_without_index(engine, err);
	} else if (!(rc = load_checkpoint(engine, dev, identity, options, &loaded, err))) {
		engine->following = options->following;
		fs->cleaner.engine = engine;
		rc = recover(fs, &loaded);
		space_start(fs);
		if (!rc)
			space_resume(fs);
		if (!rc && options->background && !options->read_only)
			rc = workers_start(fs);
		if (rc)
			rc = explain_recovery(engine, rc, err);
	}
	tail_free(&loaded.tail);
	if (rc)
		fs_stop(fs);
	return rc;
}

void fs_stop(struct segfs *fs)
{
	cleaner_destroy(&fs->cleaner);
	noindex_stop(&fs->engine);
	engine_destroy(&fs->engine);
}

static int start(struct segfs *fs, struct segfs_device *dev, const struct segfs_options *options,
                 struct segfs_error *err)
{
	uint64_t pinned = options->read_only ? options->pinned_tid : 0;
	struct identity identity = {.slots = UINT32_MAX};
	int rc = load_identity(dev, options, &identity, err);

	if (options->no_index && !options->read_only)
		return error_set(err, -EINVAL, "without its index a volume can only be read");
	if (!rc && pinned && (rc = locks_pin_tid(dev, pinned)))
		return error_sys(err, rc, "cannot lock");
	if (!rc)
		rc = fs_start(fs, dev, &identity, options, err);
	while (load_was_overtaken(&rc, dev, options, &identity, err)) {
		memset(fs, 0, sizeof(*fs));
		rc = fs_start(fs, dev, &identity, options, err);
	}
	if (!rc && pinned && (rc = segfs_check_tid(fs, pinned, err)))
		fs_stop(fs);
	fs->pinned_tid = pinned;
	if (!rc && options->read_only)
		locks_unpin_from(dev, pinned ? 0 : volume_cursors(&fs->engine.vol).serial);
	return rc;
}

int segfs_open(struct segfs_device *dev, const struct segfs_options *options, struct segfs **fs,
               struct segfs_error *err)
{
	int rc = locks_take(dev, options, err);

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
static int finish(struct segfs *fs)
{
	struct engine *engine = &fs->engine;
	struct op op;
	int rc;

	pthread_mutex_lock(&engine->lock);
	if (engine->compound.open)
		transaction_undo(fs);
	op_begin(&op, engine, SEGFS_NOW);
	counts_free(&engine->holds);
	sweep_orphans(&op);
	space_finish(fs);
	rc = log_confirm(&engine->log, false);
	if (!rc)
		rc = index_checkpoint(&engine->index);
	if (!rc)
		rc = index_list_freed(&engine->index);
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
		rc = finish(fs);
	}
	if (rc)
		error_sys(err, engine->vol.failed ? -engine->vol.failed : rc,
		          "changes since the last sync may be lost");
	fs_stop(fs);
	locks_release(dev);
	free(fs);
	return rc;
}

int segfs_sync(struct segfs *fs, uint64_t *tid)
{
	struct engine *engine = &fs->engine;
	int rc;

	pthread_mutex_lock(&engine->lock);
	if (tid)
		*tid = engine_tid(engine);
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
