/* Heals a fixture from another, which is asked by a plain call. */
#ifndef TESTS_SUPPORT_PEER_H
#define TESTS_SUPPORT_PEER_H

#include "segfs/heal.h"
#include "tests/support/fixture.h"

/* The other volume, and what happens to its answers on the way. */
struct peer {
	struct fixture *f;
	unsigned asked;
	unsigned limit;   /* if set, the connection is lost after so many */
	struct rng *harm; /* if set, alters each answer */
};

ssize_t peer_ask(void *context, const void *query, size_t length, void *answer, size_t room);

/* A closed copy of what is on the store. */
struct fixture *copy_of(struct fixture *f);
/* An open replica of all that it has now. */
struct fixture *replica_of(struct fixture *f);

/* These two take `f` as it is, open or closed. The second fails the test on any error. */
int try_healing(struct fixture *f, struct peer *peer, struct segfs_heal_result *result,
                struct segfs_error *err);
struct segfs_heal_result heal(struct fixture *f, struct fixture *from);

#endif
