/* Operations on the filesystem's history. */
#include <string.h>

#include "tests/sim/ops.h"

static const struct state *pick_state(struct workload *work)
{
	const struct model *model = &work->model;
	size_t back = rng_size(&work->rng, 8) - 1;

	return &model->states[back < model->count ? model->count - 1 - back : 0];
}

/* Slots change hands, so the holds go first. That frees only orphans, which no view shows. */
void op_rollback(struct workload *work)
{
	const struct state *target = pick_state(work);
	struct state *draft = &work->model.draft;
	uint64_t tid = 0;

	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (work->holds[slot])
			CHECK_OK(segfs_release(work->fs, node_at(work, slot)->st.ino,
			                       work->holds[slot]));
	memset(work->holds, 0, sizeof(work->holds));
	outcome(work, &(struct refusal){0}, segfs_rollback(work->fs, target->tid, &tid));
	if (!workload_faulted(work))
		CHECK(model_newest(&work->model)->tid < tid && tid <= tid_of(work->fs));
	memcpy(draft->node, target->node, sizeof(draft->node));
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (node_at(work, slot))
			reap(work, slot);
	draft->gone = 0;
}

void op_snapshot(struct workload *work)
{
	unsigned name = (unsigned)rng_below(&work->rng, SNAPSHOTS);
	uint64_t *snapshot = &work->model.draft.snapshot[name], tid = 0;
	uint64_t at = rng_one_in(&work->rng, 2) ? SEGFS_NOW : pick_state(work)->tid;
	uint64_t expected = at == SEGFS_NOW ? tid_of(work->fs) : at;
	struct refusal refusal = {0};

	if (rng_one_in(&work->rng, 2)) {
		refuse_if(&refusal, !*snapshot, ENOENT);
		if (outcome(work, &refusal, segfs_snapshot_delete(work->fs, entry_name(name))))
			*snapshot = 0;
		return;
	}
	refuse_if(&refusal, *snapshot != 0, EEXIST);
	if (!outcome(work, &refusal, segfs_snapshot_create(work->fs, entry_name(name), at, &tid)))
		return;
	if (!workload_faulted(work))
		CHECK_EQ(tid, expected);
	*snapshot = expected;
}
