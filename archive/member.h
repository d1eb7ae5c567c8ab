/* One name of a tree on its way into or out of a volume. */
#ifndef ARCHIVE_MEMBER_H
#define ARCHIVE_MEMBER_H

#include "snapshot/util.h"

/* Bytes that grow, with a NUL after them. All zeros is empty. Release it with free(bytes.at). */
struct bytes {
	char *at;
	size_t len, room;
};

/* Gives 0 or -ENOMEM. */
int bytes_add(struct bytes *bytes, const void *more, size_t len);
int bytes_print(struct bytes *bytes, const char *format, ...) __attribute__((format(printf, 2, 3)));
void bytes_cut(struct bytes *bytes, size_t len);

struct xattr {
	char *name; /* the value lies in the same allocation */
	const char *value;
	size_t len;
};

/* Release it with member_free(). */
struct member {
	const char *path;
	const char *target;  /* of a symbolic link */
	const char *same_as; /* for a hard link, the path of an earlier member */
	struct segfs_stat st;
	VEC(struct xattr) xattrs; /* ACLs among them */
};

int member_add_xattr(struct member *member, const char *name, const void *value, size_t len);
bool member_has_xattr(const struct member *member, const char *name);
/* Leaves it all zeros. */
void member_free(struct member *member);

/* The names of an inode's extended attributes, each with its NUL. The caller frees *names. */
ssize_t xattr_names(struct segfs *fs, uint64_t at, uint64_t ino, char **names);

/* The first names of files that have several. NULL is empty. */
struct first_names;

/* Sets member->same_as if this file has been met before, and otherwise remembers it. */
int first_names_match(struct first_names **names, uint64_t dev, uint64_t ino,
                      struct member *member);
void first_names_free(struct first_names *names);

#endif
