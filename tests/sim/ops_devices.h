/* What the simulators need for volumes of several devices. */
#ifndef TESTS_SIM_OPS_DEVICES_H
#define TESTS_SIM_OPS_DEVICES_H

#include "tests/sim/workload.h"

/* Seeds from here on grow, add and remove devices. */
#define DEVICE_SEEDS 2000000

/* Chains three more stores to `first`, and takes in enough for the workload. */
void devices_provide(struct store *first, struct rng *rng);

/* After a failure: finds out whether the device that was coming or going is in the volume. */
void devices_settle(struct workload *work, struct rng *rng);

/*
 * Reads the volume without one of its devices, if it has several. `tid` is the newest,
 * and anything older must be declared. Whatever can be read must be right.
 */
void devices_read_degraded(struct workload *work, uint64_t tid, struct rng *rng);

#endif
