#include "tests/support/rng.h"

#include <endian.h>
#include <string.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

static uint64_t hash(uint64_t seed, uint64_t value)
{
	uint64_t bytes = htole64(value);

	return XXH3_64bits_withSeed(&bytes, sizeof(bytes), seed);
}

uint64_t rng_next(struct rng *rng)
{
	rng->state = hash(0, rng->state);
	return hash(1, rng->state);
}

uint64_t rng_below(struct rng *rng, uint64_t bound)
{
	return rng_next(rng) % bound;
}

uint64_t rng_between(struct rng *rng, uint64_t low, uint64_t high)
{
	return low + rng_below(rng, high - low + 1);
}

uint64_t rng_size(struct rng *rng, unsigned bits)
{
	return rng_between(rng, 1, UINT64_C(1) << rng_between(rng, 0, bits));
}

bool rng_one_in(struct rng *rng, uint64_t n)
{
	return rng_below(rng, n) == 0;
}

void rng_fill(struct rng *rng, void *buf, size_t len)
{
	pattern_fill(rng_next(rng) & ~PATTERN_COMPRESSIBLE, 0, buf, len);
}

enum {
	BLOCK_WORDS = 32,
	BLOCK = BLOCK_WORDS * 8
};

/* One hash a block, stretched by multiplication: tests spend much of their time here. */
static void pattern_block(uint64_t seed, uint64_t index, uint64_t words[BLOCK_WORDS])
{
	uint64_t word = hash(seed, index) | 1;
	uint64_t step = seed & PATTERN_COMPRESSIBLE ? 1 : UINT64_C(0x9e3779b97f4a7c15);

	for (size_t i = 0; i < BLOCK_WORDS; i++) {
		words[i] = htole64(word ^ (word >> 32));
		word *= step;
	}
}

void pattern_fill(uint64_t seed, uint64_t offset, void *buf, size_t len)
{
	uint8_t *out = buf;

	while (len > 0) {
		uint64_t words[BLOCK_WORDS];
		size_t skip = offset % BLOCK;
		size_t take = len < BLOCK - skip ? len : BLOCK - skip;

		pattern_block(seed, offset / BLOCK, words);
		memcpy(out, (uint8_t *)words + skip, take);
		out += take;
		offset += take;
		len -= take;
	}
}
