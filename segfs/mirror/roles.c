/* Making a slave, and making one a master. */
#include "segfs/mirror/frame.h"
#include "segfs/mirror/rewind.h"
#include "segfs/object/replica.h"
#include "segfs/object/settings.h"
#include "segfs/object/sweep.h"

static int read_greeting(const void *frame, size_t length, const struct wire_greeting **greeting,
                         struct segfs_error *err)
{
	struct parser parser;
	int rc = frame_open(frame, length, 0, &parser, err);

	return rc ? rc : greeting_open(&parser, greeting, err);
}

int segfs_stream_source(const void *frame, size_t length, struct segfs_source *source,
                        struct segfs_error *err)
{
	const struct wire_greeting *greeting;
	int rc = read_greeting(frame, length, &greeting, err);

	if (rc)
		return rc;
	*source = (struct segfs_source){.total_bytes = get64(greeting->total_bytes),
	                                .segment_size = get64(greeting->segment_size),
	                                .tid = get64(greeting->tid),
	                                .codec = (enum segfs_codec)get32(greeting->codec)};
	memcpy(source->uuid, greeting->family, sizeof(source->uuid));
	memcpy(source->label, greeting->label, sizeof(source->label));
	return 0;
}

int segfs_mkfs_slave(struct segfs_device *dev, const struct segfs_mkfs_options *options,
                     const void *frame, size_t length, struct segfs_error *err)
{
	struct segfs_mkfs_options chosen = {.segment_size = options->segment_size,
	                                    .env = options->env};
	const struct wire_greeting *greeting;
	struct origin origin;
	int rc = read_greeting(frame, length, &greeting, err);

	if (rc)
		return rc;
	chosen.label = greeting->label;
	chosen.codec = (enum segfs_codec)get32(greeting->codec);
	memcpy(origin.family, greeting->family, sizeof(origin.family));
	origin.hash_seed = get64(greeting->hash_seed);
	origin.first_tid = get64(greeting->first_tid);
	return fs_make(dev, &chosen, &origin, err);
}

static int take_over(struct op *op)
{
	struct engine *engine = op->engine;
	struct entry state;
	int rc = change_begin(op);

	if (!rc)
		rc = op_get(op, OBJECT_LOCAL, LOCAL_REPLICA, &state);
	if (!rc)
		rc = change_delete(op, &state.record);
	if (!rc)
		rc = lineage_begin(op, engine->replica.shown);
	if (!rc)
		rc = change_commit(op, PURPOSE_REPAIR);
	if (rc)
		return rc;
	lineage_begun(engine);
	/* Its slaves may have records that it lacks, and must be brought to delete them. */
	if (engine->replica.incomplete)
		engine->erased_tid = engine->log.head.tid;
	replica_set(engine, &(struct replica){0});
	engine->following = false;
	return 0;
}

static int promote(struct segfs *fs, struct op *op, uint64_t fork)
{
	int rc = rewind_to(fs, fork);

	if (!rc)
		rc = lineage_drop(op, fork + 1);
	if (!rc)
		PERSIST(rc, take_over(op));
	/* The files that were open on the old master when they were deleted. */
	if (!rc)
		rc = sweep_orphans(op);
	return rc ? rc : log_sync(&fs->engine.log);
}

static int check_promotion(const struct engine *engine, bool force, struct segfs_error *err)
{
	if (!engine->replica.slave)
		return error_set(err, -EALREADY, "it is a master already");
	if (engine->has_receiver)
		return error_set(err, -EBUSY, "it is still receiving");
	if (!engine->replica.shown)
		return error_set(err, -ENODATA, "it has not received a whole transaction yet");
	if (engine->replica.incomplete && !force)
		return error_set(
			err, -EINPROGRESS,
			"its files without history, or those once purged, have not caught up");
	return 0;
}

int segfs_promote(struct segfs *fs, bool force, uint64_t *fork, struct segfs_error *err)
{
	struct engine *engine = &fs->engine;
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	rc = check_promotion(engine, force, err);
	if (rc)
		return op_leave(&op, rc);
	*fork = engine->replica.shown;
	engine->has_receiver = true;
	rc = promote(fs, &op, *fork);
	engine->has_receiver = false;
	return op_leave(&op, rc ? error_sys(err, rc, "cannot promote") : 0);
}
