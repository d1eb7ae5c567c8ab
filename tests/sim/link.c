/* The streams of a cluster. */
#include <errno.h>
#include <string.h>

#include "tests/sim/cluster.h"
#include "tests/sim/compare.h"

static void compare_with_model(struct cluster *cluster, struct segfs *fs)
{
	struct model model = cluster->work.model;
	struct segfs_info info = info_of(fs);
	uint64_t before, after;

	if (!info.tid)
		return;
	/* It may have spared what the master purged. */
	model.any_snapshots = true;
	for (size_t i = 0; i < model.purge_count; i++)
		model.purges[i].from = 0;
	CHECK_OK(segfs_check_tid(fs, info.tid, NULL));
	compare_tid(fs, &model, info.tid, info.incomplete ? info.tid : SEGFS_NOW);
	segfs_nearest(fs,
	              model.states[rng_below(&cluster->rng, model_find(&model, info.tid) + 1)].tid,
	              &before, &after);
	if (before && !info.incomplete)
		compare_tid(fs, &model, before, before);
	if (after && !info.incomplete)
		compare_tid(fs, &model, after, after);
}

/* A read may have to write the log first, and must not be the call that fails. */
void slave_compare(struct cluster *cluster, struct segfs *fs)
{
	uint64_t countdowns[HOSTS];

	for (size_t i = 0; i < HOSTS; i++) {
		countdowns[i] = cluster->hosts[i].power.countdown;
		cluster->hosts[i].power.countdown = 0;
	}
	compare_with_model(cluster, fs);
	for (size_t i = 0; i < HOSTS; i++)
		cluster->hosts[i].power.countdown = countdowns[i];
}

void link_close(struct host *slave)
{
	segfs_sender_free(slave->sender);
	segfs_receiver_free(slave->receiver);
	slave->sender = NULL;
	slave->receiver = NULL;
	slave->source = NULL;
}

static void make_slave(struct cluster *cluster, struct host *slave, const void *greeting,
                       size_t length)
{
	const struct segfs_mkfs_options mkfs = {.segment_size = slave->segment_size,
	                                        .env = cluster->options.env};
	struct segfs_config config;

	power_arm(&slave->power, FAULT_STOP, 0);
	CHECK_OK(segfs_mkfs_slave(&slave->power.device, &mkfs, greeting, length, NULL));
	CHECK_OK(segfs_open(&slave->power.device, &cluster->options, &slave->fs, NULL));
	segfs_config_get(slave->fs, &config);
	config.follow_deletions = slave->follows;
	CHECK_OK(segfs_config_set(slave->fs, &config));
	sync_tid(slave->fs);
}

static int greet(struct host *slave, const void *greeting, size_t length, bool discard,
                 struct segfs_error *err)
{
	int rc;

	segfs_receiver_free(slave->receiver);
	rc = segfs_receiver_new(slave->fs, &(struct segfs_receiver_options){.discard = discard},
	                        &slave->receiver, err);
	return rc ? rc : segfs_receiver_take(slave->receiver, greeting, length, err);
}

static void ask(struct cluster *cluster, struct host *slave)
{
	struct segfs_info info = info_of(slave->fs);
	uint8_t request[SEGFS_REQUEST_SIZE];
	uint64_t since =
		rng_one_in(&cluster->rng, 2)
			? info.tid
			: info.tid - rng_below(&cluster->rng, 100 * SECOND) % (info.tid + 1);

	cluster->events[EVENT_CURSOR_PRUNED] += info.tid && info.tid < tid_of(slave->source->fs) &&
	                                        segfs_check_tid(slave->source->fs, info.tid, NULL);
	slave->one_way = rng_one_in(&cluster->rng, 5) && since <= tid_of(slave->source->fs);
	if (slave->one_way) {
		CHECK_OK(segfs_sender_since(slave->sender, since, NULL));
		cluster->events[EVENT_ONE_WAY]++;
		return;
	}
	cluster->events[EVENT_RESUMED] += info.receiving;
	cluster->events[EVENT_CHAINED] += slave->source != cluster->master;
	segfs_receiver_request(slave->receiver, request);
	CHECK_OK(segfs_sender_ask(slave->sender, request, NULL));
}

void link_open(struct cluster *cluster, struct host *slave, struct host *source)
{
	bool was_master = slave->fs && !info_of(slave->fs).slave;
	struct segfs_error err = {""};
	const void *greeting;
	ssize_t length;
	int rc;

	link_close(slave);
	if (segfs_sender_new(source->fs, &slave->sender, NULL) == -EAGAIN)
		return;
	slave->source = source;
	length = segfs_sender_next(slave->sender, &greeting, NULL);
	CHECK(length > 0 || source->power.struck);
	if (length <= 0) {
		link_close(slave);
		return;
	}
	if (!slave->fs)
		make_slave(cluster, slave, greeting, (size_t)length);
	rc = greet(slave, greeting, (size_t)length, false, &err);
	cluster->events[EVENT_REJOINED] += !rc && was_master;
	if (rc == -EEXIST && slave->astray && source == cluster->master) {
		rc = greet(slave, greeting, (size_t)length, true, &err);
		cluster->events[EVENT_DISCARDED]++;
		cluster->events[EVENT_REFILLED] += info_of(slave->fs).incomplete;
	}
	if (!rc) {
		slave->astray &= segfs_sync(slave->fs, NULL) != 0;
		ask(cluster, slave);
		return;
	}
	/* Another slave may be behind this one by an epoch. */
	if (!slave->power.struck && (rc != -EEXIST || source == cluster->master))
		FAIL("the greeting was refused: %s", err.message);
	link_close(slave);
}

static void delete_snapshots(struct segfs *fs)
{
	struct segfs_snapshot snapshot = {0};

	while (!segfs_snapshot_next(fs, snapshot.next, &snapshot))
		segfs_snapshot_delete(fs, snapshot.name);
}

bool link_pump(struct cluster *cluster, struct host *slave)
{
	struct segfs_error err = {""};
	uint64_t before = slave->source ? tid_of(slave->fs) : 0;
	const void *frame;
	ssize_t length = slave->source ? segfs_sender_next(slave->sender, &frame, &err) : 0;
	int rc = length > 0 ? segfs_receiver_take(slave->receiver, frame, (size_t)length, &err)
	                    : (int)length;

	if (rc == -ENOSPC) {
		delete_snapshots(slave->fs);
		slave->follows = false;
		rc = segfs_receiver_take(slave->receiver, frame, (size_t)length, &err);
	}
	if (rc == -ERANGE && slave->one_way && info_of(slave->fs).incomplete)
		rc = -ESTALE;
	if (rc && rc != -ESTALE && !slave->power.struck && !slave->source->power.struck)
		FAIL("the stream failed: %s", err.message);
	if (rc || (!length && slave->one_way)) {
		link_close(slave);
		return false;
	}
	if (length && !slave->power.struck &&
	    (tid_of(slave->fs) != before || rng_one_in(&cluster->rng, 8))) {
		CHECK_LE(before, tid_of(slave->fs));
		slave_compare(cluster, slave->fs);
	}
	return length > 0;
}
