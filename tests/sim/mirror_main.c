/*
 * segfs-mirror [SEED [STEPS]]: the replication simulator.
 *
 * Each cluster has a seed of its own, counting up from SEED. The master runs the random
 * workload while frames pass to two slaves, which prune and repack too. Streams break,
 * devices lose power, and slaves are promoted. Whatever a slave shows must be a state
 * that the master was in.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/sim/cluster.h"
#include "tests/sim/compare.h"
#include "tests/sim/program.h"

enum {
	STEPS_MAX = 600,
	FULL_RUN = 20000
};

static const char *const event_names[EVENTS] = {"cuts of a master",
                                                "cuts of a slave",
                                                "cuts within a delta",
                                                "rebuilt indexes",
                                                "resumed deltas",
                                                "pruned cursors",
                                                "streams from a slave",
                                                "one-way streams",
                                                "promotions",
                                                "promotions within a delta",
                                                "masters that rejoined",
                                                "discarded histories",
                                                "refills",
                                                "comparisons when level"};

static struct host *pick_slave(struct cluster *cluster)
{
	size_t master = (size_t)(cluster->master - cluster->hosts);

	return &cluster->hosts[(master + rng_between(&cluster->rng, 1, HOSTS - 1)) % HOSTS];
}

static void isolate(struct cluster *cluster, struct host *host)
{
	for (struct host *other = cluster->hosts; other < cluster->hosts + HOSTS; other++)
		if (other == host || other->source == host)
			link_close(other);
}

static void refuse_finding(void *context, const struct segfs_finding *finding)
{
	(void)context;
	if (finding->kind != SEGFS_FINDING_NOTE)
		FAIL("the check found: inode %" PRIu64 ": %s", finding->ino, finding->message);
}

static void check_slave_offline(struct cluster *cluster, struct host *host)
{
	struct segfs_check_options check = {.env = cluster->options.env, .finding = refuse_finding};
	struct segfs_options options = cluster->options;
	struct reader reader;

	check_store(host->store, check);
	options.no_index = rng_one_in(&cluster->rng, 3);
	reader = reader_open(host->store, options);
	cluster->events[EVENT_CUT_MIDWAY] += info_of(reader.fs).receiving;
	if (!host->astray)
		slave_compare(cluster, reader.fs);
	reader_close(reader);
	if (rng_one_in(&cluster->rng, 5)) {
		struct segfs_check_result result;

		check = (struct segfs_check_options){.rebuild_index = true, .env = check.env};
		CHECK_OK(segfs_check(&host->power.device, &check, &result, NULL));
		CHECK_EQ(result.remaining + result.findings[SEGFS_FINDING_LOST], 0);
		cluster->events[EVENT_REBUILD]++;
	}
}

static void check_master_offline(struct cluster *cluster)
{
	struct reader reader = reader_open(cluster->master->store, cluster->options);
	struct state rollback = workload_cut_back(&cluster->work, reader.fs);

	/* Nothing may have been sent that the master could lose. */
	for (struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++)
		if (host->fs && !host->astray)
			CHECK_LE(tid_of(host->fs), tid_of(reader.fs));
	reader_close(reader);
	check_is_clean(cluster->master->store, cluster->options);
	workload_expect_rollback(&cluster->work, &rollback);
}

/* Closes the host, cuts its power, checks what is left and opens it again. */
static void restart(struct cluster *cluster, struct host *host)
{
	struct segfs_options options = cluster->options;
	bool master = host == cluster->master;

	isolate(cluster, host);
	if (master)
		workload_close(&cluster->work);
	else
		segfs_close(host->fs, NULL);
	host->fs = NULL;
	power_cut(&host->power);
	cluster->events[master ? EVENT_MASTER_CUT : EVENT_SLAVE_CUT] += host->power.struck;
	power_arm(&host->power, FAULT_STOP, 0);
	if (master)
		check_master_offline(cluster);
	else
		check_slave_offline(cluster, host);
	options.following = !master;
	CHECK_OK(segfs_open(&host->power.device, &options, &host->fs, NULL));
	if (master) {
		workload_resume(&cluster->work, host->fs);
		compare_present(host->fs, &cluster->work.model);
	}
}

