#include "segfs/object/settings.h"

#include "segfs/object/master.h"
#include "segfs/object/replica.h"

#define DEFAULT_KEEP_ALL (UINT64_C(24) * 3600)
#define DEFAULT_HOURLY 48
#define DEFAULT_DAILY 60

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

int setting_get(struct op *op, uint64_t key, uint64_t *value)
{
	struct entry entry;
	int rc = op_get(op, OBJECT_LOCAL, key, &entry);

	if (!rc)
		*value = entry.record.span;
	return rc == -ENOENT ? 0 : rc;
}

int setting_put(struct op *op, uint64_t key, uint64_t value)
{
	const struct record setting = {
		.object = OBJECT_LOCAL, .key = key, .span = value, .type = RECORD_LOCAL};
	struct entry old;
	int rc = op_get(op, OBJECT_LOCAL, key, &old);

	if (rc ? rc != -ENOENT : old.record.span == value)
		return rc;
	return change_put(op, rc ? NULL : &old.record, setting, NULL, 0);
}

static int load_local(struct op *op)
{
	struct engine *engine = op->engine;
	uint64_t codec = SEGFS_CODEC_LZ4, strict = 0, follow = 0, sync_ms = 0;
	const struct {
		uint64_t key, *value;
	} settings[] = {
		{LOCAL_CODEC, &codec},
		{LOCAL_KEEP_ALL, &engine->retention.all_seconds},
		{LOCAL_KEEP_HOURLY, &engine->retention.hourly},
		{LOCAL_KEEP_DAILY, &engine->retention.daily},
		{LOCAL_STRICT, &strict},
		{LOCAL_FOLLOW_DELETIONS, &follow},
		{LOCAL_SYNC_MS, &sync_ms},
		{LOCAL_SQUEEZED, &engine->squeezed},
	};
	int rc = 0;

	engine->retention =
		(struct segfs_retention){DEFAULT_KEEP_ALL, DEFAULT_HOURLY, DEFAULT_DAILY, false};
	for (size_t i = 0; !rc && i < sizeof(settings) / sizeof(settings[0]); i++)
		rc = setting_get(op, settings[i].key, settings[i].value);
	engine->retention.strict = strict;
	engine->follow_deletions = follow;
	engine->sync_ms = (uint32_t)min64(sync_ms, UINT32_MAX);
	engine->codec = codec <= SEGFS_CODEC_ZSTD ? (int)codec : SEGFS_CODEC_LZ4;
	return rc;
}

/* Gap records may overlap, since a wider one is written before those that it replaces go. */
static int load_gaps(struct op *op)
{
	struct engine *engine = op->engine;
	struct entry entry;
	int rc = 0;

	engine->gaps.count = 0;
	for (uint64_t key = 1; !rc; key++) {
		PERSIST(rc, op_next(op, OBJECT_GAPS, &key, TID_LIMIT, &entry));
		if (!rc)
			rc = gaps_add(&engine->gaps,
			              (struct gap){key, min64(entry.record.span,
			                                      entry.record.create - 1)});
	}
	return rc == -ENOENT ? 0 : rc;
}

struct purge purge_decode(const struct entry *entry)
{
	const struct record *record = &entry->record;
	uint64_t told = min64(record->span, record->create);
	le64 range[2];

	if (entry->data_length != sizeof(range))
		return (struct purge){record->key, told, 0, told};
	memcpy(range, entry->data, sizeof(range));
	return (struct purge){record->key, told, get64(range[0]), min64(get64(range[1]), told)};
}

int purge_store(struct op *op, const struct purge *purge)
{
	const struct record record = {.object = OBJECT_PURGED,
	                              .key = purge->ino,
	                              .span = purge->told,
	                              .type = RECORD_SHARED};
	const le64 range[] = {put64(purge->from), put64(purge->until)};
	struct engine *engine = op->engine;
	struct entry old;
	int rc = op_get(op, OBJECT_PURGED, purge->ino, &old);

	if (!rc)
		rc = change_delete(op, &old.record);
	if (rc && rc != -ENOENT)
		return rc;
	engine->txn.tid = max64(engine->txn.tid, purge->told);
	rc = map_reserve(&engine->purged) || map_reserve(&engine->spared) ? -ENOMEM : 0;
	if (!rc && purge->told)
		rc = change_put(op, NULL, record, range,
		                purge->from || purge->until != purge->told ? sizeof(range) : 0);
	if (!rc)
		rc = change_commit(op, PURPOSE_DELETE);
	return rc ? rc : engine_note_purge(engine, purge->ino, purge->from, purge->until);
}

static int load_purged(struct op *op)
{
	struct entry entry;
	int rc = 0;

	for (uint64_t ino = 1; !rc; ino++) {
		struct purge purge;

		PERSIST(rc, op_next(op, OBJECT_PURGED, &ino, KEY_CONTENT_LAST, &entry));
		if (rc)
			break;
		purge = purge_decode(&entry);
		rc = engine_note_purge(op->engine, ino, purge.from, purge.until);
		op_move_on(op);
	}
	return rc == -ENOENT ? 0 : rc;
}

static int load_pending(struct op *op)
{
	struct engine *engine = op->engine;
	struct entry entry;
	int rc = op_get(op, OBJECT_LOCAL, LOCAL_COMPOUND, &entry);

	engine->compound.unfinished = !rc;
	if (rc == -ENOENT)
		rc = op_get(op, OBJECT_LOCAL, LOCAL_ROLLBACK, &entry);
	engine->pending = rc ? 0 : entry.record.create;
	return rc == -ENOENT ? 0 : rc;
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
	rc = op_get(op, OBJECT_SHARED, SHARED_TRANSIENTS, &entry);
	if (rc && rc != -ENOENT)
		return rc;
	engine->has_transients = !rc;
	rc = load_pending(op);
	if (rc)
		return rc;
	engine->settled_tid = engine->pending ? engine->pending - 1 : engine->log.head.tid;
	rc = replica_load(op);
	/* What was backdated or changed before the volume was opened is not known. */
	engine->erased_tid = engine->has_transients ? engine_tid(engine) : 0;
	engine->snapshot_tid = engine->log.head.tid;
	if (!rc)
		rc = load_local(op);
	if (!rc)
		rc = load_gaps(op);
	return rc ? rc : load_purged(op);
}
