/*
 * Makes members under one directory of a volume, and nowhere else: no path here may be absolute,
 * have "..", or lead through a symbolic link. A member replaces what has its name, except that a
 * directory keeps its contents. It gets exactly its own attributes, and inherits none.
 */
#ifndef ARCHIVE_PLANT_H
#define ARCHIVE_PLANT_H

#include "archive/job.h"
#include "archive/member.h"

struct planter;

/* Makes the directory if need be, as mkdir -p would. Close it even after a failure. */
int plant_open(struct job *job, struct segfs *fs, const char *path, struct planter **opened);

/* The member must last until plant_end(). Its contents go in rising order; the rest is holes. */
int plant_begin(struct planter *planter, const struct member *member);
int plant_contents(struct planter *planter, const void *bytes, size_t len, uint64_t offset);
int plant_end(struct planter *planter);

/* Gives the directories their times, once nothing more goes into them. */
int plant_finish(struct planter *planter);
void plant_close(struct planter *planter);

#endif
