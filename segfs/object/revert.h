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

	struct window then, now;
	VEC(struct patch) patches;
};

int revert_key(struct revert *revert, uint64_t object, uint64_t key);
/* A window may come up twice. A dry run counts it `for_dead` records if it has any to bring back.
 */
int revert_window(struct revert *revert, uint64_t ino, uint64_t start, bool for_dead);
void revert_free(struct revert *revert);

#endif
