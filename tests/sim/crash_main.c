/*
 * segfs-crash [SEED [CUTS]]: the power-loss simulator.
 *
 * Each volume has a seed of its own, counting up from SEED, and goes through a
 * chain of lives. A life opens the volume and works on it until the device fails.
 * Then the power goes, or only the process does, and check_survivor() looks at
 * what is left. CUTS counts the lives that end in a loss of power. Now and then
 * there is a small volume as well, which is cleaned as it fills; its cuts are extra.
 * From seed 2000000 on a volume has several devices, which come and go.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "tests/sim/compare.h"
#include "tests/sim/ops_devices.h"
#include "tests/sim/power.h"
#include "tests/sim/program.h"
#include "tests/sim/workload.h"
#include "tests/support/rack.h"

enum {
	LIVES_MAX = 40,
	STEPS_MAX = 120,
	SMALL_VOLUME = 16 * MIB,
	FULL_RUN = 1000
};

enum place {
	IN_OPEN,
	IN_SYNC,
	IN_CHECKPOINT,
	IN_CLOSE,
	IN_PRUNE,
	IN_REPACK,
	IN_GROW,
	IN_ADD,
	IN_REMOVE,
	IN_OTHER,
	IN_REBUILD,
	AT_REST,
	PLACES
};

static const char *const place_names[PLACES] = {"open",   "sync",   "checkpoint", "close",
                                                "prune",  "repack", "grow",       "add",
                                                "remove", "other",  "rebuild",    "none"};

struct totals {
	uint64_t volumes, reused, rolled_over;
	uint64_t cuts, deaths, errors;
	uint64_t losses;    /* recoveries that dropped unacknowledged work */
	uint64_t rollbacks; /* that were cut short */
	uint64_t places[PLACES];
	uint64_t removals, degraded[2];
};

struct sim {
	struct rng rng; /* for all but the workload, which a twin must repeat exactly */
	struct store *store;
	struct power power, others[3];
	struct world world;
	struct segfs_options options;
	struct workload work;
	struct totals *totals;
};

/* What to open the volume by. It lasts until the next call. */
static struct segfs_device *device_of(struct sim *sim)
{
	if (!sim->store->next)
		return &sim->power.device;
	if (sim->work.list)
		sim->work.list->close(sim->work.list);
	sim->work.list = rack_open(sim->store, true);
	return sim->work.list;
}

static void power_others(struct sim *sim)
{
	struct power *power = sim->others;

	sim->work.stores = sim->store;
	sim->store->through = &sim->power.device;
	for (struct store *store = sim->store->next; store; store = store->next, power++) {
		power_share(&sim->power, power, store);
		store->through = &power->device;
	}
}

/* Formats the store and opens it. All but the UUID follows from the seed. */
static void begin(struct sim *sim, uint64_t seed, bool twin)
{
	struct rng rng = {~seed};
	struct segfs_mkfs_options mkfs = {.segment_size = MIB, .env = world_env(&sim->world)};
	struct segfs *fs;

	mkfs.codec = (enum segfs_codec)rng_below(&rng, 3);
	sim->options = (struct segfs_options){.env = mkfs.env};
	sim->options.cache_size = rng_one_in(&rng, 4) ? 0 : SEGFS_CACHE_MIN;
	sim->work = (struct workload){.world = &sim->world, .fault = &sim->power.struck};
	sim->work.slots = (unsigned)rng_between(&rng, 6, 20);
	sim->work.write_bits = rng_one_in(&rng, 3) ? 12 : 18;
	sim->work.tidiness = (unsigned)rng_below(&rng, 3);
	sim->work.redacting = rng_one_in(&rng, 3);
	/* A small volume is to fill up, and be cleaned unasked. */
	if (sim->store->size == SMALL_VOLUME && !sim->store->next) {
		sim->work.write_bits = 18;
		sim->work.tidiness = 0;
	}
	sim->work.transactions = seed % 2 ? 25 : 0;
	sim->work.rng = rng;
	world_init(&sim->world, seed);
	sim->world.twin = twin;
	power_init(&sim->power, sim->store, &sim->rng);
	if (sim->store->next)
		power_others(sim);
	CHECK_OK(segfs_mkfs(device_of(sim), &mkfs, NULL));
	if (rng_one_in(&sim->rng, 2))
		power_cut(&sim->power);
	CHECK_OK(segfs_open(device_of(sim), &sim->options, &fs, NULL));
	workload_start(&sim->work, fs);
	sim->work.model.squeezed = sim->store->size == SMALL_VOLUME || sim->store->next;
}

