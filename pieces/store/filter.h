/* A Bloom filter of ids, as it is in a file. It is probed by their keys, which the index has. */
#ifndef PIECES_STORE_FILTER_H
#define PIECES_STORE_FILTER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FILTER_SIZE_MAX (UINT64_C(1) << 30)
#define FILTER_BITS_MAX 64

/* Numbers are little-endian. */
struct filter {
	char magic[8];
	uint64_t sum;  /* of all that follows */
	uint64_t name; /* the hash of the namespace's */
	uint64_t made; /* in nanoseconds since 1970; it knows nothing of later pieces */
	uint64_t seed;
	uint64_t probes;
	uint64_t length; /* of the bits, in bytes */
	uint8_t bits[];
};

/* Spends 1 to FILTER_BITS_MAX bits on each key. Release it with free(). -EFBIG if too large. */
int filter_make(const char *name, const uint64_t *keys, size_t count, unsigned bits_each,
                uint64_t now, uint64_t seed, struct filter **filter);
size_t filter_size(const struct filter *filter);

/*
 * -EBADMSG if these bytes are no whole filter, -EXDEV if it is another namespace's, and -ETIME if
 * it was made before the cut-off.
 */
int filter_check(const struct filter *filter, size_t size, const char *name, uint64_t before);
bool filter_has(const struct filter *filter, uint64_t key);

#endif
