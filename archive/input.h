/*
 * The job's stream, decompressed. Its end is reached only once the compressor's own checks have
 * passed, which a tar reader would not wait for.
 */
#ifndef ARCHIVE_INPUT_H
#define ARCHIVE_INPUT_H

#include "archive/job.h"

struct input;

/* Close it even after a failure. */
int input_open(struct job *job, struct input **opened);
/* Returns the length of the next block, which lasts until the next call; or 0 at the end. */
ssize_t input_next(struct input *input, const void **block);
void input_close(struct input *input);

#endif
