#include "segfs/object/master.h"

bool coverage_has(const struct coverage *coverage, uint32_t id)
{
	for (size_t i = 0; i < coverage->count; i++)
		if (coverage->ranges[i].first <= id && id <= coverage->ranges[i].last)
			return true;
	return false;
}

static uint32_t gap_after(const struct coverage *coverage, size_t i)
{
	return coverage->ranges[i + 1].first - coverage->ranges[i].last - 1;
}

void coverage_add(struct coverage *coverage, uint32_t id)
{
	struct id_range *ranges = coverage->ranges;
	size_t i = coverage->count;

	if (coverage_has(coverage, id))
		return;
	for (coverage->count++; i && ranges[i - 1].first > id; i--)
		ranges[i] = ranges[i - 1];
	ranges[i] = (struct id_range){id, id};
	while (coverage->count > 1) {
		size_t nearest = 0;

		for (i = 1; i + 1 < coverage->count; i++)
			if (gap_after(coverage, i) < gap_after(coverage, nearest))
				nearest = i;
		if (gap_after(coverage, nearest) && coverage->count <= MASTER_RANGES_MAX)
			break;
		ranges[nearest].last = ranges[nearest + 1].last;
		coverage->count--;
		memmove(&ranges[nearest + 1], &ranges[nearest + 2],
		        (coverage->count - nearest - 1) * sizeof(ranges[0]));
	}
}

static bool decode_ranges(const struct entry *master, struct coverage *coverage)
{
	const struct disk_range *disk = (const struct disk_range *)master->data;
	struct id_range *ranges = coverage->ranges;

	coverage->count = master->data_length / sizeof(*disk);
	if (!coverage->count || coverage->count > MASTER_RANGES_MAX)
		return false;
	for (size_t i = 0; i < coverage->count; i++) {
		ranges[i] = (struct id_range){get32(disk[i].first), get32(disk[i].last)};
		if (ranges[i].first > ranges[i].last || ranges[i].last >= LOGICAL_ID_LIMIT ||
		    (i && ranges[i].first <= ranges[i - 1].last))
			return false;
	}
	return true;
}

bool coverage_decode(const struct entry *master, struct coverage *coverage)
{
	uint32_t home = object_home(master->record.object);

	*coverage = (struct coverage){1, {{home, home}}};
	if (master->record.type == RECORD_MASTER &&
	    (master->record.key == KEY_MASTER || decode_ranges(master, coverage)))
		return true;
	*coverage = (struct coverage){1, {{0, LOGICAL_ID_LIMIT - 1}}};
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
	for (size_t i = 0; i < coverage->count; i++)
		disk[i] = (struct disk_range){put32(coverage->ranges[i].first),
		                              put32(coverage->ranges[i].last)};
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
	if (master.record.type == RECORD_MASTER && master.record.span == here)
		return 0;
	coverage_decode(&master, &coverage);
	if (coverage_has(&coverage, here))
		return 0;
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
