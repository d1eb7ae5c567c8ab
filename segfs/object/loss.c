#include "segfs/object/loss.h"

static int collect(struct op *op, uint64_t ino, record_list *losses)
{
	if (!op->engine->has_losses)
		return 0;
	return op_collect(op, ino, KEY_LOST_DATA, KEY_LOST_DATA, CHANGE_DELETES_MAX, losses);
}

int loss_horizon(struct op *op, uint64_t ino, uint64_t *horizon)
{
	record_list losses = {0};
	int rc = collect(op, ino, &losses);

	*horizon = 0;
	for (size_t i = 0; i < losses.count; i++)
		*horizon = max64(*horizon, losses.at[i].span);
	vec_free(&losses);
	return rc;
}

int loss_forget(struct op *op, uint64_t ino)
{
	record_list losses = {0};
	int rc = collect(op, ino, &losses);

	for (size_t i = 0; !rc && i < losses.count; i++)
		rc = change_delete(op, &losses.at[i]);
	vec_free(&losses);
	return rc;
}
