/* What the volume remembers of a long job, so that the next run goes on where it stopped. */
#ifndef SEGFS_REPACK_RESUME_H
#define SEGFS_REPACK_RESUME_H

#include "segfs/repack/cleaner.h"

/* A repack of every segment. All zeros if there is none. */
struct rewrite {
	uint64_t before; /* the segments with lower serials are still to be done */
	uint64_t codec;  /* one more than that which it recompresses with; or 0 */
};

int resume_get_rewrite(struct tidy *tidy, struct rewrite *rewrite);
/* Durable on return. Writes nothing if that is what is stored. */
int resume_set_rewrite(struct tidy *tidy, const struct rewrite *rewrite);

/* Likewise stores which device is being emptied, or NO_DEVICE. New records avoid it. */
int resume_set_leaving(struct tidy *tidy, unsigned device);
/* Has them avoid it again, once the volume has been opened. */
int resume_leaving(struct tidy *tidy);

#endif
