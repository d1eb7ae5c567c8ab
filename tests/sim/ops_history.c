/* Operations on the filesystem's history. */
#include <string.h>
#include <sys/param.h>

#include "tests/sim/ops.h"

static const struct state *pick_state(struct workload *work)
{
	const struct model *model = &work->model;
	size_t back = rng_size(&work->rng, 8) - 1;
	size_t index = back < model->count ? model->count - 1 - back : 0;

	while (!model_check_kept(model, work->fs, model->states[index].tid))
		index++;
	return &model->states[index];
}

/* Slots change hands, so the holds go first. That frees only orphans, which no view shows. */
void op_rollback(struct workload *work)
{
	const struct state *target = pick_state(work);
	struct state *draft = &work->model.draft;
	struct refusal refusal = {0};
	uint64_t tid = 0;
	int rc;

	if (work->redacting)
		return;
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (work->holds[slot])
			CHECK_OK(segfs_release(work->fs, node_at(work, slot)->st.ino,
			                       work->holds[slot]));
	memset(work->holds, 0, sizeof(work->holds));
	rc = segfs_rollback(work->fs, target->tid, &tid);
	/* On a full volume it keeps the history since the target, and may be refused. */
	refuse_if(&refusal, rc == -ENOSPC && info_of(work->fs).free_bytes < 4 * MIB, ENOSPC);
	if (outcome(work, &refusal, rc))
		memcpy(draft->node, target->node, sizeof(draft->node));
	if (!rc && !workload_faulted(work))
		CHECK(model_newest(&work->model)->tid < tid && tid <= tid_of(work->fs));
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

static bool is_pinned(const struct workload *work, uint64_t tid, uint64_t pin)
{
	for (unsigned name = 0; name < SNAPSHOTS; name++)
		if (work->model.draft.snapshot[name] == tid)
			return true;
	return tid == pin || (work->viewed && tid / 2 == work->viewed / 2);
}

void op_prune(struct workload *work)
{
	struct segfs_prune_options options = {.first = pick_state(work)->tid,
	                                      .last = pick_state(work)->tid};
	uint64_t pin = pick_state(work)->tid,
		 newest = work->inside ? model_newest(&work->model)->tid : tid_of(work->fs);
	struct segfs_prune_result planned = {0}, result = {0};
	int rc;

	if (options.first > options.last || rng_one_in(&work->rng, 5))
		options.first = 1;
	options.last = MIN(options.last, newest - 1);
	model_prune(&work->model, (struct tid_span){options.first, options.last});
	CHECK_OK(segfs_pin(work->fs, pin));
	options.dry_run = true;
	rc = segfs_prune(work->fs, &options, &planned);
	options.dry_run = false;
	if (!rc)
		rc = segfs_prune(work->fs, &options, &result);
	segfs_unpin(work->fs, pin);
	outcome(work, &(struct refusal){0}, rc);
	if (workload_faulted(work))
		return;
	/* A prune that a crash cut short may have left some for this one. */
	CHECK_LE(result.records, planned.records);
	CHECK_OK(segfs_check_tid(work->fs, pin, NULL));
	for (size_t i = 0; i < work->model.count; i++) {
		uint64_t tid = work->model.states[i].tid;

		if (options.first <= tid && tid <= options.last && !is_pinned(work, tid, pin))
			CHECK_EQ(segfs_check_tid(work->fs, tid, NULL), -ERANGE);
	}
}

static bool until_a_round_is_done(void *context, const char *stage, uint64_t done, uint64_t total)
{
	(void)stage, (void)done, (void)total;
	return !((const struct segfs_repack_result *)context)->segments_emptied;
}

void op_repack(struct workload *work)
{
	struct segfs_repack_options options = {.all = rng_one_in(&work->rng, 4)};
	struct segfs_repack_result result;
	int rc;

	options.recompress = rng_one_in(&work->rng, 8);
	options.codec = (enum segfs_codec)rng_below(&work->rng, 3);
	options.round_bytes = rng_one_in(&work->rng, 2) ? 1 : 0;
	/* A later one may go on from there. */
	if (options.round_bytes && options.codec == SEGFS_CODEC_ZSTD)
		options.progress = (struct segfs_progress){&result, until_a_round_is_done};
	rc = segfs_repack(work->fs, &options, &result);
	outcome(work, &(struct refusal){0}, rc == -ECANCELED && options.progress.report ? 0 : rc);
	work->repacked += result.segments_emptied;
}

void op_no_history(struct workload *work)
{
	unsigned slot = pick_node(work, 0);
	const struct node *node = node_at(work, slot);
	bool on = !node->st.no_history;
	struct refusal refusal = {0};

	if (!work->redacting || (on && rng_one_in(&work->rng, 2)))
		return;
	refuse_if(&refusal, slot == ROOT_SLOT, EPERM);
	refuse_if(&refusal, !node->st.nlink, ENOENT);
	if (outcome(work, &refusal, segfs_set_no_history(work->fs, node->st.ino, on)))
		model_edit(&work->model, slot)->st.no_history = on;
}

void op_purge(struct workload *work)
{
	const struct node *node = node_at(work, pick_node(work, S_IFREG));
	const struct segfs_link link = {.ino = node->st.ino, .span.until = SEGFS_NOW};
	struct purge purge = {link.ino, tid_of(work->fs) + 1, 0};
	struct model *model = &work->model;
	struct segfs_purge_result result;
	struct refusal refusal = {0};
	int rc;

	if (!work->redacting || !S_ISREG(node->st.mode) || model->purge_count == PURGES ||
	    !rng_one_in(&work->rng, work->tidiness + 1))
		return;
	refuse_if(&refusal, !node->st.nlink, ETXTBSY);
	rc = segfs_purge(work->fs, &link, 1, NULL, &result);
	/* Erasing takes a fresh segment. Without one, the past must be gone all the same. */
	if (rc == -ENOSPC && info_of(work->fs).free_bytes < info_of(work->fs).segment_size)
		rc = 0;
	outcome(work, &refusal, rc);
	if (refusal.count)
		return;
	purge.from *= !workload_faulted(work);
	purge.until = tid_of(work->fs);
	model->purges[model->purge_count++] = purge;
}
