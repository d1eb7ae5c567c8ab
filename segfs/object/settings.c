#include "segfs/object/settings.h"

#include "segfs/object/master.h"

struct record settings_seed(const struct engine *engine)
{
	return (struct record){.object = OBJECT_SHARED,
	                       .key = SHARED_HASH_SEED,
	                       .span = engine->vol.identity.hash_seed,
	                       .type = RECORD_SHARED};
}

int settings_create(struct op *op)
{
	const struct record codec = {.object = OBJECT_LOCAL,
	                             .key = LOCAL_CODEC,
	                             .span = (uint64_t)op->engine->codec,
	                             .type = RECORD_LOCAL};
	int rc = 0;

	for (uint64_t object = OBJECT_SHARED; !rc && object <= OBJECT_SYSTEM_LAST; object++)
		rc = master_put_original(op, object);
	if (!rc)
		rc = change_put(op, NULL, settings_seed(op->engine), NULL, 0);
	return rc ? rc : change_put(op, NULL, codec, NULL, 0);
}

int settings_load(struct op *op)
{
	struct engine *engine = op->engine;
	struct entry entry;
	int rc = op_get(op, OBJECT_SHARED, SHARED_HASH_SEED, &entry);

	if (rc)
		return rc;
	engine->first_tid = entry.record.create;
	rc = op_get(op, OBJECT_SHARED, SHARED_LOSSES, &entry);
	if (rc && rc != -ENOENT)
		return rc;
	engine->has_losses = !rc;
	rc = index_get(&engine->index, &op->pins, SEGFS_NOW, OBJECT_LOCAL, LOCAL_ROLLBACK, &entry);
	if (rc && rc != -ENOENT)
		return rc;
	engine->pending = rc ? 0 : entry.record.create;
	rc = op_get(op, OBJECT_LOCAL, LOCAL_CODEC, &entry);
	if (rc && rc != -ENOENT)
		return rc;
	engine->codec = !rc && entry.record.span <= SEGFS_CODEC_ZSTD ? (int)entry.record.span
	                                                             : SEGFS_CODEC_LZ4;
	return 0;
}
