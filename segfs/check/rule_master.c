/* Compares a master with where the object's records are, and makes a new one if need be. */
#include "segfs/check/rules.h"
#include "segfs/object/master.h"

/* Adds the segments of the object's records to `needed`. 1 if `listed` lacks any. */
static int survey_records(struct checker *checker, uint64_t object, const struct coverage *listed,
                          struct coverage *needed)
{
	struct segment segment = {0};
	bool lacking = false;
	struct entry original;
	uint64_t housed;
	int rc;

	/* On a slave, the log segment that has the original master carries the home id. */
	PERSIST(rc, op_get(&checker->op, object, KEY_MASTER, &original));
	housed = rc ? 0 : original.record.serial;
	rc = rc == -ENOENT ? 0 : rc;
	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++) {
		struct entry entry;
		struct scan scan;

		scan_objects(&scan, &checker->engine->index.trees[t], object, object);
		while ((rc = scan_entry(&scan, &entry)) > 0) {
			if (record_is_master(&entry.record) ||
			    engine_hides(checker->engine, &checker->engine->gaps, &entry.record) ||
			    entry.record.serial == segment.serial ||
			    !volume_get(&checker->engine->vol, entry.record.serial, &segment))
				continue;
			if (segment.kind == SEGMENT_PACKED || segment.serial == housed)
				segment.id = object_home(object);
			lacking |= !coverage_has(listed, segment.id);
			coverage_add(needed, segment.id);
		}
	}
	return rc ? rc : lacking;
}

static int remake(struct op *op, uint64_t object, struct coverage coverage)
{
	int rc = change_begin(op);

	coverage_add(&coverage, op->engine->log.head_id);
	coverage_add(&coverage, object_home(object));
	if (!rc)
		rc = master_put_moved(op, object, &coverage);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

int rule_master(struct checker *checker, uint64_t object)
{
	struct coverage listed = {0}, needed = {0};
	struct entry master;
	bool usable;
	int rc;

	PERSIST(rc, master_get(&checker->op, object, &master));
	if (rc && rc != -ENOENT)
		return rc;
	usable = !rc && coverage_decode(&master, &listed);
	if (usable && master.record.key == KEY_MOVED_MASTER) {
		uint64_t id = master.record.span;

		PERSIST(rc, op_get(&checker->op, object, KEY_MASTER, &master));
		if (rc && rc != -ENOENT)
			return rc;
		usable = rc || (master.record.type == RECORD_FORWARD && master.record.span == id);
	}
	rc = survey_records(checker, object, &listed, &needed);
	/* The masters of an object that has been pruned away go one by one. */
	if (rc < 0 || (usable && !rc) || !needed.count)
		return rc;
	checker_found(checker, object, "its master record is %s", usable ? "wrong" : "lost");
	rc = 0;
	if (checker->mending)
		PERSIST(rc, remake(&checker->op, object, needed));
	return rc;
}
