/*
 * Writes records into packed segments. These have batches and commits as the log does,
 * but no links, and count only as far as a checkpoint says. Used without the engine lock.
 */
#ifndef SEGFS_REPACK_PACK_H
#define SEGFS_REPACK_PACK_H

#include "segfs/repack/cleaner.h"

struct packer {
	struct cleaner *cleaner;
	struct volume *vol;
	uint64_t tid; /* no record has a later one */
	struct batch *batches[STREAM_COUNT];
	bool touched[STREAM_COUNT];
	VEC(struct stream) written; /* each segment that has been added to, as it then stood */
	uint64_t allocated;
};

/* How many bytes of records are sure to fit in a new segment; and in those being filled. */
uint64_t pack_capacity(const struct volume *vol);
uint64_t pack_room(const struct cleaner *cleaner);

/* The most that the next record of a stream can cost, if it is to fit in the same segment. */
uint64_t pack_left(const struct packer *packer, enum stream_name name);

/*
 * Adds a record, and sets where it lies. Takes a new segment while engine->promised
 * allows, and after that the room of any other stream.
 */
int pack_put(struct packer *packer, enum stream_name name, struct record *record,
             struct payload *payload);

/* Makes all that was put durable. */
int pack_finish(struct packer *packer);
/* Unless it was `adopted`, nothing more is put after it. */
void pack_end(struct packer *packer, bool adopted);

#endif
