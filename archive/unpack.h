/* Reads a tar archive, and plants its members. */
#ifndef ARCHIVE_UNPACK_H
#define ARCHIVE_UNPACK_H

#include "archive/plant.h"

/* Succeeds only if the job's stream is one whole archive, to its last byte. */
int unpack(struct job *job, struct planter *planter);

#endif
