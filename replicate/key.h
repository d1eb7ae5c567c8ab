/* The key that both ends of a connection share. Its file has 64 hexadecimal digits. */
#ifndef REPLICATE_KEY_H
#define REPLICATE_KEY_H

#include "segfs/segfs.h"

struct replicate_key {
	uint8_t bytes[32];
};

/* Writes a new key, durably, for its owner alone. -EEXIST if anything has that name. */
int replicate_key_create(const char *path, struct segfs_error *err);

/* Ignores case, spaces, quotes, what follows a '#', and byte-order marks. Takes UTF-16 too. */
int replicate_key_read(const char *path, struct replicate_key *key, struct segfs_error *err);

#endif
