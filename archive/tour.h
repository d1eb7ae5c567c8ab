/* Goes through a directory of a volume, in byte order of the names, and to any depth. */
#ifndef ARCHIVE_TOUR_H
#define ARCHIVE_TOUR_H

#include "archive/member.h"

struct tour_level;

/* Set the first two and zero the rest. Release it with tour_free(). */
struct tour {
	struct segfs *fs;
	uint64_t at;
	/* The entry that it has reached, or failed at. */
	struct bytes path;
	const char *name;
	uint64_t ino;
	uint32_t type;

	struct tour_level *innermost;
};

/* Starts at a directory, whose entries' paths will begin with `prefix`. */
int tour_start(struct tour *tour, uint64_t dir, const char *prefix);
/* Returns 1 at the next entry, and 0 at the end. */
int tour_next(struct tour *tour);
/* Makes the entries of the directory just reached come next. */
int tour_enter(struct tour *tour);
void tour_free(struct tour *tour);

#endif
