#include "segfs/index/tree.h"

/* The records of one new file arrive in no order, but within this many items of each other. */
#define NEAR 4
#define STREAK 3

int tree_open(struct tree *tree, struct cache *cache, const struct disk_child *stored)
{
	struct pointer where;
	int rc;

	*tree = (struct tree){.cache = cache};
	if (!stored) {
		tree->root = node_new(cache, 0);
		return tree->root ? 0 : -ENOMEM;
	}
	tree->stored = *stored;
	where = pointer_decode(&stored->pointer);
	rc = cache_load_root(cache, &where, &tree->root);
	if (!rc)
		tree->root->latest = get64(stored->latest);
	return rc;
}

void tree_close(struct tree *tree)
{
	if (tree->root)
		node_drop(tree->cache, tree->root);
	tree->root = NULL;
}

/* With no `pins`, a missing node is an error. With no `key`, goes to the first leaf. */
static int descend(struct tree *tree, struct pins *pins, struct node *node, const struct key *key,
                   struct node **leaf)
{
	while (node->page.level) {
		unsigned i = key ? page_route(&node->page, key) : 0;

		if (!node->children[i]) {
			int rc = pins ? cache_load_child(tree->cache, pins, node, i) : -EIO;

			return rc ? rc : RETRY;
		}
		node = node->children[i];
	}
	if (node->listed)
		node_touch(tree->cache, node);
	*leaf = node;
	return 0;
}

int tree_reach(struct tree *tree, struct pins *pins, const struct key *key)
{
	struct node *leaf;

	return descend(tree, pins, tree->root, key, &leaf);
}

/* Moves to the next leaf, unless all of that lies beyond `to`: then it is not even read. */
static int next_leaf(struct tree *tree, struct pins *pins, const struct key *to,
                     struct cursor *cursor)
{
	for (struct node *node = cursor->leaf; node->parent; node = node->parent) {
		struct node *parent = node->parent;
		unsigned i = node_position(node) + 1;
		struct key bound;

		if (i == page_count(&parent->page))
			continue;
		bound = page_key(&parent->page, i);
		if (key_compare(&bound, to) > 0)
			break;
		if (!parent->children[i])
			return cache_load_child(tree->cache, pins, parent, i);
		cursor->item = 0;
		return descend(tree, pins, parent->children[i], NULL, &cursor->leaf);
	}
	return -ENOENT;
}

static int settle(struct tree *tree, struct pins *pins, const struct key *to, struct cursor *cursor)
{
	struct key key;

	while (cursor->item >= page_count(&cursor->leaf->page)) {
		int rc = next_leaf(tree, pins, to, cursor);

		if (rc)
			return rc;
	}
	key = page_key(&cursor->leaf->page, cursor->item);
	return key_compare(&key, to) > 0 ? -ENOENT : 0;
}

int tree_seek(struct tree *tree, struct pins *pins, const struct key *from, const struct key *to,
              struct cursor *cursor)
{
	int rc = descend(tree, pins, tree->root, from, &cursor->leaf);

	if (rc)
		return rc;
	cursor->item = page_search(&cursor->leaf->page, from);
	return settle(tree, pins, to, cursor);
}

int tree_next(struct tree *tree, struct pins *pins, const struct key *to, struct cursor *cursor)
{
	cursor->item++;
	return settle(tree, pins, to, cursor);
}

static bool is_near_last(const struct node *node, unsigned i)
{
	return i + NEAR >= node->inserted && i <= node->inserted + (unsigned)NEAR;
}

/* Puts an item, and with it a child if this is no leaf, into a node that has room. */
static void place(struct node *node, unsigned i, const struct key *key, const void *value,
                  size_t length, struct node *child)
{
	if (child) {
		memmove(&node->children[i + 1], &node->children[i],
		        (page_count(&node->page) - i) * sizeof(struct node *));
		node->children[i] = child;
		node->child_count++;
		child->parent = node;
	}
	page_insert(&node->page, i, key, value, length);
	node->streak = is_near_last(node, i) ? (uint16_t)min64(node->streak + 1U, STREAK) : 0;
	node->inserted = (uint16_t)i;
}

static int grow(struct tree *tree)
{
	const struct key lowest = {0};
	struct node *old = tree->root;
	struct node *root = node_new(tree->cache, (uint8_t)(old->page.level + 1));
	struct disk_child child = {.oldest = tree->stored.oldest};

	if (!root)
		return -ENOMEM;
	root->latest = old->latest;
	place(root, 0, &lowest, &child, sizeof(child), old);
	tree->root = root;
	return 0;
}

static void split(struct node *node, unsigned at, struct node *upper)
{
	for (unsigned i = at; node->page.level && i < page_count(&node->page); i++) {
		struct node *child = node->children[i];

		upper->children[i - at] = child;
		node->children[i] = NULL;
		if (child) {
			child->parent = upper;
			upper->child_count++;
			node->child_count--;
		}
	}
	upper->latest = node->latest;
	page_split(&node->page, at, &upper->page);
}

