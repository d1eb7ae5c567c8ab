/* Random operations, applied to a filesystem and to the model alike. */
#ifndef TESTS_SIM_WORKLOAD_H
#define TESTS_SIM_WORKLOAD_H

#include "tests/sim/model.h"
#include "tests/support/fixture.h"

struct workload {
	/* Set by the caller. */
	struct rng rng;
	struct world *world;
	unsigned slots;      /* how many of the model's it may use */
	unsigned write_bits; /* a write is at most 2 to this power, and at most 2^18 */
	const bool *fault;   /* if not NULL: becomes true when the device first fails */
	unsigned tidiness; /* one in this many of the prunes and repacks drawn is done; 0 is none */
	bool redacting;    /* it purges and switches history off, instead of rolling back */
	unsigned transactions;     /* one step in this many is one of several calls; 0 is none */
	uint64_t viewed;           /* a TID that a reader has pinned; or 0 */
	struct store *stores;      /* if set, devices come and go: see rack.h */
	struct segfs_device *list; /* of them, as the filesystem was opened */

	struct store *doubtful;     /* was being added or removed when a device failed */
	uint64_t device_changes[3]; /* grown, added, removed */
	uint64_t degraded[2];       /* opened without a device: in vain, and with success */
	uint64_t repacked;          /* segments */
	struct segfs *fs;
	struct model model;
	uint64_t holds[SLOTS];
	bool inside;           /* a transaction is open */
	uint64_t interrupted;  /* the first TID of one that a failure met; or 0 */
	uint64_t durable_tid;  /* the newest that the library has acknowledged */
	const char *operation; /* the name of the latest */
	unsigned touched;      /* the slot that it was mainly about */
	bool applied;          /* whether it was to succeed */
	uint64_t refusals;     /* how many operations have rightly failed */
};

/* Takes on a newly made filesystem. Release the model with model_free(). */
void workload_start(struct workload *work, struct segfs *fs);
/*
 * Checks what a failure has left, and rewinds the model to that. Gives the state that an
 * unfinished rollback leads to, or else zeros; pass it to the second before resuming.
 */
struct state workload_cut_back(struct workload *work, struct segfs *fs);
void workload_expect_rollback(struct workload *work, const struct state *rollback);
/* Takes on the same volume opened again, with the newest state's tree and no orphans. */
void workload_resume(struct workload *work, struct segfs *fs);
/* Closes the filesystem, which acknowledges everything unless the device fails. */
void workload_close(struct workload *work);

/* Does one operation and checks its result. Once the device has failed, stop. */
void workload_step(struct workload *work);
/* The same within a transaction: it changes only the draft. */
void workload_step_inside(struct workload *work);
void workload_transact(struct workload *work);
void workload_rollback(struct workload *work);
void workload_repack(struct workload *work);
void workload_change_devices(struct workload *work);
void workload_checkpoint(struct workload *work);
bool workload_faulted(const struct workload *work);

#endif