/* A sender makes transactions of its own, which change nothing that the model has. */
static void follow_tid(struct cluster *cluster)
{
	struct model *model = &cluster->work.model;
	uint64_t before = model_newest(model)->tid, tid = tid_of(cluster->master->fs);

	if (before < tid)
		model_commit(model, before + 1, tid);
}

static void recover_all(struct cluster *cluster)
{
	follow_tid(cluster);
	if (cluster->master->power.struck)
		restart(cluster, cluster->master);
	for (struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++)
		if (host->power.struck && host->fs)
			restart(cluster, host);
	follow_tid(cluster);
	if (cluster->master->power.struck)
		restart(cluster, cluster->master);
}

static void disarm_all(struct cluster *cluster)
{
	for (struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++)
		power_arm(&host->power, FAULT_STOP, 0);
}

static void tidy_slave(struct cluster *cluster, struct host *slave)
{
	const struct model *model = &cluster->work.model;
	struct segfs_repack_options repack = {.all = rng_one_in(&cluster->rng, 3),
	                                      .recompress = rng_one_in(&cluster->rng, 6)};
	struct segfs_prune_options prune = {.first = 1};
	struct segfs_repack_result repacked;
	struct segfs_prune_result pruned;
	int rc;

	repack.codec = (enum segfs_codec)rng_below(&cluster->rng, 3);
	prune.last = model->states[rng_below(&cluster->rng, model->count)].tid;
	if (rng_one_in(&cluster->rng, 2))
		prune.first = model->states[rng_below(&cluster->rng, model->count)].tid;
	if (rng_one_in(&cluster->rng, 4))
		prune.last = SEGFS_NOW;
	if (rng_one_in(&cluster->rng, 3))
		rc = segfs_checkpoint(slave->fs);
	else if (rng_one_in(&cluster->rng, 2))
		rc = segfs_prune(slave->fs, &prune, &pruned);
	else
		rc = segfs_repack(slave->fs, &repack, &repacked);
	CHECK(!rc || slave->power.struck);
	if (!slave->power.struck && !slave->astray)
		slave_compare(cluster, slave->fs);
}

/* With nothing in its way, a slave must come to be just as its master is. */
static void bring_level(struct cluster *cluster, struct host *slave)
{
	struct segfs *master = cluster->master->fs;

	disarm_all(cluster);
	for (int tries = 0; !slave->fs || slave->astray || info_of(slave->fs).incomplete ||
	                    tid_of(slave->fs) != tid_of(master);
	     tries++) {
		CHECK_LE(tries, 12);
		sync_tid(master);
		link_open(cluster, slave, cluster->master);
		while (link_pump(cluster, slave))
			follow_tid(cluster);
		follow_tid(cluster);
	}
	slave_compare(cluster, slave->fs);
	if (!info_of(slave->fs).receiving)
		CHECK_EQ(info_of(slave->fs).inodes, info_of(master).inodes);
	for (unsigned name = 0; name < SNAPSHOTS; name++) {
		uint64_t tid = model_newest(&cluster->work.model)->snapshot[name];
		struct segfs_snapshot snapshot;

		if (tid && slave->follows && !segfs_check_tid(slave->fs, tid, NULL)) {
			CHECK_OK(segfs_snapshot_find(slave->fs, entry_name(name), &snapshot));
			CHECK_EQ(snapshot.tid, tid);
		}
	}
	cluster->events[EVENT_LEVEL]++;
}

