#include "pieces/store/filter.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define MAGIC "SEGFSBF1"

size_t filter_size(const struct filter *filter)
{
	return sizeof(*filter) + (size_t)le64toh(filter->length);
}

static uint64_t sum_of(const struct filter *filter)
{
	const size_t start = offsetof(struct filter, name);

	return htole64(XXH3_64bits((const char *)filter + start, filter_size(filter) - start));
}

static uint64_t hash_name(const char *name)
{
	return htole64(XXH3_64bits(name, strlen(name)));
}

static uint64_t bit_for(const struct filter *filter, uint64_t key, uint64_t probe)
{
	const uint64_t words[] = {htole64(key), htole64(probe)};

	return XXH3_64bits_withSeed(words, sizeof(words), le64toh(filter->seed)) %
	       (8 * le64toh(filter->length));
}

int filter_make(const char *name, const uint64_t *keys, size_t count, unsigned bits_each,
                uint64_t now, uint64_t seed, struct filter **filter)
{
	/* The best number of probes is ln 2 for each bit. */
	const uint64_t probes = (bits_each * 69 + 50) / 100;
	const uint64_t length = (uint64_t)count * bits_each / 8 + 1;
	struct filter *made;

	if (sizeof(*made) + length > FILTER_SIZE_MAX)
		return -EFBIG;
	made = *filter = calloc(1, sizeof(*made) + (size_t)length);
	if (!made)
		return -ENOMEM;
	*made = (struct filter){.magic = MAGIC,
	                        .name = hash_name(name),
	                        .made = htole64(now),
	                        .seed = htole64(seed),
	                        .probes = htole64(probes),
	                        .length = htole64(length)};
	for (size_t i = 0; i < count; i++) {
		for (uint64_t probe = 0; probe < probes; probe++) {
			uint64_t bit = bit_for(made, keys[i], probe);

			made->bits[bit / 8] |= (uint8_t)(1U << bit % 8);
		}
	}
	made->sum = sum_of(made);
	return 0;
}

int filter_check(const struct filter *filter, size_t size, const char *name, uint64_t before)
{
	if (size <= sizeof(*filter) || memcmp(filter->magic, MAGIC, sizeof(filter->magic)) != 0 ||
	    le64toh(filter->length) != size - sizeof(*filter) || filter->sum != sum_of(filter) ||
	    !filter->probes || le64toh(filter->probes) > FILTER_BITS_MAX)
		return -EBADMSG;
	if (filter->name != hash_name(name))
		return -EXDEV;
	return le64toh(filter->made) < before ? -ETIME : 0;
}

bool filter_has(const struct filter *filter, uint64_t key)
{
	for (uint64_t probe = 0; probe < le64toh(filter->probes); probe++) {
		uint64_t bit = bit_for(filter, key, probe);

		if (!(filter->bits[bit / 8] >> bit % 8 & 1))
			return false;
	}
	return true;
}
