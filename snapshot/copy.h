/* Copies one file's contents or attributes out of a past view. Calls return a negative errno. */
#ifndef SNAPSHOT_COPY_H
#define SNAPSHOT_COPY_H

#include "snapshot/util.h"

/* A file of any type, held by an O_PATH descriptor so that nobody can swap it for another. */
struct held {
	int fd;
	struct stat st;
	char path[32]; /* leads to it, and not through it if it is a symbolic link */
};

/* Follows no link. For a file in a past view, `st` is the original's. Fails with fd == -1. */
int held_open(int dir, const char *name, bool past, struct held *held);
void held_close(struct held *held);

/* Called after each piece; false stops the copy with -ECANCELED. */
struct copy_progress {
	bool (*proceed)(void *context);
	void *context;
};

/* Into an empty file, leaving holes where there were holes. */
int copy_contents(int from, int to, off_t size, const struct copy_progress *progress);

/* 1 if two files of this size differ. */
int contents_differ(int a, int b, off_t size, const struct copy_progress *progress);

/*
 * Owner, extended attributes, mode and times; it leaves alone what is right already. Returns 1 if
 * the caller may not set some of them, or the destination cannot hold them.
 */
int copy_attributes(const struct held *from, const struct held *to);

/* The negative errno of the system call that has just failed; never 0. */
static inline int failure(void)
{
	int rc = -errno;

	return rc < 0 ? rc : -EIO;
}

#endif
