/*
 * The workload's operations. Each picks its arguments, notes every error that
 * they deserve, calls the library, and edits the model's draft if outcome() says
 * so. To add one, write it here and give it a weight in workload.c.
 */
#ifndef TESTS_SIM_OPS_H
#define TESTS_SIM_OPS_H

#include <errno.h>
#include <sys/stat.h>

#include "tests/sim/workload.h"

/* Where several errors apply, the library may give any of them. */
struct refusal {
	int errors[12];
	unsigned count;
};

void refuse_if(struct refusal *refusal, bool condition, int error);
/* Checks a call's result, 0 or an error, and tells whether the model is to follow it. */
bool outcome(struct workload *work, const struct refusal *refusal, int64_t result);

/* A slot in use: nearly always of this S_IFMT type if there is one. Type 0 means any. */
unsigned pick_node(struct workload *work, uint32_t type);
const struct node *node_at(const struct workload *work, unsigned slot);
/* Edit a node, setting its ctime, or both its mtime and ctime, to now. */
struct node *edit_status(struct workload *work, unsigned slot);
struct node *edit_contents(struct workload *work, unsigned slot);
/* Frees the node if it has neither names nor holds. */
void reap(struct workload *work, unsigned slot);
/* A pattern's seed, never 0. */
uint64_t pick_seed(struct workload *work);

/* ops_names.c */
void op_create(struct workload *work);
void op_link(struct workload *work);
void op_unlink(struct workload *work);
void op_rmdir(struct workload *work);
void op_rename(struct workload *work);

/* ops_inodes.c */
void op_write(struct workload *work);
void op_truncate(struct workload *work);
void op_allocate(struct workload *work);
void op_save(struct workload *work);
void op_setattr(struct workload *work);
void op_setxattr(struct workload *work);
void op_removexattr(struct workload *work);
void op_hold(struct workload *work);
void op_release(struct workload *work);

/* ops_transaction.c */
void op_transaction(struct workload *work);

/* ops_devices.c */
void op_devices(struct workload *work);

/* ops_history.c */
void op_rollback(struct workload *work);
void op_snapshot(struct workload *work);
void op_prune(struct workload *work);
void op_repack(struct workload *work);
void op_no_history(struct workload *work);
void op_purge(struct workload *work);

#endif
