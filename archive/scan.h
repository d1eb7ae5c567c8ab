/* Reads a directory of the host, and plants it and all that it holds. */
#ifndef ARCHIVE_SCAN_H
#define ARCHIVE_SCAN_H

#include "archive/plant.h"

/*
 * Leaves out the images that `fs` lies in. It changes the working directory meanwhile, which is how
 * it reaches paths longer than PATH_MAX.
 */
int scan(struct job *job, struct segfs *fs, const char *directory, struct planter *planter);

#endif
