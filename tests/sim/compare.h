/* Compares a filesystem with the model, through every reading call. */
#ifndef TESTS_SIM_COMPARE_H
#define TESTS_SIM_COMPARE_H

#include "tests/sim/model.h"
#include "tests/support/rng.h"

/* Fails the test unless the writer's present is the newest state, orphans included. */
void compare_present(struct segfs *fs, const struct model *model);

/* The same for one node, which is much quicker. */
void compare_slot(struct segfs *fs, const struct model *model, unsigned slot);

/*
 * Fails the test unless the tree at `tid` is a state that the model allows there,
 * and returns that state's index. Reads with `at`: the same TID, or SEGFS_NOW.
 */
size_t compare_tid(struct segfs *fs, const struct model *model, uint64_t tid, uint64_t at);

/* compare_tid() at a random TID of the history, often one at the edge of a state. */
void compare_past(struct segfs *fs, const struct model *model, struct rng *rng);

/* Fails the test unless every inode that differs between two random states is listed as changed. */
void compare_changes(struct segfs *fs, const struct model *model, struct rng *rng);

/* For a reader that may be out of date: false on -EIO, and fails the test on any other difference.
 */
bool tree_is_readable(struct segfs *fs, const struct model *model, uint64_t tid);

#endif
