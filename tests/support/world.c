#include "tests/support/world.h"

#include <stdio.h>
#include <stdlib.h>

#include "tests/support/rng.h"

static uint64_t world_clock(void *context)
{
	struct world *world = context;

	return world->now;
}

static int world_random(void *context, void *buf, size_t len)
{
	struct world *world = context;
	uint64_t offset = atomic_fetch_add(&world->drawn, len);

	pattern_fill(world->seed & ~PATTERN_COMPRESSIBLE, offset, buf, len);
	if (world->twin && offset == 0 && len > 0)
		*(uint8_t *)buf ^= 1;
	return 0;
}

static void world_report(void *context, const char *message)
{
	struct world *world = context;

	world->reports++;
	if (getenv("SEGFS_TEST_VERBOSE"))
		fprintf(stderr, "report: %s\n", message);
}

void world_init(struct world *world, uint64_t seed)
{
	*world = (struct world){.now = 1800000000 * SECOND, .seed = seed};
}

struct segfs_env world_env(struct world *world)
{
	return (struct segfs_env){world, world_clock, world_random, world_report};
}

struct segfs_time world_time(const struct world *world)
{
	uint64_t now = world->now;

	return (struct segfs_time){(int64_t)(now / SECOND), (uint32_t)(now % SECOND)};
}
