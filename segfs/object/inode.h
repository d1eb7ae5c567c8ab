/* Inode records. Every change to an inode replaces its record. */
#ifndef SEGFS_OBJECT_INODE_H
#define SEGFS_OBJECT_INODE_H

#include <sys/stat.h>

#include "segfs/object/change.h"

/* Extents in [from, to) that are older than `tid` are gone, though they are yet to be swept. */
struct trim {
	uint64_t from, to, tid;
};

/* The record's span is the mode. The last 32 bytes are there only while there is a trim. */
struct disk_inode {
	le64 size, data_bytes, parent, rdev, birth_tid;
	le64 atime, mtime, ctime;
	le32 atime_nsec, mtime_nsec, ctime_nsec;
	le32 nlink, uid, gid;
	le64 switched;
	le64 trim_from, trim_to, trim_tid;
	uint8_t pad1[8];
};

_Static_assert(sizeof(struct disk_inode) == 128, "inode size");

struct inode {
	struct segfs_stat st;
	struct trim trim;
	uint64_t switched; /* the TID at which st.no_history last changed; or 0 */

	/* As it was loaded. The record's create TID is 0 for a new inode. */
	struct record record;
	struct disk_inode stored;
};

bool mode_is_valid(uint64_t mode);

/* -EIO if it is damaged. */
int inode_decode(const struct entry *entry, struct inode *inode);
int inode_load(struct op *op, uint64_t ino, struct inode *inode);
/* These also give -ENOTDIR; and -EISDIR or -EINVAL. */
int inode_load_directory(struct op *op, uint64_t ino, struct inode *inode);
int inode_load_file(struct op *op, uint64_t ino, struct inode *inode);

/* Whether the inode has to be listed among the orphans, for the next mount to sweep. */
static inline bool inode_is_orphan(const struct inode *inode)
{
	return !inode->st.nlink || inode->trim.tid;
}

/* Adds the inode to the transaction if it has changed, and lists or unlists it as an orphan. */
int inode_store(struct op *op, const struct inode *inode);
/* Only the first of those. */
int inode_put(struct op *op, const struct inode *inode);

/* Deletes its orphan record, if it has one. */
int orphan_unlist(struct op *op, uint64_t ino);

/* Its span is the TID since which the inode has kept no history; or 0. */
struct record orphan_record(const struct inode *inode);

/*
 * A file has a save record exactly while its contents are as they were when it was
 * last closed or fsynced. Every transaction that changes them calls this.
 */
int inode_unsave(struct op *op, uint64_t ino);

#endif