/* The new master has the snapshots that it has, and the model knows only some names. */
static void adopt_snapshots(struct segfs *fs, struct state *state)
{
	struct segfs_snapshot snapshot = {0};

	memset(state->snapshot, 0, sizeof(state->snapshot));
	while (!segfs_snapshot_next(fs, snapshot.next, &snapshot)) {
		unsigned name = 0;

		while (name < SNAPSHOTS && strcmp(snapshot.name, entry_name(name)) != 0)
			name++;
		if (name < SNAPSHOTS)
			state->snapshot[name] = snapshot.tid;
		else
			CHECK_OK(segfs_snapshot_delete(fs, snapshot.name));
	}
}

static void fail_over(struct cluster *cluster, struct host *heir)
{
	struct segfs_info info = info_of(heir->fs);
	struct workload *work = &cluster->work;
	struct model *model = &work->model;
	uint64_t fork = 0;

	if (heir->astray || !info.tid || info.incomplete)
		return;
	disarm_all(cluster);
	isolate(cluster, cluster->master);
	isolate(cluster, heir);
	if (rng_one_in(&cluster->rng, 2))
		power_arm(&cluster->master->power, FAULT_STOP, 1);
	workload_close(work);
	power_cut(&cluster->master->power);
	power_arm(&cluster->master->power, FAULT_STOP, 0);
	CHECK_OK(segfs_open(&cluster->master->power.device,
	                    &(struct segfs_options){.following = true, .env = cluster->options.env},
	                    &cluster->master->fs, NULL));
	for (size_t i = 0; i < model->purge_count; i++)
		model->purges[i].from = 0;
	model->any_snapshots = true;
	work->durable_tid = 0;
	workload_cut_back(work, heir->fs);
	model->any_snapshots = false;
	CHECK_OK(segfs_promote(heir->fs, false, &fork, NULL));
	CHECK_EQ(fork, info.tid);
	model_prune(model, (struct tid_span){1, fork - 1});
	adopt_snapshots(heir->fs, &model->draft);
	work->durable_tid = sync_tid(heir->fs);
	work->fault = &heir->power.struck;
	model->draft.gone = 0;
	workload_resume(work, heir->fs);
	compare_present(heir->fs, model);
	for (struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++) {
		host->astray = host != heir;
		host->follows = false;
	}
	cluster->master = heir;
	cluster->events[EVENT_PROMOTED]++;
	cluster->events[EVENT_PROMOTED_MIDWAY] += info.receiving;
}

static void connect_slave(struct cluster *cluster, struct host *slave)
{
	struct host *source = pick_slave(cluster);

	if (source == slave || !source->fs || source->astray || slave->astray)
		source = cluster->master;
	link_open(cluster, slave, source);
}

static void trace(const struct cluster *cluster, const struct host *slave, uint64_t choice)
{
	fprintf(stderr, "step %" PRIu64 " for host %td:", choice, slave - cluster->hosts);
	for (const struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++) {
		struct segfs_info info = host->fs ? info_of(host->fs) : (struct segfs_info){0};

		fprintf(stderr, " %s%s%s %" PRIu64 " from %td;", info.slave ? "slave" : "master",
		        info.receiving ? ", receiving" : "", info.incomplete ? ", incomplete" : "",
		        info.tid, host->source ? host->source - cluster->hosts : -1);
	}
	fputc('\n', stderr);
}

static void step(struct cluster *cluster)
{
	struct host *slave = pick_slave(cluster),
		    *any = &cluster->hosts[rng_below(&cluster->rng, HOSTS)];
	uint64_t choice = rng_below(&cluster->rng, 200);

	if (getenv("SEGFS_TEST_VERBOSE"))
		trace(cluster, slave, choice);
	if (choice < 90) {
		for (uint64_t n = rng_size(&cluster->rng, 4);
		     n-- && !cluster->master->power.struck;)
			workload_step(&cluster->work);
	} else if (choice < 155) {
		for (uint64_t n = rng_size(&cluster->rng, 3); n-- && link_pump(cluster, slave);)
			follow_tid(cluster);
	} else if (choice < 170) {
		connect_slave(cluster, slave);
	} else if (choice < 173) {
		link_close(slave);
	} else if (choice < 185 && slave->fs) {
		tidy_slave(cluster, slave);
	} else if (choice < 192) {
		power_arm(&any->power, FAULT_STOP, rng_size(&cluster->rng, 6));
	} else if (choice < 194 && any->fs) {
		restart(cluster, any);
	} else if (choice < 198) {
		bring_level(cluster, slave);
	} else if (slave->fs) {
		fail_over(cluster, slave);
	}
	recover_all(cluster);
}

