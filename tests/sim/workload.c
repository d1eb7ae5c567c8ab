#include "tests/sim/workload.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "tests/sim/compare.h"
#include "tests/sim/ops.h"

bool workload_faulted(const struct workload *work)
{
	return work->fault && *work->fault;
}

void refuse_if(struct refusal *refusal, bool condition, int error)
{
	CHECK(refusal->count < COUNT(refusal->errors));
	if (condition)
		refusal->errors[refusal->count++] = error;
}

bool outcome(struct workload *work, const struct refusal *refusal, int64_t result)
{
	bool expected = refusal->count == 0 && result == 0;

	for (unsigned i = 0; i < refusal->count; i++)
		expected |= result == -refusal->errors[i];
	if (workload_faulted(work))
		expected |= result == -EIO || result == -EROFS;
	if (!expected)
		FAIL("%s on slot %u gave %" PRId64 ", not %d", work->operation, work->touched,
		     result, refusal->count ? -refusal->errors[0] : 0);
	work->applied = refusal->count == 0;
	work->refusals += !work->applied;
	return work->applied;
}

const struct node *node_at(const struct workload *work, unsigned slot)
{
	return work->model.draft.node[slot];
}

unsigned pick_node(struct workload *work, uint32_t type)
{
	unsigned slots[SLOTS], count = 0;

	if (rng_one_in(&work->rng, 25))
		type = 0;
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (node_at(work, slot) &&
		    (!type || (node_at(work, slot)->st.mode & S_IFMT) == type))
			slots[count++] = slot;
	work->touched = count ? slots[rng_below(&work->rng, count)] : ROOT_SLOT;
	return work->touched;
}

uint64_t pick_seed(struct workload *work)
{
	return rng_next(&work->rng) | 1;
}

struct node *edit_status(struct workload *work, unsigned slot)
{
	struct node *node = model_edit(&work->model, slot);

	node->st.ctime = world_time(work->world);
	return node;
}

struct node *edit_contents(struct workload *work, unsigned slot)
{
	struct node *node = edit_status(work, slot);

	node->st.mtime = node->st.ctime;
	return node;
}

void reap(struct workload *work, unsigned slot)
{
	if (node_at(work, slot)->st.nlink == 0 && work->holds[slot] == 0 && !work->inside)
		model_drop(&work->model, slot);
}

/* `result` is that of a call which promises that all before it is durable. */
static void acknowledge(struct workload *work, int result)
{
	if (result == 0)
		work->durable_tid = model_newest(&work->model)->tid;
	else if (!workload_faulted(work))
		FAIL("%s gave %d", work->operation, result);
}

static void op_sync(struct workload *work)
{
	uint64_t tid = 0;
	int result = segfs_sync(work->fs, &tid);

	acknowledge(work, result);
	if (result == 0)
		CHECK(work->durable_tid <= tid && tid <= tid_of(work->fs));
}

static void op_settle(struct workload *work)
{
	acknowledge(work, segfs_settle(work->fs));
}

static void op_checkpoint(struct workload *work)
{
	acknowledge(work, segfs_checkpoint(work->fs));
}

static const struct operation {
	const char *name;
	void (*run)(struct workload *work);
	unsigned weight;
} operations[] = {
	{"checkpoint", op_checkpoint, 1},
	{"settle", op_settle, 2},
	{"sync", op_sync, 14},
	{"create", op_create, 28},
	{"link", op_link, 6},
	{"unlink", op_unlink, 12},
	{"rmdir", op_rmdir, 6},
	{"rename", op_rename, 16},
	{"write", op_write, 60},
	{"truncate", op_truncate, 8},
	{"allocate", op_allocate, 8},
	{"save", op_save, 6},
	{"setattr", op_setattr, 6},
	{"setxattr", op_setxattr, 8},
	{"removexattr", op_removexattr, 5},
	{"hold", op_hold, 6},
	{"release", op_release, 8},
	{"rollback", op_rollback, 2},
	{"snapshot", op_snapshot, 3},
	{"prune", op_prune, 4},
	{"repack", op_repack, 4},
	{"nohistory", op_no_history, 4},
	{"purge", op_purge, 1},
};

static void perform(struct workload *work, const struct operation *operation)
{
	uint64_t before = model_newest(&work->model)->tid, first_tid, tid;

	/* A clock that stands still makes the library force its TIDs up. */
	if (!rng_one_in(&work->rng, 4))
		work->world->now += rng_size(&work->rng, 31);
	first_tid = MAX(before + 1, work->world->now);
	work->operation = operation->name;
	work->touched = ROOT_SLOT;
	work->applied = false;
	operation->run(work);
	tid = tid_of(work->fs);
	if (getenv("SEGFS_TEST_VERBOSE"))
		fprintf(stderr, "state %zu: %s, slot %u, applied %d, TID %" PRIu64 "\n",
		        work->model.count, operation->name, work->touched, work->applied, tid);
	if (workload_faulted(work)) {
		model_commit(&work->model, first_tid, SEGFS_NOW);
	} else if (tid != before) {
		CHECK_LE(first_tid, tid);
		model_commit(&work->model, first_tid, tid);
	} else {
		/* Without a TID nothing can have changed. */
		CHECK(model_draft_is_unchanged(&work->model));
	}
}

