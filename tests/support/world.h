/* The library's surroundings under a test's control: clock, randomness and reports. */
#ifndef TESTS_SUPPORT_WORLD_H
#define TESTS_SUPPORT_WORLD_H

#include <stdatomic.h>

#include "segfs/segfs.h"

#define SECOND UINT64_C(1000000000)

struct world {
	_Atomic uint64_t now; /* stands still until the test moves it */
	uint64_t seed;
	_Atomic uint64_t drawn;   /* random bytes handed out */
	bool twin;                /* alters the first random byte alone, and so a volume's UUID */
	_Atomic unsigned reports; /* how many failures the library has told of */
};

void world_init(struct world *world, uint64_t seed);
struct segfs_env world_env(struct world *world);
struct segfs_time world_time(const struct world *world);

#endif