/*
 * Keys that arrive in order, rising or falling, leave full nodes behind them. The new item goes to
 * the smaller part, and so fits. It takes a few neighbours along: if it went alone, each key that
 * fell just below it would split the same full node again.
 */
static unsigned split_point(const struct node *node, unsigned i)
{
	unsigned middle = page_middle(&node->page);

	if (i < page_count(&node->page) && (node->streak < STREAK || !is_near_last(node, i)))
		return middle;
	if (i + NEAR < middle)
		return i + NEAR;
	return (unsigned)max64(middle, excess(i, NEAR));
}

/* The node is dirty already. */
static int insert_at(struct tree *tree, struct node *node, unsigned i, const struct key *key,
                     const void *value, size_t length, struct node *child)
{
	struct disk_child link = {0};
	struct node *upper;
	struct key bound;
	unsigned at;

	if (page_fits(&node->page, length)) {
		place(node, i, key, value, length, child);
		return 0;
	}
	if (!node->parent && grow(tree))
		return -ENOMEM;
	upper = node_new(tree->cache, node->page.level);
	if (!upper)
		return -ENOMEM;
	at = split_point(node, i);
	split(node, at, upper);
	if (i < at)
		place(node, i, key, value, length, child);
	else
		place(upper, i - at, key, value, length, child);

	/* Until it is written, the new node may hold anything that the old one did. */
	at = node_position(node);
	link.oldest = page_child(&node->parent->page, at)->oldest;
	bound = page_key(&upper->page, 0);
	return insert_at(tree, node->parent, at + 1, &bound, &link, sizeof(link), upper);
}

/* Returns 1 if the key is there, and 0 if it belongs at the cursor. */
static int find(struct tree *tree, const struct key *key, struct cursor *cursor)
{
	int rc = descend(tree, NULL, tree->root, key, &cursor->leaf);
	struct key found;

	if (rc)
		return rc;
	cursor->item = page_search(&cursor->leaf->page, key);
	if (cursor->item == page_count(&cursor->leaf->page))
		return 0;
	found = page_key(&cursor->leaf->page, cursor->item);
	return key_compare(&found, key) == 0;
}

int tree_insert(struct tree *tree, const struct key *key, const void *value, size_t length,
                uint64_t tid)
{
	struct cursor cursor;
	int rc = find(tree, key, &cursor);

	if (rc)
		return rc < 0 ? rc : -EEXIST;
	for (struct node *node = cursor.leaf; node; node = node->parent)
		node->latest = max64(node->latest, tid);
	node_dirty(tree->cache, cursor.leaf);
	return insert_at(tree, cursor.leaf, cursor.item, key, value, length, NULL);
}

int tree_find(struct tree *tree, const struct key *key, struct cursor *cursor)
{
	int rc = find(tree, key, cursor);

	if (rc <= 0)
		return rc ? rc : -ENOENT;
	return 0;
}

int tree_overwrite(struct tree *tree, const struct key *key, const void *value, size_t length)
{
	struct disk_item *item;
	struct cursor cursor;
	int rc = tree_find(tree, key, &cursor);

	if (rc)
		return rc;
	item = page_item(&cursor.leaf->page, cursor.item);
	if (get16(item->length) != length)
		return -ENOENT;
	node_dirty(tree->cache, cursor.leaf);
	memcpy(item->value, value, length);
	return 0;
}

int tree_replace(struct tree *tree, const struct key *key, const void *value, size_t length)
{
	struct cursor cursor;
	int rc = find(tree, key, &cursor);

	if (rc <= 0)
		return rc ? rc : -ENOENT;
	node_dirty(tree->cache, cursor.leaf);
	page_remove(&cursor.leaf->page, cursor.item);
	return insert_at(tree, cursor.leaf, cursor.item, key, value, length, NULL);
}

static void remove_if_empty(struct tree *tree, struct node *node)
{
	while (!page_count(&node->page) && node->parent) {
		struct node *parent = node->parent;
		unsigned i = node_position(node), after = page_count(&parent->page) - i - 1;

		memmove(&parent->children[i], &parent->children[i + 1],
		        after * sizeof(struct node *));
		parent->children[i + after] = NULL;
		parent->child_count--;
		page_remove(&parent->page, i);
		node_drop(tree->cache, node);
		node = parent;
	}
	if (!page_count(&node->page))
		node->page.level = 0;
}

static bool can_merge(const struct node *left, const struct node *right)
{
	return left && right &&
	       page_used(&left->page) + page_used(&right->page) <= NODE_SIZE * 3 / 4;
}

/* Moves a leaf's items to its left neighbour, which takes over its keys when it goes. */
static void merge(struct tree *tree, struct node *left, struct node *right)
{
	node_dirty(tree->cache, left);
	node_dirty(tree->cache, right);
	left->latest = max64(left->latest, right->latest);
	page_absorb(&left->page, &right->page);
	remove_if_empty(tree, right);
}

