/* An object's masters stay in the index after pruning has taken all else, until they are repacked.
 */
#ifndef SEGFS_REPACK_GONE_H
#define SEGFS_REPACK_GONE_H

#include "segfs/repack/cleaner.h"

/* 1 if the object has no records left but its masters. */
int gone_check(struct tidy *tidy, uint64_t object);

/* Adds the masters of such objects to the cleaner's slack, once: if there must be many, or
 * `always`. */
int gone_measure(struct tidy *tidy, bool always);

#endif
