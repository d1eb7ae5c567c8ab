#include "segfs/object/merge.h"

#include "segfs/object/gather.h"

struct merge {
	uint64_t ino, from, to;
	struct payload payload;
};

static int replace(struct op *op, struct window *window, struct merge *merge)
{
	struct inode inode;
	int rc = change_begin(op);

	if (!rc)
		rc = inode_load_file(op, merge->ino, &inode);
	if (!rc)
		rc = window_load(op, &inode, merge->from, window);
	if (!rc)
		rc = window_overlay(op, &inode, window, merge->from, merge->to, &merge->payload);
	if (!rc)
		rc = inode_store(op, &inode);
	if (!rc)
		rc = inode_unsave(op, merge->ino);
	return rc ? rc : change_commit(op, PURPOSE_GROW);
}

int merge_if_crowded(struct op *op, const struct inode *inode, struct window *window, uint64_t from,
                     uint64_t to)
{
	struct merge merge = {.ino = inode->st.ino, .from = UINT64_MAX};
	int rc;

	if (window->records.count < WINDOW_CROWDED || to - from == WINDOW_SIZE || op->unmergeable)
		return 0;
	for (size_t i = 0; i < window->fragments.count; i++) {
		if (fragment_is_data(window, &window->fragments.at[i])) {
			merge.from = min64(merge.from, window->fragments.at[i].from);
			merge.to = window->fragments.at[i].to;
		}
	}
	if (!merge.to)
		return 0;
	/* The claim keeps the window as it is while its bytes are read. */
	rc = op_claim(op, merge.ino);
	if (!rc)
		rc = gather_encode(op, window, merge.from, merge.to, &merge.payload);
	if (!rc)
		PERSIST(rc, replace(op, window, &merge));
	payload_free(&merge.payload);
	/* Damage, or a full disk, need not stop the change that the caller is after. */
	op->unmergeable = rc && rc != RETRY;
	return RETRY;
}
