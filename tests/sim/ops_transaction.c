/* A transaction of several operations, which to the model is one. */
#include "tests/sim/compare.h"
#include "tests/sim/ops.h"

/* The inodes that it made are gone, and their slots free. */
static void forget(struct workload *work)
{
	const struct state *before = model_newest(&work->model);

	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++) {
		if (before->node[slot] || !work->holds[slot])
			continue;
		if (!workload_faulted(work))
			CHECK_OK(segfs_release(work->fs, node_at(work, slot)->st.ino,
			                       work->holds[slot]));
		work->holds[slot] = 0;
	}
	work->model.draft = *before;
}

void op_transaction(struct workload *work)
{
	uint64_t before = tid_of(work->fs), steps = rng_size(&work->rng, 5) - 1, tid = 0;
	bool keeping = !rng_one_in(&work->rng, 3);
	int rc = segfs_begin(work->fs);

	outcome(work, &(struct refusal){0}, rc);
	work->inside = true;
	while (steps-- > 0 && !workload_faulted(work))
		workload_step_inside(work);
	if (!work->fault)
		compare_tid(work->fs, &work->model, tid_of(work->fs), tid_of(work->fs));
	keeping &= !workload_faulted(work);
	if (!rc)
		outcome(work, &(struct refusal){0},
		        keeping ? segfs_commit(work->fs, &tid) : segfs_abort(work->fs));
	work->inside = false;
	if (!keeping)
		forget(work);
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (node_at(work, slot))
			reap(work, slot);
	work->touched = ROOT_SLOT;
	if (workload_faulted(work))
		work->interrupted = before + 1;
	else
		model_prune(&work->model,
		            (struct tid_span){before + 1, (keeping ? tid : tid_of(work->fs)) - 1});
}
