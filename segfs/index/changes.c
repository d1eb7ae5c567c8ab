#include "segfs/index/changes.h"

/* 1 if the rest of the leaf has such a record. */
static int search_leaf(struct cursor *cursor, struct changes *changes, uint64_t from, uint64_t to,
                       struct entry *entry)
{
	const struct page *leaf = &cursor->leaf->page;

	for (; cursor->item < page_count(leaf); cursor->item++) {
		int rc = entry_at(cursor, entry);

		changes->next = page_key(leaf, cursor->item);
		if (rc || !key_advance(&changes->next))
			return -EIO;
		if (!record_is_master(&entry->record) &&
		    record_visible(&entry->record, from) != record_visible(&entry->record, to))
			return 1;
	}
	return 0;
}

int changes_next(struct index *index, struct pins *pins, struct changes *changes, uint64_t from,
                 uint64_t to, struct entry *entry)
{
	/* Without its index a volume has only part of the records in these trees. */
	if (index->broken || index->fault)
		return index->broken ? -EIO : -EOPNOTSUPP;
	while (changes->tree <= TREE_HISTORY) {
		struct cursor cursor;
		int rc;

		cache_trim(&index->cache, pins);
		PERSIST(rc, tree_seek_changed(&index->trees[changes->tree], pins, &changes->next,
		                              (struct tid_range){from + 1, to}, &cursor));
		if (rc == -ENOENT) {
			*changes = (struct changes){.tree = changes->tree + 1};
			continue;
		}
		if (!rc)
			rc = search_leaf(&cursor, changes, from, to, entry);
		if (rc)
			return rc < 0 ? rc : 0;
	}
	return -ENOENT;
}

int changes_next_in(struct index *index, struct pins *pins, int tree, struct key *next,
                    struct tid_range range, struct entry *entry)
{
	struct cursor cursor;
	int rc;

	if (index->broken)
		return -EIO;
	cache_trim(&index->cache, pins);
	PERSIST(rc, tree_seek_changed(&index->trees[tree], pins, next, range, &cursor));
	if (rc)
		return rc;
	*next = page_key(&cursor.leaf->page, cursor.item);
	return key_advance(next) ? entry_at(&cursor, entry) : -EIO;
}
