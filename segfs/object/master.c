#include "segfs/object/master.h"

#define SHORT_RANGE 16

bool coverage_decode(const struct entry *master, struct coverage *coverage)
{
	uint32_t home = object_home(master->record.object);

	*coverage = (struct coverage){1, {{home, home}}};
	if (master->record.type == RECORD_MASTER &&
	    (master->record.key == KEY_MASTER ||
	     coverage_parse((const struct disk_range *)master->data,
	                    master->data_length / sizeof(struct disk_range), coverage)))
		return true;
	*coverage = coverage_of_all();
	return false;
}

int master_get(struct op *op, uint64_t object, struct entry *master)
{
	int rc = index_step(&op->engine->index, &op->pins, SEGFS_NOW, object, KEY_MOVED_MASTER,
	                    KEY_MASTER, master);

	return rc < 0 ? rc : 0;
}

int master_put_original(struct op *op, uint64_t object)
{
	const struct record master = {.object = object,
	                              .key = KEY_MASTER,
	                              .span = object_home(object),
	                              .type = RECORD_MASTER};

	return txn_put(&op->engine->txn, master, NULL, 0);
}

int master_put_moved(struct op *op, uint64_t object, const struct coverage *coverage)
{
	const struct record master = {.object = object,
	                              .key = KEY_MOVED_MASTER,
	                              .span = op->engine->log.head_id,
	                              .type = RECORD_MASTER};
	struct disk_range disk[MASTER_RANGES_MAX];
	struct txn *txn = &op->engine->txn;
	uint64_t version = 1;
	struct entry old;
	int rc = master_get(op, object, &old);

	if (rc && rc != -ENOENT)
		return rc;
	if (!rc && old.record.key == KEY_MOVED_MASTER)
		version += old.record.create;
	coverage_encode(coverage, disk);
	rc = txn_put(txn, master, disk, coverage->count * sizeof(disk[0]));
	if (!rc)
		txn_backdate(txn, version);
	return rc;
}

static bool has_master_put(const struct txn *txn, uint64_t object)
{
	for (size_t i = 0; i < txn->puts.count; i++)
		if (txn->puts.at[i].record.object == object &&
		    record_is_master(&txn->puts.at[i].record))
			return true;
	return false;
}

/* Drops the short ranges whose segments have all been repacked. What they held is at home now. */
static void drop_freed(struct volume *vol, uint32_t home, struct coverage *coverage)
{
	size_t kept = 0;

	for (size_t i = 0; i < coverage->count; i++) {
		const struct id_range range = coverage->ranges[i];
		bool needed = range.last - range.first >= SHORT_RANGE;

		for (uint32_t id = range.first; !needed && id <= range.last; id++)
			needed = id == home || volume_has_id(vol, id);
		if (needed)
			coverage->ranges[kept++] = range;
	}
	coverage->count = kept;
}

static int follow(struct op *op, uint64_t object)
{
	uint32_t here = op->engine->log.head_id;
	struct coverage coverage;
	struct entry master;
	int rc;

	if (object_home(object) == here || has_master_put(&op->engine->txn, object))
		return 0;
	rc = master_get(op, object, &master);
	/* An object whose master was lost is looked for everywhere, until repair makes one. */
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	/* The segment that has the original carries the home id. */
	if (master.record.type == RECORD_MASTER &&
	    (master.record.span == here || master.record.serial == op->engine->log.head.serial))
		return 0;
	coverage_decode(&master, &coverage);
	if (coverage_has(&coverage, here))
		return 0;
	drop_freed(&op->engine->vol, object_home(object), &coverage);
	coverage_add(&coverage, here);
	return master_put_moved(op, object, &coverage);
}

int masters_follow(struct op *op)
{
	const struct txn *txn = &op->engine->txn;
	size_t puts = txn->puts.count, changes = txn_changes(txn);
	uint64_t previous = 0;
	int rc = 0;

	for (size_t i = 0; !rc && i < changes; i++) {
		uint64_t object =
			i < puts ? txn->puts.at[i].record.object : txn->deletes.at[i - puts].object;

		if (object != previous)
			rc = follow(op, object);
		previous = object;
	}
	return rc;
}
