/* Keeps a status in the volume's notes, for when nothing is running. */
#ifndef REPLICATE_NOTES_H
#define REPLICATE_NOTES_H

#include "replicate/status.h"

/* A note that is missing or unreadable leaves its part zero. */
void notes_load(struct segfs *fs, struct replicate_status *status);

/* Writes only the notes that differ. On a master, each takes a TID. */
int notes_save(struct segfs *fs, const struct replicate_status *status);

#endif
