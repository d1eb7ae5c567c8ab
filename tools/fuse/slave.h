/*
 * A mount whose volume changes behind the kernel's back: a slave's, a whole delta at a time, or one
 * that follows a writer on another host.
 *
 * 1. It shows one pinned TID, which moves on while the gate is closed. So each request sees one
 *    TID, and none sees an older one than a request that has ended.
 * 2. The kernel keeps no name or attribute of the present, and read(2) goes round its pages.
 *    Invalidating would leave a moment in which some were new and some old.
 * 3. Mappings and splice(2) do use pages. Those are dropped before the new TID is announced.
 * 4. A listing stays at the TID at which it began, or a name that moved might show twice or never.
 *    So does a read(2) that the kernel splits.
 * 5. A node that is deleted is retired at the last TID that had it. That stays pinned while the
 *    node is open, and for some seconds, since a path walk may just have found it.
 *
 * Past views never change, and are cached as on any mount.
 */
#ifndef TOOLS_FUSE_SLAVE_H
#define TOOLS_FUSE_SLAVE_H

#include "snapshot/util.h"
#include "tools/fuse/nodes.h"

/*
 * The size at which the kernel is told to split reads. It fits 256 pages at any alignment, and no
 * program would choose it, so a request of this size is followed by the rest of the same call.
 */
#define SLAVE_READ_MAX 1044457

struct adapter;

/* Where a thread's read(2) will go on. */
struct split_read {
	uint64_t thread, id, offset, tid;
	bool aged;
};

struct slave {
	bool following;
	uint64_t tid; /* under the gate; 0 before the first, and SEGFS_NOW if it cannot be pinned */
	_Atomic uint64_t announced;

	/* The receiver's thread has these to itself. */
	VEC(uint64_t) touched;
	bool all_touched, past_touched;

	pthread_mutex_t
		lock; /* guards what follows; inside the gate, and outside the nodes' lock */
	void *listings;
	VEC(struct split_read) reads;
	VEC(uint64_t) retired;
	size_t aged; /* how many of those were there at the last slave_let_go() */
};

void slave_init(struct adapter *adapter);
/* As in struct segfs_receiver_options. The second waits for the kernel, so not for a worker. */
void slave_touch(struct adapter *adapter, uint64_t ino);
void slave_show(struct adapter *adapter, uint64_t tid);
/* The two halves of that. Only the second waits for the kernel. */
void slave_advance(struct adapter *adapter, uint64_t tid);
void slave_announce(struct adapter *adapter, uint64_t tid);
/* Touches what has changed between the TID that is shown and `tid`. */
void slave_touch_changed(struct adapter *adapter, uint64_t tid);
/* Makes `fs` the adapter's, in place of a reader that is about to be closed. Hold the gate. */
void slave_move(struct adapter *adapter, struct segfs *fs);
/* As segfs_read(). */
ssize_t slave_read(struct adapter *adapter, const struct node *node, pid_t thread, void *buf,
                   size_t size, uint64_t offset);

/* The rest do nothing on other mounts. */

void slave_destroy(struct adapter *adapter);

/* Whether the node has been deleted. */
bool slave_has_lost(const struct adapter *adapter, const struct node *node);
int slave_count_open(struct adapter *adapter, uint64_t id, bool opened);
/* Unpins the deleted nodes that are not open: all, or those that the last call saw too. */
void slave_let_go(struct adapter *adapter, bool all);

/* Sets the moment at which a handle lists the directory. */
int slave_place_listing(struct adapter *adapter, uint64_t handle, bool afresh, struct node *dir);
void slave_end_listing(struct adapter *adapter, uint64_t handle);

#endif
