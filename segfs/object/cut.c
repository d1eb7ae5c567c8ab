#include "segfs/object/cut.h"

#include "segfs/object/loss.h"
#include "segfs/object/merge.h"
#include "segfs/object/sweep.h"

/* -E2BIG once the transaction has grown past `limit` deletions. */
static int overlay_holes(struct op *op, struct window *window, struct inode *inode, uint64_t from,
                         uint64_t to, size_t limit)
{
	int rc;

	while (!(rc = window_load_next(op, inode, from, to, window))) {
		uint64_t start = max64(from, window->start);
		uint64_t end = min64(to, window->start + WINDOW_SIZE);

		if (op->engine->txn.deletes.count > limit)
			return -E2BIG;
		rc = merge_if_crowded(op, inode, window, start, end);
		if (!rc)
			rc = window_overlay(op, inode, window, start, end, NULL);
		if (rc)
			return rc;
		from = end;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int count_data(struct op *op, struct cut *cut, const struct inode *inode, uint64_t from,
                      uint64_t to)
{
	int rc;

	if (!from && to >= inode->st.size) {
		cut->data_bytes = inode->st.data_bytes;
		return 0;
	}
	cut->counted = max64(cut->counted, from);
	while (!(rc = window_load_next(op, inode, cut->counted, to, &cut->window))) {
		cut->data_bytes += window_data_bytes(&cut->window);
		cut->counted = cut->window.start + WINDOW_SIZE;
		op_move_on(op);
	}
	if (rc != -ENOENT)
		return rc;
	cut->counted = to;
	return 0;
}

static int plan_large(struct op *op, struct cut *cut, struct inode *inode, uint64_t from,
                      uint64_t to)
{
	uint64_t inner_from = min64(round_up(from, WINDOW_SIZE), to);
	uint64_t inner_to = max64(window_of(to), inner_from);
	int rc;

	/* An inode has room for one trim. */
	if (inode->trim.tid) {
		rc = sweep(op, inode->st.ino);
		return rc ? rc : RETRY;
	}
	rc = count_data(op, cut, inode, inner_from, inner_to);
	if (!rc)
		rc = overlay_holes(op, &cut->window, inode, from, inner_from, SIZE_MAX);
	if (!rc)
		rc = overlay_holes(op, &cut->window, inode, inner_to, to, SIZE_MAX);
	if (rc)
		return rc;
	inode->st.data_bytes = excess(inode->st.data_bytes, cut->data_bytes);
	inode->trim = (struct trim){inner_from, inner_to, op->engine->txn.tid};
	op->unswept = inode->st.ino;
	return 0;
}

int cut_plan(struct op *op, struct cut *cut, struct inode *inode, uint64_t from, uint64_t to)
{
	int rc = !from && to >= inode->st.size ? loss_forget(op, inode->st.ino) : 0;

	if (rc || from >= min64(to, inode->st.size))
		return rc;
	if (to >= inode->st.size)
		to = round_up(inode->st.size, WINDOW_SIZE);
	if (cut->large)
		return plan_large(op, cut, inode, from, to);
	rc = overlay_holes(op, &cut->window, inode, from, to, CHANGE_DELETES_MAX);
	if (rc != -E2BIG)
		return rc;
	cut->large = true;
	rc = op_claim(op, inode->st.ino);
	return rc ? rc : RETRY;
}

void cut_free(struct cut *cut)
{
	window_free(&cut->window);
}
