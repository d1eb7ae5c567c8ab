/* The changes that pruning and repacking make to the index. */
#include "segfs/index/index.h"

static int find(struct index *index, struct pins *pins, const struct record *record,
                struct entry *entry)
{
	int rc = index_find(index, pins, record->object, record->key, record->create, entry);

	if (!rc && (entry->record.serial != record->serial || entry->record.index != record->index))
		return -ENOENT;
	return rc ? rc : vec_reserve(&index->stamps, 1);
}

static struct tree *tree_with(struct index *index, const struct record *record)
{
	return &index->trees[record->deleted ? TREE_HISTORY : TREE_LIVE];
}

static int rewrite(struct index *index, const struct record *record, const struct entry *old)
{
	const struct key key = entry_key(record);
	uint8_t value[VALUE_MAX];

	return tree_overwrite(tree_with(index, record), &key, value,
	                      entry_encode(record, old->data, old->data_length, value));
}

static void queue_stamp(struct index *index, const struct record *record)
{
	bool forward = record->type == RECORD_FORWARD;

	index->stamps.at[index->stamps.count++] =
		(struct stamp){.serial = record->serial,
	                       .value = forward ? record->span : record->deleted,
	                       .index = record->index,
	                       .forward = forward};
}

int index_relocate(struct index *index, struct pins *pins, const struct record *old,
                   const struct record *copy)
{
	struct record moved = *copy;
	struct entry entry;
	int rc = find(index, pins, old, &entry);

	if (rc)
		return rc;
	moved.deleted = entry.record.deleted;
	if (moved.key == KEY_MASTER) {
		moved.type = entry.record.type;
		moved.span = entry.record.span;
	}
	rc = rewrite(index, &moved, &entry);
	if (rc)
		return rc;
	volume_account(index->vol, &entry.record, -1);
	volume_account(index->vol, &moved, 1);
	if (moved.deleted != copy->deleted || moved.type != copy->type || moved.span != copy->span)
		queue_stamp(index, &moved);
	return 0;
}

int index_refill(struct index *index, struct pins *pins, const struct record *record,
                 const uint8_t *data)
{
	const struct key key = entry_key(record);
	uint8_t value[VALUE_MAX];
	struct entry entry;
	int rc = find(index, pins, record, &entry);

	if (rc)
		return rc;
	rc = tree_replace(tree_with(index, &entry.record), &key, value,
	                  entry_encode(&entry.record, data,
	                               min64(entry.record.data_length, INLINE_MAX), value));
	index->broken |= rc != 0;
	return rc ? volume_fail(index->vol, rc, "cannot update the index") : 0;
}

int index_forget(struct index *index, struct pins *pins, const struct record *record)
{
	const struct key key = entry_key(record), name = name_key(record);
	bool named = record->type == RECORD_ENTRY;
	uint8_t value[VALUE_MAX];
	struct entry entry;
	int rc = named ? tree_reach(&index->trees[TREE_NAMES], pins, &name) : 0;

	if (!rc)
		rc = find(index, pins, record, &entry);
	if (!rc)
		rc = tree_remove(tree_with(index, &entry.record), &key, value);
	if (rc < 0)
		return rc;
	volume_account(index->vol, &entry.record, -1);
	rc = named ? tree_remove(&index->trees[TREE_NAMES], &name, value) : 0;
	return rc < 0 && rc != -ENOENT ? rc : 0;
}