static void begin(struct cluster *cluster, uint64_t seed)
{
	struct segfs_mkfs_options mkfs = {.env = world_env(&cluster->world)};
	struct rng *rng = &cluster->rng;

	world_init(&cluster->world, seed);
	cluster->options = (struct segfs_options){
		.env = mkfs.env, .cache_size = rng_one_in(rng, 3) ? 0 : SEGFS_CACHE_MIN};
	for (struct host *host = cluster->hosts; host < cluster->hosts + HOSTS; host++) {
		host->segment_size = rng_one_in(rng, 3) ? 2 * MIB : MIB;
		host->store = store_new(host->segment_size * (rng_one_in(rng, 3) ? 24 : 64));
		host->store->segment_size = host->segment_size;
		host->follows = rng_one_in(rng, 2);
		power_init(&host->power, host->store, rng);
	}
	cluster->master = cluster->hosts;
	cluster->work = (struct workload){
		.rng = {~seed}, .world = &cluster->world, .fault = &cluster->master->power.struck};
	cluster->work.slots = (unsigned)rng_between(rng, 6, 24);
	cluster->work.write_bits = rng_one_in(rng, 3) ? 12 : 18;
	cluster->work.tidiness = (unsigned)rng_below(rng, 3);
	cluster->work.redacting = rng_one_in(rng, 2);
	cluster->work.transactions = cluster->work.tidiness == 1 ? 40 : 0;
	mkfs.segment_size = cluster->master->segment_size;
	mkfs.codec = (enum segfs_codec)rng_below(rng, 3);
	CHECK_OK(segfs_mkfs(&cluster->master->power.device, &mkfs, NULL));
	CHECK_OK(segfs_open(&cluster->master->power.device, &cluster->options, &cluster->master->fs,
	                    NULL));
	workload_start(&cluster->work, cluster->master->fs);
	cluster->work.model.squeezed = true;
}

static uint64_t run_cluster(uint64_t seed, uint64_t *events)
{
	struct cluster cluster = {.rng = {seed}};
	uint64_t steps = rng_between(&cluster.rng, 1, STEPS_MAX);

	cluster.events = events;
	begin(&cluster, seed);
	for (uint64_t i = 0; i < steps; i++)
		step(&cluster);
	for (struct host *host = cluster.hosts; host < cluster.hosts + HOSTS; host++)
		if (host != cluster.master)
			bring_level(&cluster, host);
	for (struct host *host = cluster.hosts; host < cluster.hosts + HOSTS; host++)
		link_close(host);
	for (struct host *host = cluster.hosts; host < cluster.hosts + HOSTS; host++) {
		CHECK_OK(segfs_close(host->fs, NULL));
		check_is_clean(host->store, cluster.options);
		power_free(&host->power);
		store_free(host->store);
	}
	model_free(&cluster.work.model);
	return steps;
}

int main(int argc, char **argv)
{
	struct arguments args =
		program_arguments(argc, argv, "STEPS", (struct arguments){1, FULL_RUN});
	uint64_t events[EVENTS] = {0}, steps = 0;

	for (uint64_t seed = args.seed; steps < args.count; seed++) {
		program_replay_with((struct arguments){seed, 1});
		steps += run_cluster(seed, events);
	}
	program_replay_with(args);
	for (int event = 0; event < EVENTS; event++)
		printf("%8" PRIu64 " %s\n", events[event], event_names[event]);
	for (int event = 0; args.count >= FULL_RUN && event < EVENTS; event++)
		CHECK(events[event] > 0);
	return 0;
}
