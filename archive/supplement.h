/* Completes a member from the pax records before it. pax.h says why libarchive cannot. */
#ifndef ARCHIVE_SUPPLEMENT_H
#define ARCHIVE_SUPPLEMENT_H

#include "archive/job.h"
#include "archive/pax.h"

struct archive_entry;

/* What pax records say. Where a value is empty, they say nothing. */
struct supplement {
	struct bytes uid, gid, atime, mtime;
	struct bytes path, sparse_path, link, access_acl, default_acl, nfs4_acl;
};

/* Start with all zeros, and use it for a whole archive. */
struct supplements {
	struct supplement global, local;
};

/*
 * Takes in the bytes of all the headers of one member, or of none at the end of an archive. Leaves
 * `headers` at the block that is the member's own, and gives the member's `records`.
 */
int supplement_read(struct supplements *all, struct slice *headers, struct slice *records);

/* The member's strings last until the next supplement_read(), and as long as the entry's. */
int supplement_describe(const struct supplements *all, struct slice records,
                        struct archive_entry *entry, struct job *job, struct member *member);

void supplements_free(struct supplements *all);

#endif
