/* The steps of a rollback. Each is a transaction of its own, and gives no RETRY. */
#ifndef SEGFS_OBJECT_REVERT_H
#define SEGFS_OBJECT_REVERT_H

#include "segfs/object/gather.h"

/* At most what a record adds to the log and the index apart from its data, a master's move
 * included. */
#define REVERT_RECORD_COST UINT64_C(512)

/* Bytes of a file that become one extent. */
struct patch {
	uint64_t from, to;
	struct payload payload; /* empty if they cannot be read */
};

struct revert {
	struct op *op;
	uint64_t target;
	bool dry;     /* changes nothing, and adds to `cost` */
	bool lenient; /* passes over what is damaged */
	uint64_t cost;
	uint64_t culprit; /* after -EBUSY: the inode that is kept, and in the way */

	struct window then, now;
	VEC(struct patch) patches;
};

/* Each may come up twice: for a live record and a `dead` one. A dry run counts copies for the
 * latter. */
int revert_key(struct revert *revert, uint64_t object, uint64_t key, bool dead);
/* Only once all names are as they will be. */
int revert_inode(struct revert *revert, uint64_t ino, bool dead);
int revert_window(struct revert *revert, uint64_t ino, uint64_t start, bool dead);
void revert_free(struct revert *revert);

#endif
