/*
 * The records of pax extended headers. libarchive reads and writes tar, but bends some of these:
 * it recodes names, misplaces fractions of a second before 1970, escapes the names of attributes
 * as GNU tar does not, and caps the ids in ACLs. So those records are read and written here.
 */
#ifndef ARCHIVE_PAX_H
#define ARCHIVE_PAX_H

#include "archive/member.h"

#define TAR_BLOCK ((size_t)512)
/* The largest extended header that libarchive reads. */
#define PAX_HEADER_MAX ((size_t)1 << 20)

#define PAX_XATTR "SCHILY.xattr."
#define PAX_SPARSE_NAME "GNU.sparse.name"
#define PAX_ACCESS_ACL "SCHILY.acl.access"
#define PAX_DEFAULT_ACL "SCHILY.acl.default"

static inline uint64_t tar_padded(uint64_t len)
{
	return (len + TAR_BLOCK - 1) / TAR_BLOCK * TAR_BLOCK;
}

bool all_zeros(const char *bytes, size_t len);

/* Of a header block. */
bool tar_is_header(const char *block);
char tar_type(const char *block);
uint64_t tar_size(const char *block);

/* Makes the header block that stands before `len` bytes of records. */
void pax_make_header(char block[TAR_BLOCK], size_t len);

struct slice {
	const char *at;
	size_t len;
};

bool slice_is(struct slice slice, const char *text);
/* Drops the prefix, if it has it. */
bool slice_skip(struct slice *slice, const char *prefix);
/* Takes off and gives what precedes the first of the separators, or all if there is none. */
struct slice slice_split(struct slice *slice, const char *separators);
/* Decimal digits and nothing else. */
bool slice_number(struct slice slice, uint64_t max, uint64_t *number);

struct pax_record {
	struct slice key, value;
};

/* Takes the first record off. Returns 1, 0 at the end, or -EBADMSG. */
int pax_next(struct slice *records, struct pax_record *record);
int pax_add(struct bytes *records, struct slice key, struct slice value);
int pax_add_text(struct bytes *records, const char *key, const char *value);

bool pax_read_time(struct slice value, struct segfs_time *time);
int pax_add_time(struct bytes *records, const char *key, struct segfs_time time);

/*
 * Decodes what follows PAX_XATTR in a key. GNU tar escapes only '%' and '=', and libarchive
 * `anything`. False if no attribute can have that name.
 */
bool pax_read_xattr_name(struct slice key, bool anything, char name[SEGFS_NAME_MAX + 1]);
int pax_add_xattr(struct bytes *records, const struct xattr *xattr);

#endif
