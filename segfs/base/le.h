/* Little-endian integers for structures on disk. They have no alignment, so neither do those. */
#ifndef SEGFS_BASE_LE_H
#define SEGFS_BASE_LE_H

#include <endian.h>
#include <stdint.h>
#include <string.h>

#define DEFINE_LE(bits)                                                                            \
	typedef struct {                                                                           \
		uint8_t bytes[(bits) / 8];                                                         \
	} le##bits;                                                                                \
                                                                                                   \
	static inline uint##bits##_t get##bits(le##bits stored)                                    \
	{                                                                                          \
		uint##bits##_t value;                                                              \
                                                                                                   \
		memcpy(&value, stored.bytes, sizeof(value));                                       \
		return le##bits##toh(value);                                                       \
	}                                                                                          \
                                                                                                   \
	static inline le##bits put##bits(uint##bits##_t value)                                     \
	{                                                                                          \
		le##bits stored;                                                                   \
                                                                                                   \
		value = htole##bits(value);                                                        \
		memcpy(stored.bytes, &value, sizeof(value));                                       \
		return stored;                                                                     \
	}

DEFINE_LE(16)
DEFINE_LE(32)
DEFINE_LE(64)

#endif
