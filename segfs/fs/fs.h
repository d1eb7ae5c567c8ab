/* What the files that implement segfs.h share. */
#ifndef SEGFS_FS_FS_H
#define SEGFS_FS_FS_H

#include "segfs/object/inode.h"
#include "segfs/object/named.h"
#include "segfs/repack/cleaner.h"

struct workers {
	pthread_t threads[3];
	size_t count;
	bool stopping, checkpoint_wanted;
};

struct segfs {
	struct engine engine;
	struct cleaner cleaner;
	uint64_t pinned_tid; /* of a reader that keeps no segments */
	struct workers workers;
};

/* ---- open.c ---- */

/* segfs_open() into zeroed memory, for a caller that holds the device's locks. */
int fs_start(struct segfs *fs, struct segfs_device *dev, const struct identity *identity,
             const struct segfs_options *options, struct segfs_error *err);
/* Undoes that, writing nothing. */
void fs_stop(struct segfs *fs);

/* ---- mkfs.c ---- */

/* What a slave has from its master from the start. */
struct origin {
	uint8_t family[16];
	uint64_t hash_seed, first_tid;
};

/* segfs_mkfs(); or with an origin, for a slave. */
int fs_make(struct segfs_device *dev, const struct segfs_mkfs_options *options,
            const struct origin *origin, struct segfs_error *err);

/* ---- space.c. Call these with the lock. ---- */

/* Makes changes that find no room get some back. */
void space_start(struct segfs *fs);
/* Has new records avoid a device whose removal was stopped. This one takes the lock itself. */
void space_resume(struct segfs *fs);
/* What there is to do before closing. */
void space_finish(struct segfs *fs);

/* ---- transaction.c ---- */

/* Undoes the one that is unfinished, if any, and clears up after those before. Hold the lock. */
int transaction_undo(struct segfs *fs);

/* ---- workers.c. Call these without the lock. ---- */

int workers_start(struct segfs *fs);
void workers_stop(struct segfs *fs);

/* ---- call.c ---- */

/* op_leave(), after sweeping up what a successful change has left. */
int call_leave(struct op *op, int rc);

/* change_begin(), for what a transaction of the caller's could not undo. */
int call_begin_outside(struct op *op);
/* change_begin(), for changing the contents of a file, which it loads. */
int call_begin_file(struct op *op, uint64_t ino, struct inode *inode);
/* Stores the inode and commits. If it is `unsaved`, the next segfs_save() marks it. */
int call_commit(struct op *op, const struct inode *inode, bool unsaved, enum purpose purpose);

/* Hands the caller an inode, and a hold if `flags` asks. Cannot fail after call_commit(). */
int call_give(struct op *op, const struct inode *inode, unsigned flags, struct segfs_stat *st);

static inline struct name name_of(const char *string)
{
	return (struct name){string, strnlen(string, SEGFS_NAME_MAX + 1)};
}

static inline void touch(const struct op *op, struct inode *inode)
{
	inode->st.mtime = inode->st.ctime = op->now;
}

#endif
