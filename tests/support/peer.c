#include "tests/support/peer.h"

#include <errno.h>
#include <string.h>

ssize_t peer_ask(void *context, const void *query, size_t length, void *answer, size_t room)
{
	struct peer *peer = context;
	ssize_t size;

	if (++peer->asked > peer->limit && peer->limit)
		return -ECONNRESET;
	size = segfs_heal_answer(peer->f->fs, query, length, answer, room);
	CHECK_LE(1, size);
	if (peer->harm && peer->asked > 1) {
		uint64_t at = (rng_size(peer->harm, 10) - 1) % (uint64_t)size;

		((uint8_t *)answer)[at] ^= (uint8_t)(1U << rng_below(peer->harm, 8));
		size -= rng_one_in(peer->harm, 8);
	}
	return size;
}

struct fixture *copy_of(struct fixture *f)
{
	struct fixture *copy = check_alloc(sizeof(*copy));

	world_init(&copy->world, 2);
	copy->world.now = f->world.now + SECOND;
	copy->options = (struct segfs_options){.cache_size = f->options.cache_size,
	                                       .env = world_env(&copy->world)};
	copy->store = store_new(f->store->size);
	copy->store->segment_size = f->store->segment_size;
	memcpy(copy->store->bytes, f->store->bytes, f->store->size);
	return copy;
}

struct fixture *replica_of(struct fixture *f)
{
	struct fixture *replica;

	sync_tid(f->fs);
	replica = copy_of(f);
	replica->options.following = true;
	fixture_open(replica);
	return replica;
}

int try_healing(struct fixture *f, struct peer *peer, struct segfs_heal_result *result,
                struct segfs_error *err)
{
	const struct segfs_check_options options = {.cache_size = f->options.cache_size,
	                                            .env = f->options.env};
	const struct segfs_replica replica = {peer, peer_ask};
	struct memdev *dev;
	int rc;

	if (f->fs)
		return segfs_heal(f->fs, &replica, NULL, result, err);
	dev = memdev_open(f->store);
	rc = segfs_heal_volume(&dev->device, &options, &replica, result, err);
	memdev_close(dev);
	return rc;
}

struct segfs_heal_result heal(struct fixture *f, struct fixture *from)
{
	struct segfs_heal_result result;
	struct segfs_error err = {""};

	if (try_healing(f, &(struct peer){.f = from}, &result, &err))
		FAIL("cannot heal: %s", err.message);
	return result;
}