static void end(struct sim *sim)
{
	if (sim->work.list)
		sim->work.list->close(sim->work.list);
	model_free(&sim->work.model);
	power_free(&sim->power);
}

/*
 * Leaves on the store what the real volume is about to write, and more, under
 * another UUID: the stale bytes most likely to be taken for its own.
 */
static struct segfs_info run_twin(struct sim *sim, uint64_t seed)
{
	struct segfs_info info;

	begin(sim, seed, true);
	info = info_of(sim->work.fs);
	for (int i = 0; i < 2 * STEPS_MAX; i++)
		workload_step(&sim->work);
	if (rng_one_in(&sim->rng, 2))
		power_arm(&sim->power, FAULT_STOP, 1);
	workload_close(&sim->work);
	end(sim);
	return info;
}

static void arm(struct sim *sim, unsigned bits)
{
	uint64_t kind = rng_below(&sim->rng, 10);
	enum fault fault = kind < 7 ? FAULT_STOP : kind < 9 ? FAULT_ERROR : FAULT_STOP_ANY;

	power_arm(&sim->power, fault, rng_size(&sim->rng, bits));
}

static void disarm(struct sim *sim)
{
	power_arm(&sim->power, FAULT_STOP, 0);
}

/* The device works again, but the filesystem must go on refusing. */
static void check_failure_sticks(struct segfs *fs)
{
	CHECK_EQ(info_of(fs).failed, EIO);
	CHECK_EQ(
		segfs_create(fs, SEGFS_ROOT, "late", &(struct segfs_new){.mode = S_IFREG}, 0, NULL),
		-EROFS);
	CHECK_EQ(segfs_sync(fs, NULL), -EIO);
}

static enum place place_of(const char *operation)
{
	for (enum place place = IN_SYNC; place < IN_OTHER; place++)
		if (strcmp(operation, place_names[place]) == 0)
			return place;
	return IN_OTHER;
}

/* Works on the open filesystem and closes it. Says where the device failed. */
static enum place live(struct sim *sim)
{
	struct workload *work = &sim->work;
	uint64_t steps = rng_below(&sim->rng, STEPS_MAX), target = rng_below(&sim->rng, 6);
	bool rollbacks = rng_one_in(&sim->rng, 2);

	/* Checkpoints are rare and closing comes last, so some lives aim at them. */
	if (target > 1)
		arm(sim, 6);
	while (steps-- > 0 && !sim->power.struck) {
		if (work->stores && rng_one_in(&sim->rng, 40))
			workload_change_devices(work);
		else
			workload_step(work);
	}
	if (target <= 1)
		arm(sim, 5);
	if (target <= 1 && work->stores && !rng_one_in(&sim->rng, 4)) {
		arm(sim, 8);
		for (int i = 0; i < 4 && !sim->power.struck; i++)
			workload_change_devices(work);
	} else if (target == 0 && work->tidiness && rng_one_in(&sim->rng, 2)) {
		arm(sim, 7);
		workload_repack(work);
	} else if (target == 0) {
		workload_checkpoint(work);
	}
	/* Only a rollback that takes several commits can be cut short, so try until one is. */
	for (int i = 0; target == 1 && i < 8 && !sim->power.struck && rollbacks; i++) {
		workload_step(work);
		if (!sim->power.struck)
			workload_rollback(work);
	}
	for (int i = 0; target == 1 && i < 4 && !sim->power.struck && work->transactions; i++)
		workload_transact(work);
	/* What the volume does not depend on yet, or any more, may fail without harming it. */
	if (sim->power.struck && sim->power.fault == FAULT_ERROR &&
	    (info_of(work->fs).failed || place_of(work->operation) < IN_GROW ||
	     place_of(work->operation) > IN_REMOVE)) {
		check_failure_sticks(work->fs);
		sim->totals->errors++;
	}
	workload_close(work);
	return sim->power.struck ? place_of(work->operation) : AT_REST;
}

