/* Finds records in the trees, as of a TID. */
#include "segfs/index/index.h"

static int admit(struct index *index, uint64_t object)
{
	if (index->broken)
		return -EIO;
	return index->fault ? index->fault(index->fault_context, object) : 0;
}

/* The first entry with a key in [from, to]; at `from` itself, the newest created by `at`. */
static int seek(struct tree *tree, struct pins *pins, uint64_t at, uint64_t object, uint64_t from,
                uint64_t to, struct cursor *cursor, struct entry *entry)
{
	const struct key first = {object, from, ~at}, last = {object, to, UINT64_MAX};
	int rc = tree_seek(tree, pins, &first, &last, cursor);

	return rc ? rc : entry_at(cursor, entry);
}

int index_get(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t key,
              struct entry *entry)
{
	struct cursor cursor;
	int rc = admit(index, object);

	if (!rc)
		rc = seek(&index->trees[TREE_LIVE], pins, at, object, key, key, &cursor, entry);
	if (rc != -ENOENT || at == SEGFS_NOW)
		return rc;
	rc = seek(&index->trees[TREE_HISTORY], pins, at, object, key, key, &cursor, entry);
	return rc || record_visible(&entry->record, at) ? rc : -ENOENT;
}

int index_last(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t key,
               struct entry *entry)
{
	struct cursor cursor;
	int rc = admit(index, object);

	if (!rc)
		rc = seek(&index->trees[TREE_LIVE], pins, at, object, key, key, &cursor, entry);
	if (rc == -ENOENT)
		rc = seek(&index->trees[TREE_HISTORY], pins, at, object, key, key, &cursor, entry);
	return rc;
}

int index_next_dead(struct index *index, struct pins *pins, uint64_t object, uint64_t from,
                    uint64_t to, struct entry *entry)
{
	struct cursor cursor;
	int rc = admit(index, object);

	return rc ? rc
	          : seek(&index->trees[TREE_HISTORY], pins, SEGFS_NOW, object, from, to, &cursor,
	                 entry);
}

int index_find(struct index *index, struct pins *pins, uint64_t object, uint64_t key,
               uint64_t create, struct entry *entry)
{
	const struct key wanted = {object, key, ~create};
	struct cursor cursor;
	int rc = admit(index, object);

	if (!rc)
		rc = tree_seek(&index->trees[TREE_LIVE], pins, &wanted, &wanted, &cursor);
	if (rc == -ENOENT)
		rc = tree_seek(&index->trees[TREE_HISTORY], pins, &wanted, &wanted, &cursor);
	return rc ? rc : entry_at(&cursor, entry);
}

int index_next_name(struct index *index, struct pins *pins, struct key *cursor, struct entry *entry)
{
	const struct key last = {cursor->major, UINT64_MAX - 1, UINT64_MAX};
	const struct disk_item *item;
	struct disk_name name;
	struct cursor found;
	struct key key;
	int rc = index->broken ? -EIO
	                       : tree_seek(&index->trees[TREE_NAMES], pins, cursor, &last, &found);

	if (rc)
		return rc;
	item = page_item(&found.leaf->page, found.item);
	key = page_key(&found.leaf->page, found.item);
	if (get16(item->length) != sizeof(name))
		return -EIO;
	memcpy(&name, item->value, sizeof(name));
	rc = index_find(index, pins, get64(name.directory), get64(name.key), ~key.minor, entry);
	if (rc)
		return rc == -ENOENT ? -EIO : rc;
	key.minor += !++key.version;
	*cursor = key;
	return 0;
}

int index_step(struct index *index, struct pins *pins, uint64_t at, uint64_t object, uint64_t from,
               uint64_t to, struct entry *entry)
{
	struct cursor cursor;
	struct entry dead;
	uint64_t key;
	int live = admit(index, object), rc;

	if (!live)
		live = seek(&index->trees[TREE_LIVE], pins, at, object, from, to, &cursor, entry);
	if (at == SEGFS_NOW || (live && live != -ENOENT))
		return live ? live : 1;
	key = live ? to : entry->record.key;
	rc = seek(&index->trees[TREE_HISTORY], pins, at, object, from, key, &cursor, &dead);
	if (rc && (rc != -ENOENT || live))
		return rc;
	if (!rc)
		key = dead.record.key;
	rc = index_get(index, pins, at, object, key, entry);
	entry->record.key = key;
	if (rc)
		return rc == -ENOENT ? 0 : rc;
	return 1;
}

static int collect(struct tree *tree, struct pins *pins, uint64_t at, uint64_t object,
                   uint64_t from, uint64_t to, size_t max, record_list *out)
{
	const struct key last = {object, to, UINT64_MAX};
	struct cursor cursor;
	struct entry entry;
	int rc = seek(tree, pins, at, object, from, to, &cursor, &entry);

	while (!rc && out->count < max) {
		const struct record record = entry.record;

		if (record_visible(&record, at) && vec_push(out, record))
			return -ENOMEM;
		/* In history, jump over versions that are too new, and those that are buried. */
		if (record.deleted && record.create > at) {
			rc = seek(tree, pins, at, object, record.key, to, &cursor, &entry);
		} else if (record.deleted && (record.flags & RECORD_BURIES)) {
			if (record.key == to)
				break;
			rc = seek(tree, pins, at, object, record.key + 1, to, &cursor, &entry);
		} else {
			rc = tree_next(tree, pins, &last, &cursor);
			if (!rc)
				rc = entry_at(&cursor, &entry);
		}
	}
	return rc == -ENOENT ? 0 : rc;
}

int index_collect(struct index *index, struct pins *pins, uint64_t at, uint64_t object,
                  uint64_t from, uint64_t to, size_t max, record_list *out)
{
	int rc = admit(index, object);

	if (!rc)
		rc = collect(&index->trees[TREE_LIVE], pins, at, object, from, to, max, out);
	if (!rc && at != SEGFS_NOW)
		rc = collect(&index->trees[TREE_HISTORY], pins, at, object, from, to, max, out);
	return rc;
}
