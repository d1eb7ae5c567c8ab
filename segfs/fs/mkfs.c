/* Makes a filesystem: one transaction with the settings and the root, and a checkpoint. */
#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"
#include "segfs/object/master.h"
#include "segfs/object/settings.h"
#include "segfs/segment/probe.h"

#define DEFAULT_SEGMENT_SIZE (64 * MIB)
/* Smaller segments are chosen until there are this many. */
#define SEGMENTS_WANTED 256
#define SEGMENTS_MAX (UINT64_C(1) << 31)

static uint64_t segment_size_for(uint64_t size, const struct segfs_mkfs_options *options)
{
	uint64_t segment_size = DEFAULT_SEGMENT_SIZE;

	if (options->segment_size)
		return options->segment_size;
	while (segment_size > SEGFS_SEGMENT_SIZE_MIN && size / segment_size < SEGMENTS_WANTED)
		segment_size /= 2;
	return segment_size;
}

int segfs_mkfs_check(uint64_t size, const struct segfs_mkfs_options *options,
                     struct segfs_error *err)
{
	uint64_t segment_size = segment_size_for(size, options);

	if (segment_size & (segment_size - 1))
		return error_set(err, -EINVAL, "the segment size must be a power of two");
	if (segment_size < SEGFS_SEGMENT_SIZE_MIN || segment_size > SEGFS_SEGMENT_SIZE_MAX)
		return error_set(err, -EINVAL, "the segment size must be from 1 MiB to 4 GiB");
	if (size / segment_size < SEGFS_SEGMENTS_MIN)
		return error_set(err, -EINVAL,
		                 "too small: segments of %" PRIu64 " MiB need at least %" PRIu64
		                 " MiB",
		                 segment_size / MIB, SEGFS_SEGMENTS_MIN * segment_size / MIB);
	if (size / segment_size > SEGMENTS_MAX)
		return error_set(err, -EINVAL, "too many segments; choose a larger segment size");
	if (options->label && strlen(options->label) > SEGFS_LABEL_MAX)
		return error_set(err, -EINVAL, "the label is longer than %d bytes",
		                 SEGFS_LABEL_MAX);
	if ((unsigned)options->codec > SEGFS_CODEC_ZSTD)
		return error_set(err, -EINVAL, "unknown compression");
	return 0;
}

/* Version 4 of RFC 4122. */
static int make_uuid(const struct segfs_env *env, uint8_t uuid[16])
{
	int rc = env_random(env, uuid, 16);

	uuid[6] = (uuid[6] & 0x0f) | 0x40;
	uuid[8] = (uuid[8] & 0x3f) | 0x80;
	return rc;
}

static int make_identity(uint64_t size, const struct segfs_mkfs_options *options,
                         struct identity *identity)
{
	int rc;

	*identity = (struct identity){.segment_size = segment_size_for(size, options)};
	identity->slots = (uint32_t)(size / identity->segment_size);
	if (options->label)
		memcpy(identity->label, options->label, strlen(options->label));
	rc = make_uuid(&options->env, identity->uuid);
	if (!rc)
		rc = env_random(&options->env, &identity->hash_seed, sizeof(identity->hash_seed));
	return rc ? rc : make_uuid(&options->env, identity->device_uuid);
}

static int first_transaction(struct op *op, const struct segfs_mkfs_options *options)
{
	struct inode root = {.st = {.ino = SEGFS_ROOT,
	                            .parent = SEGFS_ROOT,
	                            .mode = S_IFDIR | 0755,
	                            .nlink = 2,
	                            .uid = options->uid,
	                            .gid = options->gid}};
	int rc = change_begin(op);

	if (rc)
		return rc;
	touch(op, &root);
	root.st.atime = op->now;
	root.st.birth_tid = op->engine->txn.tid;
	rc = settings_create(op);
	if (!rc)
		rc = master_put_original(op, SEGFS_ROOT);
	if (!rc)
		rc = inode_store(op, &root);
	return rc ? rc : change_commit(op, PURPOSE_GROW);
}

static int format(struct engine *engine, const struct segfs_mkfs_options *options)
{
	struct position start = {.next_object = FIRST_USER_COUNTER};
	struct segment first;
	struct op op;
	int rc = volume_allocate(&engine->vol, SEGMENT_LOG, 0, &first);

	engine->codec = (int)options->codec;
	if (rc)
		return rc;
	start.serial = first.serial;
	start.append = first.append;
	start.records = first.records;
	rc = log_resume(&engine->log, &start);
	if (!rc)
		rc = index_clear(&engine->index);
	if (rc)
		return rc;
	rc = op_enter(&op, engine, SEGFS_NOW);
	while (rc == RETRY)
		rc = first_transaction(&op, options);
	if (!rc)
		rc = log_confirm(&engine->log, true);
	if (!rc)
		rc = index_checkpoint(&engine->index);
	return op_leave(&op, rc);
}

int segfs_mkfs(struct segfs_device *dev, const struct segfs_mkfs_options *options,
               struct segfs_error *err)
{
	const struct segfs_options plain = {.env = options->env};
	struct identity identity;
	struct engine engine;
	int rc = segfs_mkfs_check(dev->size, options, err);

	if (rc)
		return rc;
	rc = make_identity(dev->size, options, &identity);
	if (rc)
		return error_sys(err, rc, "cannot get random bytes");
	rc = probe_wipe(dev);
	if (rc)
		return error_sys(err, rc, "cannot erase the old filesystem");
	engine_init(&engine, dev, &identity, &plain);
	rc = format(&engine, options);
	if (engine.vol.failed)
		rc = -engine.vol.failed;
	engine_destroy(&engine);
	return rc ? error_sys(err, rc, "cannot write the filesystem") : 0;
}
