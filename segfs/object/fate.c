#include "segfs/object/fate.h"

#include "segfs/object/path.h"

/* The inode as of the target, or with SEGFS_NOW as of just before the rollback. 1 if it is there.
 */
static int load(struct op *op, uint64_t at, uint64_t ino, struct inode *inode)
{
	const struct op view = {.engine = op->engine, .at = at};
	struct entry entry;
	int rc = index_get(&op->engine->index, &op->pins, min64(at, engine_tid(op->engine)), ino,
	                   KEY_INODE, &entry);

	if (rc == -ENOENT || (!rc && op_omits(&view, &entry.record)))
		return 0;
	if (!rc)
		rc = inode_decode(&entry, inode);
	return rc ? rc : 1;
}

/* Its fate, but for where its names were. Sets *alive if it exists before the rollback. */
static int own_fate(struct op *op, uint64_t target, uint64_t ino, struct inode *then, bool *alive)
{
	struct inode now = {0};
	int rc = engine_redacts(op->engine) ? load(op, SEGFS_NOW, ino, &now) : 0;

	*alive = rc > 0;
	if (*alive && (now.st.no_history ||
	               (now.st.birth_tid <= target &&
	                (target < now.switched || engine_purges(op->engine, ino, target)))))
		return FATE_KEEP;
	if (rc >= 0)
		rc = load(op, target, ino, then);
	if (rc < 0)
		return rc;
	/* One that had no name is not worth bringing back. */
	return rc && (then->st.nlink || !then->record.deleted) ? FATE_THEN : FATE_GONE;
}

/* 1 if the directory will exist. One that has to be brought back needs its parent to. */
static int will_exist(struct op *op, uint64_t target, uint64_t dir)
{
	for (uint64_t depth = 0; depth < COUNTER_LIMIT; depth++) {
		struct inode then = {0};
		bool alive;
		int fate = own_fate(op, target, dir, &then, &alive);

		if (fate < 0 || fate == FATE_GONE || alive || dir == SEGFS_ROOT)
			return fate < 0 ? fate : fate != FATE_GONE;
		if (depth > op->engine->log.head.next_object)
			break;
		dir = then.st.parent;
	}
	return -EIO;
}

int fate_of(struct op *op, uint64_t target, uint64_t object, struct inode *then)
{
	struct key cursor = names_of(object, target);
	struct entry name;
	bool alive;
	int rc;

	*then = (struct inode){.st.ino = object};
	if (!object_has_inode(object))
		return FATE_THEN;
	rc = own_fate(op, target, object, then, &alive);
	if (rc != FATE_THEN || !engine_redacts(op->engine) || object == SEGFS_ROOT ||
	    !then->st.nlink)
		return rc;
	while (!(rc = index_next_name(&op->engine->index, &op->pins, &cursor, &name)))
		if (record_visible(&name.record, target) &&
		    (rc = will_exist(op, target, name.record.object)))
			return rc < 0 ? rc : FATE_THEN;
	if (rc != -ENOENT)
		return rc;
	return alive ? FATE_KEEP : FATE_GONE;
}

static int check_emptied(struct op *op, uint64_t target, uint64_t dir, uint64_t *culprit)
{
	struct inode child;
	struct entry entry;
	int rc;

	for (uint64_t key = 0; !(rc = op_next(op, dir, &key, KEY_CONTENT_LAST, &entry)); key++) {
		*culprit = entry.record.span;
		PERSIST(rc, fate_of(op, target, *culprit, &child));
		if (rc < 0 || rc == FATE_KEEP)
			return rc < 0 ? rc : -EBUSY;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* What is kept has its parent of now, and the rest theirs of then. That can make a loop. */
int fate_check_directory(struct op *op, uint64_t target, uint64_t dir, uint64_t *culprit)
{
	uint64_t mark = dir, steps = 0;
	struct inode inode;
	int fate = fate_of(op, target, dir, &inode);

	if (fate == FATE_GONE)
		return check_emptied(op, target, dir, culprit);
	while (fate > FATE_GONE && dir != SEGFS_ROOT) {
		if (fate == FATE_KEEP) {
			*culprit = dir;
			fate = load(op, SEGFS_NOW, dir, &inode);
		}
		if (fate <= 0 || !S_ISDIR(inode.st.mode) || !inode.st.nlink)
			break;
		dir = inode.st.parent;
		if (dir == mark)
			return -EBUSY;
		steps++;
		if (!(steps & (steps - 1)))
			mark = dir;
		fate = fate_of(op, target, dir, &inode);
	}
	return fate < 0 ? fate : 0;
}
