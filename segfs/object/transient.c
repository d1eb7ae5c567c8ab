#include "segfs/object/transient.h"

#include "segfs/object/inode.h"

/* The TID since which the object has kept no history; or 0. */
static int find_switch(struct op *op, uint64_t object, uint64_t *since)
{
	struct inode inode;
	struct entry orphan;
	int rc = inode_load(op, object, &inode);

	*since = !rc && inode.st.no_history ? inode.switched : 0;
	/* The inode of a large file goes before its extents. */
	if (rc == -ENOENT && !(rc = op_get(op, OBJECT_ORPHANS, object, &orphan)))
		*since = orphan.record.span;
	return rc == -ENOENT || rc == -EIO ? 0 : rc;
}

int transients_erase(struct op *op)
{
	struct txn *txn = &op->engine->txn;
	uint64_t object = 0, since = 0;

	/* During a rollback, others are reading the present as a past. */
	if (!op->engine->has_transients || op->engine->pending)
		return 0;
	for (size_t i = 0; i < txn->deletes.count; i++) {
		struct record *doomed = &txn->deletes.at[i];

		if (doomed->flags & RECORD_TRANSIENT)
			doomed->deleted = doomed->create;
		/* A name goes with the inode that it leads to, and not with its directory. */
		if (doomed->type == RECORD_INODE || doomed->type == RECORD_ENTRY ||
		    !object_has_inode(doomed->object))
			continue;
		if (doomed->object != object) {
			int rc = find_switch(op, doomed->object, &since);

			if (rc)
				return rc;
			object = doomed->object;
		}
		if (since)
			doomed->deleted = min64(max64(doomed->create, since), txn->tid);
	}
	return 0;
}
