#include "segfs/repack/gone.h"

#include "segfs/index/scan.h"

int gone_check(struct tidy *tidy, uint64_t object)
{
	struct index *index = &tidy->engine->index;
	struct pins *pins = &tidy->op.pins;
	struct entry entry;
	int rc;

	if (object_counter(object) < FIRST_USER_COUNTER)
		return 0;
	/* Records move from the live tree to the other, so that is the order to look in. */
	PERSIST(rc, index_get(index, pins, SEGFS_NOW, object, KEY_INODE, &entry));
	if (rc == -ENOENT)
		PERSIST(rc, index_step(index, pins, SEGFS_NOW, object, 0, KEY_SAVE, &entry));
	if (rc == -ENOENT)
		PERSIST(rc, index_next_dead(index, pins, object, 0, KEY_INODE, &entry));
	if (rc == -ENOENT)
		return 1;
	return rc < 0 ? rc : 0;
}

static int note(struct tidy *tidy, const struct record *master)
{
	int gone = gone_check(tidy, master->object);
	struct map_cell *cell = gone > 0 ? map_add(&tidy->cleaner->slack, master->serial) : NULL;

	if (cell)
		cell->number += record_cost(master);
	return gone > 0 && !cell ? -ENOMEM : gone;
}

int gone_measure(struct tidy *tidy, bool always)
{
	struct engine *engine = tidy->engine;
	/* An original and a moved one for each inode. */
	uint64_t needed =
		engine->index.totals.inodes * 2 * record_cost(&(struct record){.data_length = 1});
	uint64_t alive = 0;
	struct entry entry;
	struct scan scan;
	int rc;

	if (tidy->cleaner->gone_measured ||
	    (!always && volume_usage(&engine->vol).master_bytes <
	                        needed + engine->vol.identity.segment_size / 8))
		return 0;
	tidy_stage(tidy, "measuring", 0);
	scan_objects(&scan, &engine->index.trees[TREE_LIVE], 0, UINT64_MAX);
	while ((rc = scan_entry(&scan, &entry))) {
		if (rc > 0 && !record_is_master(&entry.record))
			alive = entry.record.object;
		else if (rc > 0 && entry.record.object != alive)
			rc = note(tidy, &entry.record);
		if (rc >= 0 || rc == -EIO)
			rc = tidy_step(tidy);
		if (rc)
			break;
	}
	tidy->cleaner->gone_measured = !rc;
	tidy->cleaner->measured &= !rc;
	return rc;
}
