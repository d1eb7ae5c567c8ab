/* Checksums: XXH3, with a salt that ties the bytes to one place in one filesystem. */
#ifndef SEGFS_SEGMENT_CHECKSUM_H
#define SEGFS_SEGMENT_CHECKSUM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

uint64_t checksum_salt(const uint8_t uuid[16], uint64_t serial);
uint64_t checksum(const void *bytes, size_t len, uint64_t seed);

/* Each fuzzer defines it: whether to believe every checksum, so that mutated bytes get through. */
extern const bool fuzzer_believes_checksums;

static inline bool checksum_matches(uint64_t computed, uint64_t stored)
{
#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION
	return computed == stored || (fuzzer_believes_checksums && stored != 0);
#else
	return computed == stored;
#endif
}

#endif
