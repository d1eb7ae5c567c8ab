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

/* A thread may have been killed halfway. */
static void expire_reads(struct adapter *adapter, bool all)
{
	struct slave *slave = &adapter->slave;
	size_t kept = 0;

	for (size_t i = 0; i < slave->reads.count; i++) {
		struct split_read *each = &slave->reads.at[i];

		if (all || each->aged) {
			segfs_unpin(adapter->fs, each->tid);
			continue;
		}
		each->aged = true;
		slave->reads.at[kept++] = *each;
	}
	slave->reads.count = kept;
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
	expire_reads(adapter, true);
	free(slave->reads.at);
}

void slave_touch(struct adapter *adapter, uint64_t ino)
{
	struct slave *slave = &adapter->slave;
	size_t count = slave->touched.count;

	slave->past_touched |= !ino;
	if (slave->all_touched || (count && slave->touched.at[count - 1] == ino))
		return;
	slave->all_touched = !ino || count == TOUCHED_MAX || vec_push(&slave->touched, ino);
}

static int compare_numbers(const void *a, const void *b)
{
	return compare64(*(const uint64_t *)a, *(const uint64_t *)b);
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
		slave->touched.capacity = slave->touched.count;
		return;
	}
	vec_sort(&slave->touched, compare_numbers);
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
	if (vec_push(&slave->retired, id) || nodes_retire(&adapter->nodes, id, slave->tid))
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

void slave_touch_changed(struct adapter *adapter, uint64_t tid)
{
	struct slave *slave = &adapter->slave;
	struct segfs_cursor cursor = {0};
	struct segfs_change change;
	int rc = slave->tid <= tid ? 0 : -ERANGE;

	while (!rc && !slave->all_touched &&
	       !(rc = segfs_next_change(adapter->fs, slave->tid, tid, &cursor, &change)))
		slave_touch(adapter, change.ino);
	slave->all_touched |= rc != -ENOENT;
}

static void move_listing(const void *slot, VISIT visit, void *fs)
{
	struct listing *listing = *(struct listing *const *)slot;

	if (visit != postorder && visit != leaf)
		return;
	listing->fs = fs;
	listing->tid = pin(fs, listing->tid);
}

void slave_move(struct adapter *adapter, struct segfs *fs)
{
	struct slave *slave = &adapter->slave;

	pthread_mutex_lock(&slave->lock);
	adapter->fs = fs;
	slave->tid = pin(fs, slave->tid);
	twalk_r(slave->listings, move_listing, fs);
	for (size_t i = 0; i < slave->reads.count; i++)
		slave->reads.at[i].tid = pin(fs, slave->reads.at[i].tid);
	pthread_mutex_unlock(&slave->lock);
}

void slave_advance(struct adapter *adapter, uint64_t tid)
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
}

void slave_announce(struct adapter *adapter, uint64_t tid)
{
	struct slave *slave = &adapter->slave;

	for (size_t i = 0; i < slave->touched.count; i++)
		drop_pages(adapter, slave->touched.at[i]);
	if (slave->past_touched)
		(void)views_forget_past(adapter);
	slave->touched.count = 0;
	slave->all_touched = slave->past_touched = false;
	slave->announced = tid;
}

void slave_show(struct adapter *adapter, uint64_t tid)
{
	slave_advance(adapter, tid);
	slave_announce(adapter, tid);
}

/* Gives the TID, which is pinned, if the thread was to go on there; or 0. */
static uint64_t take_split_read(struct slave *slave, const struct split_read *here)
{
	uint64_t tid = 0;

	pthread_mutex_lock(&slave->lock);
	for (size_t i = 0; !tid && i < slave->reads.count; i++) {
		struct split_read *each = &slave->reads.at[i];

		if (each->thread == here->thread && each->id == here->id &&
		    each->offset == here->offset) {
			tid = each->tid;
			*each = slave->reads.at[--slave->reads.count];
		}
	}
	pthread_mutex_unlock(&slave->lock);
	return tid;
}

ssize_t slave_read(struct adapter *adapter, const struct node *node, pid_t thread, void *buf,
                   size_t size, uint64_t offset)
{
	struct split_read place = {.thread = (uint64_t)thread, .id = node->id, .offset = offset};
	struct slave *slave = &adapter->slave;
	uint64_t begun = take_split_read(slave, &place), at = begun ? begun : node->at;
	ssize_t len = segfs_read(adapter->fs, at, node->ino, buf, size, offset);

	if (len == SLAVE_READ_MAX && !segfs_pin(adapter->fs, at)) {
		place.offset += SLAVE_READ_MAX;
		place.tid = at;
		pthread_mutex_lock(&slave->lock);
		if (vec_push(&slave->reads, place))
			segfs_unpin(adapter->fs, at);
		pthread_mutex_unlock(&slave->lock);
	}
	if (begun)
		segfs_unpin(adapter->fs, begun);
	return len;
}

bool slave_has_lost(const struct adapter *adapter, const struct node *node)
{
	return adapter->slave.following && node->kind == NODE_RETIRED;
}

int slave_count_open(struct adapter *adapter, uint64_t id, bool opened)
{
	return adapter->slave.following ? nodes_count_open(&adapter->nodes, id, opened) : 0;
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
	if (!all)
		expire_reads(adapter, false);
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
