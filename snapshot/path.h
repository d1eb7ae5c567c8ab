/* Paths at one TID. They are spelled as query.h says. */
#ifndef SNAPSHOT_PATH_H
#define SNAPSHOT_PATH_H

#include "snapshot/util.h"

/* Copies the next name and moves past it. Returns 1, 0 at the end, or -ENAMETOOLONG. */
int path_next(const char **path, char name[SEGFS_NAME_MAX + 1]);

/* Adds `more` to the path in `path`, obeying its "." and ".." parts by their spelling alone. */
int path_append(char path[PATH_MAX], const char *more);

/* Whether `path` is `top` or lies under it. */
bool path_within(const char *path, const char *top);

/* Follows no symbolic links. */
int path_lookup(struct segfs *fs, uint64_t at, const char *path, struct segfs_stat *st);

/* The path of a name in a directory. */
int path_of_name(struct segfs *fs, uint64_t at, uint64_t dir, const char *name,
                 char path[PATH_MAX]);

/*
 * Finds what `dir`, a directory at `now`, was at `at`: itself, wherever it lay; or if it is
 * younger, the directory that had its name.
 */
int path_directory_then(struct segfs *fs, uint64_t now, uint64_t dir, uint64_t at,
                        struct segfs_stat *st);

/* Gives the name that a link's inode was renamed to when the link ended; or -ENOENT. */
int path_renamed_to(struct segfs *fs, uint64_t ino, uint64_t ended, struct segfs_link *link);

/* Whether the inode has a name now, and is missing from the past only for keeping no history. */
bool path_keeps_no_history(struct segfs *fs, uint64_t ino);

#endif