/* Opens the volume for writing, unless the device fails meanwhile. */
static bool recover(struct sim *sim, bool risky)
{
	struct segfs_error err = {""};
	struct segfs *fs;
	int result;

	if (risky)
		arm(sim, 3);
	result = segfs_open(device_of(sim), &sim->options, &fs, &err);
	if (sim->power.struck) {
		sim->work.fs = result == 0 ? fs : NULL;
		if (result == 0)
			workload_close(&sim->work);
		return false;
	}
	if (result != 0)
		FAIL("cannot recover: %s (%s)", err.message, strerror(-result));
	disarm(sim);
	sim->work.doubtful = NULL;
	workload_resume(&sim->work, fs);
	compare_present(fs, &sim->work.model);
	compare_past(fs, &sim->work.model, &sim->rng);
	return true;
}

/* The records alone must tell the same story, and end at the same TID. */
static void check_without_index(struct sim *sim, uint64_t tid)
{
	struct segfs_options options = sim->options;
	struct reader reader;

	options.no_index = true;
	reader = reader_open(sim->store, options);
	CHECK_EQ(tid_of(reader.fs), tid);
	compare_tid(reader.fs, &sim->work.model, tid, SEGFS_NOW);
	compare_past(reader.fs, &sim->work.model, &sim->rng);
	reader_close(reader);
}

/*
 * Checks the volume as a failure left it, before a writer recovers it. Rewinds the
 * model to what survived, so that anything lost now must stay lost.
 */
static void check_survivor(struct sim *sim)
{
	struct reader reader = reader_open(sim->store, sim->options);
	struct model *model = &sim->work.model;
	uint64_t tid = tid_of(reader.fs);
	size_t states = model->count;
	struct state rollback = workload_cut_back(&sim->work, reader.fs);
	bool pending = rollback.first_tid != 0;

	sim->totals->rollbacks += pending;
	sim->totals->losses += model->count + 1 + pending < states;
	compare_past(reader.fs, model, &sim->rng);
	reader_close(reader);
	check_is_clean(sim->store, sim->options);
	if (rng_one_in(&sim->rng, sim->work.interrupted ? 3 : 10))
		check_without_index(sim, tid);
	if (sim->work.stores && !pending)
		devices_read_degraded(&sim->work, tid, &sim->rng);
	workload_expect_rollback(&sim->work, &rollback);
}

static void die(struct sim *sim, enum place place, bool lose_power)
{
	if (lose_power) {
		power_cut(&sim->power);
		sim->totals->cuts++;
		sim->totals->places[place]++;
	} else {
		sim->totals->deaths++;
	}
	disarm(sim);
	devices_settle(&sim->work, &sim->rng);
	check_survivor(sim);
}

/* Rebuilds the index instead of recovering, losing power until that gets to its end. */
static void rebuild(struct sim *sim)
{
	const struct segfs_check_options options = {.rebuild_index = true,
	                                            .cache_size = sim->options.cache_size,
	                                            .env = sim->options.env};
	struct segfs_check_result result;
	int rc;

	do {
		if (rng_one_in(&sim->rng, 3))
			disarm(sim);
		else
			power_arm(&sim->power, FAULT_STOP, rng_size(&sim->rng, 6));
		rc = segfs_check(device_of(sim), &options, &result, NULL);
		power_cut(&sim->power);
		sim->totals->cuts++;
		sim->totals->places[IN_REBUILD]++;
	} while (rc && sim->power.struck);
	disarm(sim);
	CHECK_OK(rc);
	CHECK_EQ(result.remaining + result.findings[SEGFS_FINDING_LOST], 0);
}

