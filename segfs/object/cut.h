/* Makes a range of a file a hole, for truncating and punching. */
#ifndef SEGFS_OBJECT_CUT_H
#define SEGFS_OBJECT_CUT_H

#include "segfs/object/window.h"

/* How far one operation has got. All zeros to start; free it with cut_free(). */
struct cut {
	struct window window;
	bool large;                   /* too many records for one transaction */
	uint64_t counted, data_bytes; /* of the whole windows before `counted` */
};

/*
 * Adds to the transaction whatever makes [from, to) a hole; the caller stores the
 * inode. A large cut claims the file, gives the inode a trim and sets op->unswept.
 * Call op_await() first.
 */
int cut_plan(struct op *op, struct cut *cut, struct inode *inode, uint64_t from, uint64_t to);
void cut_free(struct cut *cut);

#endif