/* Only with a neighbour that is in memory, since a change never does I/O. */
static void shrink(struct tree *tree, struct node *leaf)
{
	struct node *parent = leaf->parent;
	unsigned i;

	if (!parent || !page_count(&leaf->page) || page_used(&leaf->page) > NODE_SIZE / 3) {
		remove_if_empty(tree, leaf);
		return;
	}
	i = node_position(leaf);
	if (i > 0 && can_merge(parent->children[i - 1], leaf))
		merge(tree, parent->children[i - 1], leaf);
	else if (i + 1 < page_count(&parent->page) && can_merge(leaf, parent->children[i + 1]))
		merge(tree, leaf, parent->children[i + 1]);
}

int tree_remove(struct tree *tree, const struct key *key, void *value)
{
	const struct disk_item *item;
	struct cursor cursor;
	int rc = tree_find(tree, key, &cursor);

	if (rc)
		return rc;
	item = page_item(&cursor.leaf->page, cursor.item);
	rc = get16(item->length);
	memcpy(value, item->value, (size_t)rc);
	node_dirty(tree->cache, cursor.leaf);
	page_remove(&cursor.leaf->page, cursor.item);
	shrink(tree, cursor.leaf);
	return rc;
}

/* A node is written after its children, so an old node always has an old leaf under it. */
static int evacuate(struct tree *tree, struct pins *pins, struct node *node, uint64_t floor,
                    struct key *resume)
{
	unsigned first;

	node_dirty(tree->cache, node);
	if (!node->page.level)
		return 0;
	first = page_route(&node->page, resume);
	for (unsigned i = first; i < page_count(&node->page); i++) {
		int rc;

		if (i > first)
			*resume = page_key(&node->page, i);
		if (get64(page_child(&node->page, i)->oldest) >= floor)
			continue;
		rc = node->children[i] ? evacuate(tree, pins, node->children[i], floor, resume)
		                       : cache_load_or_write_off(tree->cache, pins, node, i);
		if (rc)
			return rc;
	}
	return 0;
}

int tree_evacuate(struct tree *tree, struct pins *pins, uint64_t floor, struct key *resume)
{
	return get64(tree->stored.oldest) < floor ? evacuate(tree, pins, tree->root, floor, resume)
	                                          : 0;
}

/* The ancestors of such a node were written after it, or are dirty. */
static int recall(struct tree *tree, struct pins *pins, struct node *node, uint64_t serial,
                  struct key *resume)
{
	unsigned first;

	node_dirty(tree->cache, node);
	if (!node->page.level)
		return 0;
	first = page_route(&node->page, resume);
	for (unsigned i = first; i < page_count(&node->page); i++) {
		struct node *child = node->children[i];
		int rc;

		if (i > first)
			*resume = page_key(&node->page, i);
		if (!(child && child->dirty) &&
		    get64(page_child(&node->page, i)->pointer.serial) < serial)
			continue;
		rc = child ? recall(tree, pins, child, serial, resume)
		           : cache_load_child(tree->cache, pins, node, i);
		if (rc)
			return rc;
	}
	return 0;
}

int tree_recall(struct tree *tree, struct pins *pins, uint64_t serial, struct key *resume)
{
	return recall(tree, pins, tree->root, serial, resume);
}

bool tree_bound(const struct tree *tree, const struct key *key, struct key *bound, bool *last)
{
	const struct node *node = tree->root;

	*last = true;
	while (node && node->page.level) {
		unsigned i = page_route(&node->page, key);

		if (i + 1 < page_count(&node->page)) {
			*bound = page_key(&node->page, i + 1);
			*last = false;
		}
		node = node->children[i];
	}
	return node != NULL;
}

/* What a parent says of a child holds only once that has been written. */
static bool may_have(const struct node *parent, unsigned i, struct tid_range range)
{
	const struct disk_child *link = page_child(&parent->page, i);
	const struct node *child = parent->children[i];

	if (child && (child->dirty || child->job))
		return child->latest >= range.earliest;
	return get64(link->latest) >= range.earliest && get64(link->earliest) <= range.latest;
}

static int seek_changed(struct tree *tree, struct pins *pins, struct node *node, struct key *from,
                        struct tid_range range, struct cursor *cursor)
{
	unsigned first;

	if (!node->page.level) {
		*cursor = (struct cursor){node, page_search(&node->page, from)};
		return cursor->item < page_count(&node->page) ? 0 : -ENOENT;
	}
	first = page_route(&node->page, from);
	for (unsigned i = first; i < page_count(&node->page); i++) {
		int rc;

		if (i > first)
			*from = page_key(&node->page, i);
		if (!may_have(node, i, range))
			continue;
		rc = node->children[i]
		             ? seek_changed(tree, pins, node->children[i], from, range, cursor)
		             : cache_load_child(tree->cache, pins, node, i);
		if (rc != -ENOENT)
			return rc;
	}
	return -ENOENT;
}

int tree_seek_changed(struct tree *tree, struct pins *pins, struct key *from,
                      struct tid_range range, struct cursor *cursor)
{
	return seek_changed(tree, pins, tree->root, from, range, cursor);
}