static const struct operation *pick_operation(struct workload *work)
{
	const struct operation *operation = operations;
	uint64_t total = 0, pick;

	for (size_t i = 0; i < COUNT(operations); i++)
		total += operations[i].weight;
	for (pick = rng_below(&work->rng, total); pick >= operation->weight; operation++)
		pick -= operation->weight;
	if ((operation->run == op_prune || operation->run == op_repack) &&
	    (!work->tidiness || !rng_one_in(&work->rng, work->tidiness)))
		return NULL;
	return operation;
}

void workload_step_inside(struct workload *work)
{
	const struct operation *operation = pick_operation(work);

	if (operation && operation->run != op_rollback && operation->run != op_snapshot &&
	    operation->run != op_purge)
		operation->run(work);
}

void workload_transact(struct workload *work)
{
	perform(work, &(struct operation){"transaction", op_transaction, 0});
}

void workload_step(struct workload *work)
{
	const struct operation *operation;

	if (work->transactions && rng_one_in(&work->rng, work->transactions))
		workload_transact(work);
	else if ((operation = pick_operation(work)))
		perform(work, operation);
}

void workload_rollback(struct workload *work)
{
	perform(work, &(struct operation){"rollback", op_rollback, 0});
}

void workload_repack(struct workload *work)
{
	perform(work, &(struct operation){"repack", op_repack, 0});
}

void workload_change_devices(struct workload *work)
{
	perform(work, &(struct operation){"devices", op_devices, 0});
}

void workload_checkpoint(struct workload *work)
{
	perform(work, &operations[0]);
}

void workload_start(struct workload *work, struct segfs *fs)
{
	struct segfs_stat root = stat_of(fs, SEGFS_NOW, SEGFS_ROOT);

	work->fs = fs;
	work->durable_tid = tid_of(fs);
	model_init(&work->model, &root, work->durable_tid);
}

/* An interrupted create has taken effect; only the volume knows the inode's number. */
static void learn_new_inode(struct model *model, struct segfs *fs)
{
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++) {
		const struct node *dir = model->draft.node[slot];

		for (unsigned name = 0; dir && name < NAMES; name++)
			if (dir->child[name] && model->draft.node[dir->child[name]]->st.ino == 0)
				model_edit(model, dir->child[name])->st.ino =
					ino_of(fs, SEGFS_NOW, dir->st.ino, entry_name(name));
	}
}

struct state workload_cut_back(struct workload *work, struct segfs *fs)
{
	struct model *model = &work->model;
	uint64_t tid = tid_of(fs), pending = info_of(fs).pending_tid, first_tid;
	struct state rollback = {0};

	CHECK_LE(work->durable_tid, tid);
	if (work->interrupted)
		model_prune(model, (struct tid_span){work->interrupted, tid});
	/* A reader must see nothing of an unfinished rollback, and the next writer all of it. */
	if (pending) {
		rollback = model->states[model_find(model, pending)];
		model_rewind(model, model_find(model, pending));
	}
	model_rewind(model, compare_tid(fs, model, tid, SEGFS_NOW) + 1);
	/* The surviving state ends at this TID, whatever its call went on to use. */
	if (model->draft.tid > tid) {
		first_tid = model->draft.first_tid;
		learn_new_inode(model, fs);
		model->count--;
		model_commit(model, first_tid, tid);
	}
	return rollback;
}

void workload_expect_rollback(struct workload *work, const struct state *rollback)
{
	if (!rollback->first_tid)
		return;
	work->model.draft = *rollback;
	model_commit(&work->model, rollback->first_tid, SEGFS_NOW);
}

void workload_resume(struct workload *work, struct segfs *fs)
{
	uint64_t before, tid = tid_of(fs);

	if (work->interrupted)
		model_prune(&work->model, (struct tid_span){work->interrupted, tid});
	work->interrupted = 0;
	/* Opening has finished an interrupted rollback. */
	if (model_newest(&work->model)->tid == SEGFS_NOW)
		model_newest(&work->model)->tid = tid;
	before = model_newest(&work->model)->tid;
	/* It may also have undone a transaction whose end was lost. */
	if (work->transactions)
		model_prune(&work->model, (struct tid_span){before + 1, tid - 1});
	work->fs = fs;
	memset(work->holds, 0, sizeof(work->holds));
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (node_at(work, slot))
			reap(work, slot);
	CHECK_LE(before, tid);
	model_commit(&work->model, MIN(before + 1, tid), tid);
}

void workload_close(struct workload *work)
{
	bool failed_before = workload_faulted(work);
	int result = segfs_close(work->fs, NULL);

	work->fs = NULL;
	if (!failed_before) {
		work->operation = "close";
		acknowledge(work, result);
	}
}
