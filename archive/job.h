/* What an import or an export has from its caller, and how it answers. Nothing here prints. */
#ifndef ARCHIVE_JOB_H
#define ARCHIVE_JOB_H

#include "snapshot/util.h"

struct job {
	void *context;
	/* The tar stream: an import reads it, and an export writes it. As read(2) and write(2). */
	ssize_t (*read)(void *context, void *buf, size_t len);
	ssize_t (*write)(void *context, const void *buf, size_t len);
	/* Told how many bytes of files are done. Returns false to stop: -ECANCELED. */
	bool (*proceed)(void *context, uint64_t bytes);
	void (*warn)(void *context, const char *message);

	uint64_t members, bytes;
	struct segfs_error err; /* of the first failure; empty if the errno says it all */
};

/* Counts the bytes. Gives 0 or -ECANCELED. */
int job_advance(struct job *job, uint64_t bytes);

/* Both say "path: ...", with only the end of a long path. `path` may be NULL. */
void job_describe(struct job *job, const char *path, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
void job_warn(struct job *job, const char *path, const char *message);

#define job_fail(job, rc, ...) (job_describe(job, __VA_ARGS__), (rc))

/* As strerror(-rc), with what to do about the failures that come from a volume. */
const char *volume_strerror(int rc);

#endif
