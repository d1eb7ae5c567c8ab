/* A name in a directory that is being changed. A directory's size counts its entries. */
#ifndef SEGFS_FS_PLACE_H
#define SEGFS_FS_PLACE_H

#include "segfs/fs/fs.h"

struct place {
	struct inode *dir; /* two places may share one */
	struct name name;
	struct named named;
	struct inode child; /* if named.found, after place_load_child() */
};

/* Loads the directory into `dir`. -ENOENT if it has been removed. */
int place_find(struct op *op, uint64_t ino, const char *name, struct inode *dir,
               struct place *place);
/* -ENOENT if the name is free. */
int place_load_child(struct op *op, struct place *place);

/* Points the name at `inode`, or with NULL removes it. The caller stores the directory. */
int place_set(struct op *op, struct place *place, struct inode *inode);

/* Stores the child, which has lost this name. -ENOTEMPTY for a directory with entries. */
int place_drop_child(struct op *op, struct place *place);

#endif
