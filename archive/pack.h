/* Writes members to the job's stream, as a pax archive. */
#ifndef ARCHIVE_PACK_H
#define ARCHIVE_PACK_H

#include "archive/job.h"
#include "archive/member.h"

/* A part of a file that is not a hole. It begins at a multiple of TAR_BLOCK. */
struct run {
	uint64_t from, to;
};

struct packer;

/* Close it even after a failure. */
int packer_open(struct job *job, struct packer **opened);

/* For a file, give all the bytes of its runs next, in order. */
int packer_begin(struct packer *packer, const struct member *member, const struct run *runs,
                 size_t count);
int packer_contents(struct packer *packer, const void *bytes, size_t len, uint64_t offset);
int packer_end(struct packer *packer);

int packer_finish(struct packer *packer);
/* An archive that was not finished ends so that any reader finds it truncated. */
void packer_close(struct packer *packer);

#endif
