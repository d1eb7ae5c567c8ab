/* Makes a filesystem: one transaction with the settings and the root, and a checkpoint. */
#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"
#include "segfs/object/master.h"
#include "segfs/object/replica.h"
#include "segfs/object/settings.h"
#include "segfs/segment/probe.h"

#define DEFAULT_SEGMENT_SIZE (64 * MIB)
/* Smaller segments are chosen until there are this many. */
#define SEGMENTS_WANTED 256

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
	if (size / segment_size > DEVICE_SLOTS_MAX)
		return error_set(err, -EINVAL, "too many segments; %s",
		                 segment_size < SEGFS_SEGMENT_SIZE_MAX
		                         ? "choose a larger segment size"
		                         : "a device must be under 1 EiB");
	if (options->label && strlen(options->label) > SEGFS_LABEL_MAX)
		return error_set(err, -EINVAL, "the label is longer than %d bytes",
		                 SEGFS_LABEL_MAX);
	if ((unsigned)options->codec > SEGFS_CODEC_ZSTD)
		return error_set(err, -EINVAL, "unknown compression");
	return 0;
}

/* The size that suits the whole, or less so that the smallest device has enough segments. */
static uint64_t common_segment_size(struct segfs_device *list,
                                    const struct segfs_mkfs_options *options)
{
	uint64_t total = 0, smallest = UINT64_MAX, size;
	struct segfs_device *dev;

	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++) {
		total += min64(dev->size, UINT64_MAX / SEGFS_DEVICES_MAX);
		smallest = min64(smallest, dev->size);
	}
	size = segment_size_for(total, options);
	while (!options->segment_size && size > SEGFS_SEGMENT_SIZE_MIN &&
	       smallest / size < SEGFS_SEGMENTS_MIN)
		size /= 2;
	return size;
}

static int check_devices(struct segfs_device *list, const struct segfs_mkfs_options *options,
                         struct segfs_error *err)
{
	struct segfs_device *dev;
	struct segfs_error why;

	for (size_t i = 0; (dev = segfs_devices_get(list, i)); i++) {
		int rc = segfs_mkfs_check(dev->size, options, &why);

		if (rc && dev->name && segfs_devices_count(list) > 1)
			return error_set(err, rc, "%s: %s", dev->name, why.message);
		if (rc)
			return error_set(err, rc, "%s", why.message);
	}
	return segfs_devices_count(list) ? 0 : error_set(err, -EINVAL, "no device is named");
}

static int make_identity(struct segfs_device *list, const struct segfs_mkfs_options *options,
                         struct identity *identity)
{
	struct roster *roster = &identity->roster;
	struct segfs_device *dev;
	int rc;

	*identity = (struct identity){.segment_size = options->segment_size, .roster.token = 1};
	if (options->label)
		memcpy(identity->label, options->label, strlen(options->label));
	rc = env_uuid(&options->env, identity->uuid);
	memcpy(identity->family, identity->uuid, sizeof(identity->family));
	if (!rc)
		rc = env_random(&options->env, &identity->hash_seed, sizeof(identity->hash_seed));
	for (unsigned i = 0; !rc && (dev = segfs_devices_get(list, i)); i++) {
		rc = member_create(&roster->members[i], &options->env, dev->name,
		                   (uint32_t)(dev->size / identity->segment_size));
		identity->named[i] = (uint8_t)(i + 1);
	}
	identity->slots = roster_slots(roster);
	identity->devices = roster_count(roster);
	roster->epoch = identity->devices > 1;
	return rc;
}

static int prepare_devices(struct segfs_device *list, const struct identity *identity)
{
	struct segfs_device *dev;
	int rc = 0;

	for (unsigned i = 0; !rc && (dev = segfs_devices_get(list, i)); i++) {
		rc = probe_wipe(dev);
		if (!rc && identity->devices > 1)
			rc = device_stamp(dev, identity, i, &(struct hint){0});
	}
	return rc;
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

/* The hash seed's create TID is the first TID, and the root comes with the first delta. */
static int first_of_slave(struct op *op, const struct origin *origin)
{
	struct engine *engine = op->engine;
	int rc;

	replica_set(engine, &(struct replica){.slave = true});
	rc = change_begin(op);
	engine->txn.tid = origin->first_tid;
	if (!rc)
		rc = replica_put(op, &engine->replica);
	if (!rc)
		rc = settings_create(op);
	return rc ? rc : change_commit(op, PURPOSE_GROW);
}

static int format(struct engine *engine, const struct segfs_mkfs_options *options,
                  const struct origin *origin)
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
		rc = origin ? first_of_slave(&op, origin) : first_transaction(&op, options);
	if (!rc)
		rc = log_confirm(&engine->log, true);
	if (!rc)
		rc = index_checkpoint(&engine->index);
	return op_leave(&op, rc);
}

int fs_make(struct segfs_device *dev, const struct segfs_mkfs_options *options,
            const struct origin *origin, struct segfs_error *err)
{
	const struct segfs_options plain = {.env = options->env};
	struct identity identity;
	struct engine engine;
	struct segfs_mkfs_options chosen = *options;
	int rc;

	chosen.segment_size = common_segment_size(dev, options);
	rc = check_devices(dev, &chosen, err);
	if (rc)
		return rc;
	rc = make_identity(dev, &chosen, &identity);
	if (rc)
		return error_sys(err, rc, "cannot get random bytes");
	if (origin) {
		memcpy(identity.family, origin->family, sizeof(identity.family));
		identity.hash_seed = origin->hash_seed;
	}
	rc = prepare_devices(dev, &identity);
	if (rc)
		return error_sys(err, rc, "cannot erase the old filesystem");
	engine_init(&engine, dev, &identity, &plain);
	rc = format(&engine, options, origin);
	if (engine.vol.failed)
		rc = -engine.vol.failed;
	engine_destroy(&engine);
	return rc ? error_sys(err, rc, "cannot write the filesystem") : 0;
}

int segfs_mkfs(struct segfs_device *dev, const struct segfs_mkfs_options *options,
               struct segfs_error *err)
{
	return fs_make(dev, options, NULL, err);
}
