#include "tools/fuse/nodes.h"

#include "snapshot/clock.h"
#include "snapshot/util.h"
#include "tools/fuse/libfuse.h"

#include <search.h>

#define DEPTH_MAX 4096
#define BUSY_MS 1000
#define IDLE_MS 10000
#define IDLE_MAX_MS 600000

struct view {
	struct view_name name;
	uint64_t at, nodes;
	uint64_t used_ms, offered_ms;
	struct view *previous, *next;
};

/*
 * A node that is not plain. In by_id; and in by_inode if its id is made up and it is neither
 * retired nor displaced.
 */
struct known {
	struct node node;
	uint64_t lookups;
	/* Only a slave's mount keeps these. */
	uint64_t opens, parent;
	bool displaced; /* it is live, but lookups lead to another node */
};

static int compare_ids(const void *a, const void *b)
{
	return compare64(((const struct node *)a)->id, ((const struct node *)b)->id);
}

static int compare_inodes(const void *left, const void *right)
{
	const struct node *a = left, *b = right;

	return a->ino != b->ino ? compare64(a->ino, b->ino)
	                        : compare64((uintptr_t)a->view, (uintptr_t)b->view);
}

static int compare_names(const void *left, const void *right)
{
	const struct view_name *a = left, *b = right;

	return a->parent != b->parent ? compare64(a->parent, b->parent) : strcmp(a->name, b->name);
}

static void *find(const void *key, void *const *tree, int (*compare)(const void *, const void *))
{
	void **slot = tfind(key, tree, compare);

	return slot ? *slot : NULL;
}

static struct known *find_id(struct nodes *nodes, uint64_t id)
{
	const struct node key = {.id = id};

	return find(&key, &nodes->by_id, compare_ids);
}

static struct known *find_inode(struct nodes *nodes, struct view *view, uint64_t ino)
{
	const struct node key = {.ino = ino, .view = view};
	struct known *known = view ? NULL : find_id(nodes, ino);

	if (known && known->node.kind == NODE_LIVE && !known->displaced)
		return known;
	return find(&key, &nodes->by_inode, compare_inodes);
}

