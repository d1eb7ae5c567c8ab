#include "tools/fuse/slave.h"

#include "tools/fuse/adapter.h"

#include <search.h>

/* Past this many, looking at every node that the kernel knows is the cheaper way. */
#define TOUCHED_MAX 65536

struct listing {
	uint64_t handle, tid;
	struct segfs *fs;
};

static uint64_t pin(struct segfs *fs, uint64_t tid)
{
	return tid && segfs_pin(fs, tid) ? SEGFS_NOW : tid;
}

void slave_init(struct adapter *adapter)
{
	struct segfs_info info;

	segfs_info(adapter->fs, &info);
	adapter->slave = (struct slave){
		.following = true,
		.tid = pin(adapter->fs, info.tid),
		.announced = info.tid,
		/* The delta may have been begun by another process. */
		.all_touched = true,
		.lock = PTHREAD_MUTEX_INITIALIZER,
	};
}

static void free_listing(void *item)
{
	struct listing *listing = item;

	segfs_unpin(listing->fs, listing->tid);
	free(listing);
}

void slave_destroy(struct adapter *adapter)
{
	struct slave *slave = &adapter->slave;

	if (!slave->following)
		return;
	segfs_unpin(adapter->fs, slave->tid);
	tdestroy(slave->listings, free_listing);
	free(slave->touched.at);
	free(slave->retired.at);
}

void slave_touch(struct adapter *adapter, uint64_t ino)
{
	struct slave *slave = &adapter->slave;
	size_t count = slave->touched.count;

	slave->past_touched |= !ino;
	if (slave->all_touched || (count && slave->touched.at[count - 1] == ino))
		return;
	slave->all_touched = !ino || count == TOUCHED_MAX || list_add(&slave->touched, ino);
}

static int compare_numbers(const void *a, const void *b)
{
	return order_of(*(const uint64_t *)a, *(const uint64_t *)b);
}

/* Turns the inodes that were touched into the ids of their nodes. Without memory, into fewer. */
static void find_touched(struct adapter *adapter)
{
	struct slave *slave = &adapter->slave;
	uint64_t *list = slave->touched.at, last = 0;
	size_t count = 0;

	if (slave->all_touched) {
		free(list);
		(void)nodes_list(&adapter->nodes, true, &slave->touched.at, &slave->touched.count);
		slave->touched.room = slave->touched.count;
		return;
	}
	list_sort(&slave->touched, compare_numbers);
	for (size_t i = 0; i < slave->touched.count; i++) {
		uint64_t id = list[i] == last ? 0 : nodes_find_live(&adapter->nodes, list[i]);

		last = list[i];
		if (id)
			list[count++] = id;
	}
	slave->touched.count = count;
}

static void retire_if_deleted(struct adapter *adapter, uint64_t id)
{
	struct slave *slave = &adapter->slave;
	struct segfs_stat st;
	struct node node;

	if (nodes_get(&adapter->nodes, id, &node) || node.kind != NODE_LIVE ||
	    segfs_getattr(adapter->fs, SEGFS_NOW, node.ino, 0, &st) != -ENOENT)
		return;
	pthread_mutex_lock(&slave->lock);
	if (list_add(&slave->retired, id) || nodes_retire(&adapter->nodes, id, slave->tid))
		(void)nodes_retire(&adapter->nodes, id, 0);
	pthread_mutex_unlock(&slave->lock);
}

/* A file that is not open has its pages dropped when it is next opened. */
static void drop_pages(struct adapter *adapter, uint64_t id)
{
	struct node node;

	if (nodes_is_open(&adapter->nodes, id) && !nodes_get(&adapter->nodes, id, &node) &&
	    node.kind == NODE_LIVE)
		(void)fuse_lowlevel_notify_inval_inode(adapter->session, id, 0, 0);
}

void slave_show(struct adapter *adapter, uint64_t tid)
{
	struct slave *slave = &adapter->slave;
	uint64_t pinned = pin(adapter->fs, tid);

	pthread_rwlock_wrlock(&adapter->gate);
	find_touched(adapter);
	for (size_t i = 0; i < slave->touched.count; i++)
		retire_if_deleted(adapter, slave->touched.at[i]);
	segfs_unpin(adapter->fs, slave->tid);
	slave->tid = pinned;
	pthread_rwlock_unlock(&adapter->gate);

	for (size_t i = 0; i < slave->touched.count; i++)
		drop_pages(adapter, slave->touched.at[i]);
	if (slave->past_touched)
		(void)views_forget_past(adapter);
	slave->touched.count = 0;
	slave->all_touched = slave->past_touched = false;
	slave->announced = tid;
}

bool slave_has_lost(const struct adapter *adapter, const struct node *node)
{
	return adapter->slave.following && node->kind == NODE_RETIRED;
}

void slave_count_open(struct adapter *adapter, uint64_t id, bool opened)
{
	if (adapter->slave.following)
		nodes_count_open(&adapter->nodes, id, opened);
}

void slave_let_go(struct adapter *adapter, bool all)
{
	struct slave *slave = &adapter->slave;
	size_t kept = 0;

	if (!slave->following)
		return;
	pthread_mutex_lock(&slave->lock);
	for (size_t i = 0; i < slave->retired.count; i++) {
		uint64_t id = slave->retired.at[i];

		if ((!all && i >= slave->aged) || !nodes_let_go(&adapter->nodes, id))
			slave->retired.at[kept++] = id;
	}
	slave->retired.count = slave->aged = kept;
	pthread_mutex_unlock(&slave->lock);
}

static struct listing *find_listing(struct slave *slave, uint64_t handle)
{
	struct listing **slot = tfind(&handle, &slave->listings, compare_numbers);

	return slot ? *slot : NULL;
}

static int begin_listing(struct adapter *adapter, uint64_t handle, uint64_t tid)
{
	struct listing *listing = malloc(sizeof(*listing));

	if (!listing)
		return -ENOMEM;
	*listing = (struct listing){handle, pin(adapter->fs, tid), adapter->fs};
	if (tsearch(listing, &adapter->slave.listings, compare_numbers))
		return 0;
	free_listing(listing);
	return -ENOMEM;
}

int slave_place_listing(struct adapter *adapter, uint64_t handle, bool afresh, struct node *dir)
{
	struct slave *slave = &adapter->slave;
	const struct listing *listing;
	int rc = 0;

	if (!slave->following || dir->kind != NODE_LIVE || dir->at == SEGFS_NOW)
		return 0;
	if (afresh)
		slave_end_listing(adapter, handle);
	pthread_mutex_lock(&slave->lock);
	listing = find_listing(slave, handle);
	if (listing)
		dir->at = listing->tid;
	else
		rc = begin_listing(adapter, handle, dir->at);
	pthread_mutex_unlock(&slave->lock);
	return rc;
}

void slave_end_listing(struct adapter *adapter, uint64_t handle)
{
	struct slave *slave = &adapter->slave;
	struct listing *listing;

	if (!slave->following)
		return;
	pthread_mutex_lock(&slave->lock);
	listing = find_listing(slave, handle);
	if (listing) {
		tdelete(listing, &slave->listings, compare_numbers);
		free_listing(listing);
	}
	pthread_mutex_unlock(&slave->lock);
}
