/* A master and its slaves, each on a device that can lose power, and the streams between them. */
#ifndef TESTS_SIM_CLUSTER_H
#define TESTS_SIM_CLUSTER_H

#include "segfs/mirror.h"
#include "tests/sim/power.h"
#include "tests/sim/workload.h"

enum {
	HOSTS = 3
};

/* What a run has been through. Each must come up in a long one. */
enum event {
	EVENT_MASTER_CUT,
	EVENT_SLAVE_CUT,
	EVENT_CUT_MIDWAY,
	EVENT_REBUILD,
	EVENT_RESUMED,
	EVENT_CURSOR_PRUNED,
	EVENT_CHAINED,
	EVENT_ONE_WAY,
	EVENT_PROMOTED,
	EVENT_PROMOTED_MIDWAY,
	EVENT_REJOINED,
	EVENT_DISCARDED,
	EVENT_REFILLED,
	EVENT_LEVEL,
	EVENTS
};

struct host {
	struct store *store;
	uint64_t segment_size;
	struct power power;
	struct segfs *fs; /* NULL until a slave has been made */
	bool astray;      /* it has not met the present master's history yet */
	bool follows;     /* deletions */

	/* The stream that it takes, if any. */
	struct host *source;
	struct segfs_sender *sender;
	struct segfs_receiver *receiver;
	bool one_way;
};

struct cluster {
	struct rng rng;
	struct world world;
	struct segfs_options options;
	struct workload work; /* on the master */
	struct host hosts[HOSTS], *master;
	uint64_t *events;
};

/* Opens a stream, unless the device fails. */
void link_open(struct cluster *cluster, struct host *slave, struct host *source);
/* Passes one frame. False if there was none, or the stream has ended. */
bool link_pump(struct cluster *cluster, struct host *slave);
void link_close(struct host *slave);

/* Fails the test unless the slave shows a state of the model, and so does a random TID before. */
void slave_compare(struct cluster *cluster, struct segfs *fs);

#endif
