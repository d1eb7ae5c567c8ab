#include "segfs/segment/checksum.h"

#include <xxhash.h>

uint64_t checksum_salt(const uint8_t uuid[16], uint64_t serial)
{
	return XXH3_64bits_withSeed(uuid, 16, serial);
}

uint64_t checksum(const void *bytes, size_t len, uint64_t seed)
{
	return XXH3_64bits_withSeed(bytes, len, seed);
}