static void run_volume(uint64_t seed, bool small, struct totals *totals)
{
	struct sim sim = {.rng = {seed},
	                  .store = store_new(small ? SMALL_VOLUME : 64 * MIB),
	                  .totals = totals};
	uint64_t lives = small ? LIVES_MAX : rng_between(&sim.rng, 1, LIVES_MAX);
	bool reused = rng_one_in(&sim.rng, 2);
	struct segfs_info twin = {0}, info;

	sim.store->segment_size = MIB;
	if (seed >= DEVICE_SEEDS)
		devices_provide(sim.store, &sim.rng);
	if (reused)
		twin = run_twin(&sim, seed);
	begin(&sim, seed, false);
	info = info_of(sim.work.fs);
	CHECK(memcmp(info.uuid, twin.uuid, sizeof(info.uuid)) != 0);
	while (lives > 0) {
		enum place place = live(&sim);
		bool lose_power = !rng_one_in(&sim.rng, 4);

		die(&sim, place, lose_power);
		if (lose_power && rng_one_in(&sim.rng, 15))
			rebuild(&sim);
		while (!recover(&sim, rng_one_in(&sim.rng, 3)))
			die(&sim, IN_OPEN, !rng_one_in(&sim.rng, 4));
		/* A small volume's lives count from when it is full. */
		lives -= !small || info_of(sim.work.fs).squeezed_tid;
	}
	totals->volumes++;
	totals->removals += sim.work.device_changes[2];
	totals->degraded[0] += sim.work.degraded[0];
	totals->degraded[1] += sim.work.degraded[1];
	totals->reused += reused;
	totals->rolled_over += info_of(sim.work.fs).segments_used > info.segments_used + 1;
	workload_close(&sim.work);
	end(&sim);
	store_free(sim.store);
}

static void print_totals(const struct totals *totals)
{
	printf("%" PRIu64 " cuts, by the call that failed:", totals->cuts);
	for (int place = 0; place < PLACES; place++)
		printf(" %s %" PRIu64, place_names[place], totals->places[place]);
	printf("\n%" PRIu64 " process deaths, %" PRIu64 " passing errors, %" PRIu64
	       " recoveries that dropped work, %" PRIu64 " rollbacks cut short\n",
	       totals->deaths, totals->errors, totals->losses, totals->rollbacks);
	printf("%" PRIu64 " volumes, %" PRIu64 " over an older one, %" PRIu64
	       " that rolled over segments\n",
	       totals->volumes, totals->reused, totals->rolled_over);
	printf("%" PRIu64 " devices removed; without a device %" PRIu64 " opened, %" PRIu64
	       " did not\n",
	       totals->removals, totals->degraded[1], totals->degraded[0]);
}

int main(int argc, char **argv)
{
	struct arguments args = program_arguments(argc, argv, "CUTS", (struct arguments){1, 2000});
	struct totals totals = {0}, small = {0};

	for (uint64_t seed = args.seed; totals.cuts < args.count; seed++) {
		program_replay_with((struct arguments){seed, 1});
		run_volume(seed, false, &totals);
		if (seed < DEVICE_SEEDS && seed % 64 == 3)
			run_volume(seed, true, &small);
	}
	print_totals(&totals);
	printf("%" PRIu64 " more cuts on %" PRIu64 " volumes that filled up\n", small.cuts,
	       small.volumes);
	program_replay_with(args);
	if (args.count >= FULL_RUN) {
		for (int place = 0; place < PLACES; place++)
			CHECK(totals.places[place] > 0 ||
			      (args.seed < DEVICE_SEEDS && place >= IN_GROW && place <= IN_REMOVE));
		CHECK(args.seed < DEVICE_SEEDS ||
		      (totals.removals && totals.degraded[1] > totals.degraded[0]));
		CHECK(totals.deaths && totals.errors && totals.losses);
		/* Few rollbacks here are large enough; tests/unit/rollback.c cuts one everywhere.
		 */
		CHECK(totals.rollbacks || args.count < 10 * (uint64_t)FULL_RUN);
		CHECK(totals.reused && totals.rolled_over);
	}
	return 0;
}
