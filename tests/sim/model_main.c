/*
 * segfs-model [SEED [STEPS]]: random operations against the model, comparing the
 * present and the past across remounts, with the smallest segments and cache.
 * From seed 2000000 on the volume has several devices, which come and go.
 */
#include <inttypes.h>
#include <stdio.h>

#include "tests/sim/compare.h"
#include "tests/sim/ops_devices.h"
#include "tests/sim/program.h"
#include "tests/sim/workload.h"
#include "tests/support/atlas.h"

/* A shorter run, as when narrowing a failure down, cannot be expected to fill much. */
enum {
	FULL_RUN = 20000
};

static void remount(struct workload *work, struct fixture *f)
{
	fixture_remount(f);
	work->list = f->list;
	workload_resume(work, f->fs);
	compare_present(f->fs, &work->model);
}

/* A reader of the past, in what could be another process. It pins only its TID. */
struct viewer {
	struct reader reader;
	struct segfs_options options;
	uint64_t reopened;
};

static void view(struct workload *work, struct fixture *f, struct viewer *viewer, struct rng *rng)
{
	struct reader old = viewer->reader;

	if (!old.fs || work->redacting || rng_one_in(rng, 4)) {
		viewer->options = f->options;
		viewer->options.pinned_tid = work->viewed = sync_tid(f->fs);
	} else if (tree_is_readable(old.fs, &work->model, work->viewed)) {
		return;
	} else {
		viewer->reopened++;
	}
	viewer->reader = reader_open(f->store, viewer->options);
	if (old.fs)
		reader_close(old);
	compare_tid(viewer->reader.fs, &work->model, work->viewed, work->viewed);
}

/* A reader keeps its devices from being removed, so it is closed for some of the changes. */
static void change_devices(struct workload *work, struct fixture *f, struct viewer *viewer,
                           struct rng *rng)
{
	if (rng_one_in(rng, 2)) {
		reader_close(viewer->reader);
		viewer->reader.fs = NULL;
		work->viewed = 0;
	}
	workload_change_devices(work);
	compare_present(f->fs, &work->model);
	view(work, f, viewer, rng);
	devices_read_degraded(work, sync_tid(f->fs), rng);
}

static void use_several_devices(struct workload *work, struct fixture *f, struct rng *rng)
{
	enum segfs_codec codec = (enum segfs_codec)info_of(f->fs).codec;

	fixture_close(f);
	devices_provide(f->store, rng);
	fixture_format_rack(f, codec);
	fixture_open(f);
	work->stores = f->store;
	work->list = f->list;
}

static void step(struct workload *work, struct fixture *f, struct rng *rng)
{
	workload_step(work);
	compare_slot(f->fs, &work->model, work->touched);
	if (rng_one_in(rng, 100))
		compare_present(f->fs, &work->model);
	if (rng_one_in(rng, 50))
		compare_past(f->fs, &work->model, rng);
	if (rng_one_in(rng, 50))
		compare_changes(f->fs, &work->model, rng);
	if (rng_one_in(rng, 1000))
		remount(work, f);
}

/* The bytes read from the device to look at each version of the root, and of one other inode. */
static uint64_t sweep(const struct workload *work, struct fixture *f)
{
	memdev_reset_counts(f->dev);
	for (size_t i = 0; i < work->model.count; i++) {
		const struct state *state = &work->model.states[i];
		const struct node *other = state->node[i % SLOTS];

		CHECK_EQ(stat_of(f->fs, state->tid, SEGFS_ROOT).nlink,
		         state->node[ROOT_SLOT]->st.nlink);
		if (other && other->st.nlink && !other->st.no_history)
			CHECK_EQ(stat_of(f->fs, state->tid, other->st.ino).mode, other->st.mode);
	}
	return f->dev->counts.read_bytes;
}

static void check_coverage(const struct workload *work, struct fixture *f)
{
	struct segfs_info info = info_of(f->fs);
	struct atlas atlas = atlas_of(f->store);
	size_t forwards = 0;

	for (size_t i = 0; i < atlas.sites[SITE_RECORD].count; i++)
		forwards += atlas.sites[SITE_RECORD].at[i].record.type == RECORD_FORWARD;
	atlas_free(&atlas);
	CHECK_LE(100, forwards);
	CHECK_LE(10, info.segments_used);
	CHECK_LE(4 * SEGFS_CACHE_MIN, info.index_bytes);
	CHECK_LE(FULL_RUN / 50, work->refusals);
	/* Had everything stayed in the cache, a second sweep would read nothing. */
	sweep(work, f);
	CHECK_LE(1, sweep(work, f));
}

int main(int argc, char **argv)
{
	struct arguments args =
		program_arguments(argc, argv, "STEPS", (struct arguments){1, FULL_RUN});
	struct workload work = {.rng = {args.seed}, .slots = SLOTS, .write_bits = 18};
	struct rng rng = {rng_next(&work.rng)};
	bool several = args.seed >= DEVICE_SEEDS, tight = several || args.seed % 2 == 0;
	struct viewer viewer = {0};
	struct fixture *f;

	program_replay_with(args);
	f = fixture_new((struct setup){.size = (several ? 48
	                                        : tight ? 40
	                                                : 64 + args.count / 50) *
	                                       MIB,
	                               .cache_size = SEGFS_CACHE_MIN,
	                               .codec = (enum segfs_codec)(args.seed % 3)});
	work.world = &f->world;
	if (several)
		use_several_devices(&work, f, &rng);
	workload_start(&work, f->fs);
	/* Odd seeds keep all history. Even ones prune and repack, on a device that is too small.
	 * Of those, every other purges and switches history off. */
	work.tidiness = tight ? 10 : 0;
	work.transactions = tight ? 200 : 0;
	work.model.squeezed = tight;
	work.redacting = args.seed % 4 == 0;
	for (uint64_t i = 0; i < args.count; i++) {
		step(&work, f, &rng);
		if (i % 300 == 0)
			view(&work, f, &viewer, &rng);
		if (several && rng_one_in(&rng, 150))
			change_devices(&work, f, &viewer, &rng);
	}
	reader_close(viewer.reader);
	remount(&work, f);
	for (int i = 0; i < 50; i++)
		compare_past(f->fs, &work.model, &rng);
	check_is_clean(f->store, f->options);
	if (args.count >= FULL_RUN && several)
		CHECK(work.device_changes[0] && work.device_changes[1] && work.device_changes[2] &&
		      work.degraded[1]);
	else if (args.count >= FULL_RUN && tight)
		CHECK(work.repacked && (work.redacting ? work.model.purge_count : viewer.reopened));
	else if (args.count >= FULL_RUN)
		check_coverage(&work, f);
	/* Pruning for want of space is reported, and so is what a stale reader cannot read. */
	if (!tight)
		CHECK_EQ(f->world.reports, 0);
	printf("seed %" PRIu64 ": %" PRIu64 " steps, %" PRIu64 " refused, %" PRIu64 " segments\n",
	       args.seed, args.count, work.refusals, info_of(f->fs).segments_used);
	model_free(&work.model);
	fixture_free(f);
	return 0;
}
