#include "segfs/index/scan.h"

void scan_keys(struct scan *scan, struct tree *tree, struct key first, struct key last)
{
	scan->tree = tree;
	scan->key = scan->next = first;
	scan->last = last;
	scan->done = false;
}

void scan_objects(struct scan *scan, struct tree *tree, uint64_t first, uint64_t last)
{
	scan_keys(scan, tree, (struct key){first, 0, 0},
	          (struct key){last, UINT64_MAX, UINT64_MAX});
}

static void take(struct scan *scan, const struct cursor *cursor)
{
	const struct disk_item *item = page_item(&cursor->leaf->page, cursor->item);

	scan->key = scan->next = page_key(&cursor->leaf->page, cursor->item);
	scan->length = get16(item->length);
	memcpy(scan->value, item->value, scan->length);
	scan->done = !key_advance(&scan->next);
}

/* The node that failed may be the one after a leaf that is intact and used up. */
static int step_over(struct scan *scan)
{
	struct key bound;
	bool at_leaf = tree_bound(scan->tree, &scan->next, &bound, &scan->done);

	scan->key = scan->next;
	scan->done = scan->done || key_compare(&bound, &scan->last) > 0 ||
	             key_compare(&bound, &scan->key) <= 0;
	scan->next = scan->done ? scan->last : bound;
	return at_leaf && !scan->done ? RETRY : -EIO;
}

int scan_item(struct scan *scan)
{
	struct pins pins = {0};
	struct cursor cursor;
	int rc = scan->done ? -ENOENT : RETRY;

	while (rc == RETRY) {
		rc = tree_seek(scan->tree, &pins, &scan->next, &scan->last, &cursor);
		if (rc == -EIO)
			rc = step_over(scan);
	}
	if (!rc)
		take(scan, &cursor);
	cache_trim(scan->tree->cache, &pins);
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return 1;
}

int scan_entry(struct scan *scan, struct entry *entry)
{
	int rc = scan_item(scan);

	return rc > 0 && entry_decode(&scan->key, scan->value, scan->length, entry) ? -EIO : rc;
}

int scan_next_object(struct index *index, uint64_t *object)
{
	uint64_t nearest = UINT64_MAX;
	struct scan scan;

	for (int t = TREE_LIVE; t <= TREE_HISTORY && *object < nearest; t++) {
		int rc;

		scan_objects(&scan, &index->trees[t], *object + 1, nearest);
		rc = scan_item(&scan);
		if (rc < 0)
			return rc;
		if (rc)
			nearest = scan.key.major;
	}
	*object = nearest;
	return nearest != UINT64_MAX;
}
