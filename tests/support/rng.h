/* Seeded random numbers and file contents. The same seed gives the same on every host. */
#ifndef TESTS_SUPPORT_RNG_H
#define TESTS_SUPPORT_RNG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Seed it by initialising it: struct rng rng = {seed}. Not thread-safe. */
struct rng {
	uint64_t state;
};

uint64_t rng_next(struct rng *rng);
/* From 0 to bound - 1. */
uint64_t rng_below(struct rng *rng, uint64_t bound);
/* From low to high, both included. */
uint64_t rng_between(struct rng *rng, uint64_t low, uint64_t high);
/* From 1 to 2^bits, with each order of magnitude about as likely. */
uint64_t rng_size(struct rng *rng, unsigned bits);
bool rng_one_in(struct rng *rng, uint64_t n);
void rng_fill(struct rng *rng, void *buf, size_t len);

/* In a pattern's seed: the bytes compress well. Without it they do not compress at all. */
#define PATTERN_COMPRESSIBLE (UINT64_C(1) << 63)

/* The bytes at `offset` of the endless string that `seed` names. */
void pattern_fill(uint64_t seed, uint64_t offset, void *buf, size_t len);

#endif