static uint64_t now_ms(void)
{
	struct timespec now = {0};

	clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
	return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static void touch(struct view *view)
{
	if (view)
		view->used_ms = view->offered_ms = now_ms();
}

void nodes_init(struct nodes *nodes, struct segfs *fs, uint64_t at)
{
	/* A file handle from an earlier mount must not match an id of this one. */
	*nodes = (struct nodes){.fs = fs,
	                        .at = at,
	                        .lock = PTHREAD_MUTEX_INITIALIZER,
	                        .view_added = PTHREAD_COND_INITIALIZER,
	                        .last_id = NODE_SNAPSHOTS + clock_now()};
}

static void keep(void *item)
{
	(void)item;
}

static void unpin_retired(const void *slot, VISIT visit, void *fs)
{
	const struct node *node = *(const struct node *const *)slot;

	if ((visit == postorder || visit == leaf) && node->kind == NODE_RETIRED)
		segfs_unpin(fs, node->at);
}

void nodes_destroy(struct nodes *nodes)
{
	tdestroy(nodes->by_inode, keep);
	tdestroy(nodes->views_by_name, keep);
	/* The volume may stay open, for another mount. */
	twalk_r(nodes->by_id, unpin_retired, nodes->fs);
	tdestroy(nodes->by_id, free);
	counts_free(&nodes->plain);
	counts_free(&nodes->opened);
	for (struct view *view = nodes->views, *next; view; view = next) {
		next = view->next;
		segfs_unpin(nodes->fs, view->at);
		free(view);
	}
	pthread_cond_destroy(&nodes->view_added);
	pthread_mutex_destroy(&nodes->lock);
}

int nodes_get(struct nodes *nodes, uint64_t id, struct node *node)
{
	const struct known *known;

	*node = (struct node){NODE_LIVE, id, id == FUSE_ROOT_ID ? SEGFS_ROOT : id, nodes->at, NULL};
	if (id >= NODE_TOP && id <= NODE_SNAPSHOTS)
		node->kind = NODE_VIRTUAL;
	if (node->kind == NODE_VIRTUAL || (!(id & NODE_MADE_UP) && !nodes->retired))
		return 0;
	pthread_mutex_lock(&nodes->lock);
	known = find_id(nodes, id);
	if (known) {
		*node = known->node;
		touch(node->view);
	}
	pthread_mutex_unlock(&nodes->lock);
	return known || !(id & NODE_MADE_UP) ? 0 : -ESTALE;
}

static struct known *add_known(struct nodes *nodes, struct view *view, uint64_t ino)
{
	struct known *known = malloc(sizeof(*known));
	bool made_up = view || find_id(nodes, ino);

	if (!known)
		return NULL;
	*known = (struct known){.node = {view ? NODE_PAST : NODE_LIVE,
	                                 made_up ? ++nodes->last_id : ino, ino,
	                                 view ? view->at : nodes->at, view}};
	if (!tsearch(known, &nodes->by_id, compare_ids) ||
	    (made_up && !tsearch(known, &nodes->by_inode, compare_inodes))) {
		tdelete(known, &nodes->by_id, compare_ids);
		free(known);
		return NULL;
	}
	if (view)
		view->nodes++;
	return known;
}

/* Makes room to say more of a node, if it is plain. */
static int expand(struct nodes *nodes, uint64_t id)
{
	uint64_t lookups = counts_get(&nodes->plain, id);
	struct known *known = lookups ? add_known(nodes, NULL, id) : NULL;

	if (!known)
		return lookups ? -ENOMEM : 0;
	known->lookups = lookups;
	counts_take(&nodes->plain, id, lookups);
	return 0;
}

static int enter(struct nodes *nodes, struct view *view, uint64_t ino, bool may_be_plain,
                 struct node *node)
{
	struct known *known = find_inode(nodes, view, ino);

	if (!known && may_be_plain && !find_id(nodes, ino)) {
		*node = (struct node){NODE_LIVE, ino, ino, nodes->at, NULL};
		return counts_add(&nodes->plain, ino, 1);
	}
	if (!known)
		known = add_known(nodes, view, ino);
	if (!known)
		return -ENOMEM;
	known->lookups++;
	*node = known->node;
	touch(view);
	return 0;
}

int nodes_enter(struct nodes *nodes, struct view *view, uint64_t ino, struct node *node)
{
	int rc;

	if (!view && ino == SEGFS_ROOT)
		return nodes_get(nodes, FUSE_ROOT_ID, node);
	pthread_mutex_lock(&nodes->lock);
	rc = enter(nodes, view, ino, !view, node);
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

static bool is_beneath(struct nodes *nodes, uint64_t id, const struct known *top)
{
	const struct known *each = find_id(nodes, id);

	for (unsigned depth = 0; each && each != top && depth < DEPTH_MAX; depth++)
		each = find_id(nodes, each->parent);
	return each == top;
}

int nodes_enter_directory(struct nodes *nodes, uint64_t parent, uint64_t ino, struct node *node)
{
	struct known *known;
	int rc;

	pthread_mutex_lock(&nodes->lock);
	rc = expand(nodes, ino);
	known = find_inode(nodes, NULL, ino);
	if (known && known->parent != parent && is_beneath(nodes, parent, known)) {
		if (known->node.id & NODE_MADE_UP)
			tdelete(known, &nodes->by_inode, compare_inodes);
		known->displaced = true;
	}
	if (!rc)
		rc = enter(nodes, NULL, ino, false, node);
	known = rc ? NULL : find_id(nodes, node->id);
	if (known)
		known->parent = parent;
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

static void free_if_unused(struct nodes *nodes, struct view *view)
{
	if (!view || view->nodes)
		return;
	if (find(view, &nodes->views_by_name, compare_names) == view)
		tdelete(view, &nodes->views_by_name, compare_names);
	*(view->previous ? &view->previous->next : &nodes->views) = view->next;
	if (view->next)
		view->next->previous = view->previous;
	nodes->view_count--;
	segfs_unpin(nodes->fs, view->at);
	free(view);
}

/* It takes the name over from any view of another TID. */
static int add_view(struct nodes *nodes, const struct view_name *name, uint64_t at,
                    struct view **added)
{
	struct view *view = malloc(sizeof(*view)), **slot;
	int rc = view ? segfs_pin(nodes->fs, at) : -ENOMEM;

	if (rc) {
		free(view);
		return rc;
	}
	*view = (struct view){.name = *name, .at = at, .next = nodes->views};
	if (view->next)
		view->next->previous = view;
	nodes->views = *added = view;
	nodes->view_count++;
	pthread_cond_signal(&nodes->view_added);
	slot = tsearch(view, &nodes->views_by_name, compare_names);
	if (slot)
		*slot = view;
	return slot ? 0 : -ENOMEM;
}

int nodes_enter_view(struct nodes *nodes, const struct view_name *name, uint64_t at, uint64_t ino,
                     struct node *node)
{
	struct view *view;
	int rc = 0;

	pthread_mutex_lock(&nodes->lock);
	view = find(name, &nodes->views_by_name, compare_names);
	if (!view || view->at != at)
		rc = add_view(nodes, name, at, &view);
	if (!rc)
		rc = enter(nodes, view, ino, false, node);
	free_if_unused(nodes, view);
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

static void remove_known(struct nodes *nodes, struct known *known)
{
	tdelete(known, &nodes->by_id, compare_ids);
	if (known->node.kind == NODE_RETIRED) {
		segfs_unpin(nodes->fs, known->node.at);
		nodes->retired--;
	} else if ((known->node.id & NODE_MADE_UP) && !known->displaced) {
		tdelete(known, &nodes->by_inode, compare_inodes);
	}
	if (known->node.view)
		known->node.view->nodes--;
	free_if_unused(nodes, known->node.view);
	free(known);
}

uint64_t nodes_forget(struct nodes *nodes, uint64_t id, uint64_t lookups)
{
	uint64_t ino = id == FUSE_ROOT_ID ? SEGFS_ROOT : 0;
	struct known *known;

	pthread_mutex_lock(&nodes->lock);
	known = find_id(nodes, id);
	if (known) {
		ino = known->node.view ? 0 : known->node.ino;
		known->lookups -= min64(lookups, known->lookups);
		if (!known->lookups)
			remove_known(nodes, known);
	} else if (counts_get(&nodes->plain, id)) {
		ino = id;
		counts_take(&nodes->plain, id, lookups);
	}
	if (!find_id(nodes, id) && !counts_get(&nodes->plain, id))
		counts_take(&nodes->opened, id, 1);
	pthread_mutex_unlock(&nodes->lock);
	return ino;
}

uint64_t nodes_find_live(struct nodes *nodes, uint64_t ino)
{
	uint64_t id = ino == SEGFS_ROOT ? FUSE_ROOT_ID : 0;
	const struct known *known;

	pthread_mutex_lock(&nodes->lock);
	known = find_inode(nodes, NULL, ino);
	if (known)
		id = known->node.id;
	else if (counts_get(&nodes->plain, ino))
		id = ino;
	pthread_mutex_unlock(&nodes->lock);
	return id;
}

int nodes_retire(struct nodes *nodes, uint64_t id, uint64_t at)
{
	struct known *known;
	int rc;

	pthread_mutex_lock(&nodes->lock);
	rc = expand(nodes, id);
	known = find_id(nodes, id);
	if (known && known->node.kind == NODE_LIVE && !(rc = at ? segfs_pin(nodes->fs, at) : 0)) {
		if ((id & NODE_MADE_UP) && !known->displaced)
			tdelete(known, &nodes->by_inode, compare_inodes);
		known->node.kind = NODE_RETIRED;
		known->node.at = at;
		nodes->retired++;
	}
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

int nodes_note_open(struct nodes *nodes, uint64_t id)
{
	int rc = 0;

	pthread_mutex_lock(&nodes->lock);
	if (!counts_get(&nodes->opened, id))
		rc = counts_add(&nodes->opened, id, 1) ? -ENOMEM : 1;
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

static bool could_be_plain(const struct known *known)
{
	return known->node.kind == NODE_LIVE && known->node.id == known->node.ino &&
	       !known->opens && !known->parent && !known->displaced;
}

int nodes_count_open(struct nodes *nodes, uint64_t id, bool opened)
{
	struct known *known;
	int rc;

	pthread_mutex_lock(&nodes->lock);
	rc = opened ? expand(nodes, id) : 0;
	known = find_id(nodes, id);
	if (known && opened)
		known->opens++;
	else if (known && known->opens)
		known->opens--;
	if (known && could_be_plain(known) && !counts_add(&nodes->plain, id, known->lookups))
		remove_known(nodes, known);
	pthread_mutex_unlock(&nodes->lock);
	return rc;
}

bool nodes_is_open(struct nodes *nodes, uint64_t id)
{
	const struct known *known;
	bool open;

	pthread_mutex_lock(&nodes->lock);
	known = find_id(nodes, id);
	open = known && known->opens;
	pthread_mutex_unlock(&nodes->lock);
	return open;
}

bool nodes_let_go(struct nodes *nodes, uint64_t id)
{
	struct known *known;
	bool stays = false;

	pthread_mutex_lock(&nodes->lock);
	known = find_id(nodes, id);
	if (known && known->node.kind == NODE_RETIRED && !(stays = known->opens)) {
		segfs_unpin(nodes->fs, known->node.at);
		known->node.at = 0;
	}
	pthread_mutex_unlock(&nodes->lock);
	return !stays;
}

uint64_t nodes_busy_view(struct nodes *nodes, const struct view_name *name)
{
	const struct view *view;
	uint64_t at;

	pthread_mutex_lock(&nodes->lock);
	view = find(name, &nodes->views_by_name, compare_names);
	at = view && now_ms() - view->used_ms < BUSY_MS ? view->at : 0;
	pthread_mutex_unlock(&nodes->lock);
	return at;
}

size_t nodes_idle_views(struct nodes *nodes, bool all, struct view_name **names)
{
	VEC(struct view_name) idle = {0};
	uint64_t now;

	pthread_mutex_lock(&nodes->lock);
	now = now_ms();
	for (struct view *view = nodes->views; view; view = view->next) {
		uint64_t wait =
			max64(IDLE_MS, min64(view->offered_ms - view->used_ms, IDLE_MAX_MS));

		/* Without memory, the view waits for the next round. */
		if ((all || now - view->offered_ms >= wait) && !vec_push(&idle, view->name))
			view->offered_ms = now;
	}
	pthread_mutex_unlock(&nodes->lock);
	*names = idle.at;
	return idle.count;
}

uint64_t nodes_count_views(struct nodes *nodes)
{
	uint64_t count;

	pthread_mutex_lock(&nodes->lock);
	count = nodes->view_count;
	pthread_mutex_unlock(&nodes->lock);
	return count;
}

void nodes_await_view(struct nodes *nodes, const atomic_bool *stop)
{
	pthread_mutex_lock(&nodes->lock);
	while (!nodes->view_count && !*stop)
		pthread_cond_wait(&nodes->view_added, &nodes->lock);
	pthread_mutex_unlock(&nodes->lock);
}

void nodes_wake(struct nodes *nodes)
{
	pthread_mutex_lock(&nodes->lock);
	pthread_cond_signal(&nodes->view_added);
	pthread_mutex_unlock(&nodes->lock);
}

struct collection {
	VEC(uint64_t) ids;
	bool all;
	int rc;
};

static void collect(const void *slot, VISIT visit, void *context)
{
	const struct node *node = *(const struct node *const *)slot;
	struct collection *collection = context;

	if ((visit == postorder || visit == leaf) && !collection->rc &&
	    (collection->all || node->kind != NODE_LIVE))
		collection->rc = vec_push(&collection->ids, node->id);
}

int nodes_list(struct nodes *nodes, bool all, uint64_t **ids, size_t *count)
{
	struct collection collection = {.all = all};
	size_t position = 0;
	uint64_t id;

	pthread_mutex_lock(&nodes->lock);
	twalk_r(nodes->by_id, collect, &collection);
	while (all && !collection.rc && (id = counts_next(&nodes->plain, &position)))
		collection.rc = vec_push(&collection.ids, id);
	pthread_mutex_unlock(&nodes->lock);
	*ids = collection.ids.at;
	*count = collection.ids.count;
	return collection.rc;
}

static void pin_retired(const void *slot, VISIT visit, void *fs)
{
	const struct node *node = *(const struct node *const *)slot;

	if ((visit == postorder || visit == leaf) && node->kind == NODE_RETIRED && node->at)
		(void)segfs_pin(fs, node->at);
}

void nodes_move(struct nodes *nodes, struct segfs *fs)
{
	pthread_mutex_lock(&nodes->lock);
	nodes->fs = fs;
	if (nodes->retired)
		twalk_r(nodes->by_id, pin_retired, fs);
	/* A view that was pruned before it could be pinned is refused from now on. */
	for (const struct view *view = nodes->views; view; view = view->next)
		(void)segfs_pin(fs, view->at);
	pthread_mutex_unlock(&nodes->lock);
}
