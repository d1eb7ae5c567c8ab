#include "segfs/index/entry.h"

#include "segfs/segment/checksum.h"

size_t entry_encode(const struct record *record, const uint8_t *data, size_t data_length,
                    uint8_t value[VALUE_MAX])
{
	const struct disk_entry disk = {
		.deleted = put64(record->deleted),
		.span = put64(record->span),
		.serial = put64(record->serial),
		.index = put32(record->index),
		.data_offset = put32(record->data_offset),
		.data_length = put32(record->data_length),
		.data_sum = put32(record->data_sum),
		.type = record->type,
		.flags = record->flags,
		.codec = record->codec,
		.checksum_id = CHECKSUM_XXH3,
	};

	memcpy(value, &disk, sizeof(disk));
	if (data_length)
		memmove(value + sizeof(disk), data, data_length);
	return sizeof(disk) + data_length;
}

int entry_decode(const struct key *key, const uint8_t *value, size_t length, struct entry *entry)
{
	const struct disk_entry *disk = (const struct disk_entry *)value;

	if (length < sizeof(*disk) || length > sizeof(*disk) + INLINE_MAX)
		return -EIO;
	entry->record = (struct record){
		.object = key->major,
		.key = key->minor,
		.create = ~key->version,
		.deleted = get64(disk->deleted),
		.span = get64(disk->span),
		.serial = get64(disk->serial),
		.index = get32(disk->index),
		.data_offset = get32(disk->data_offset),
		.data_length = get32(disk->data_length),
		.data_sum = get32(disk->data_sum),
		.type = disk->type,
		.flags = disk->flags,
		.codec = disk->codec,
	};
	entry->data = disk->data;
	entry->data_length = length - sizeof(*disk);
	return entry->record.create && entry->record.create < TID_LIMIT ? 0 : -EIO;
}

int entry_at(const struct cursor *cursor, struct entry *entry)
{
	const struct disk_item *item = page_item(&cursor->leaf->page, cursor->item);
	struct key key = page_key(&cursor->leaf->page, cursor->item);

	entry->leaf = &cursor->leaf->page;
	return entry_decode(&key, item->value, get16(item->length), entry);
}

struct tid_range entry_tids(const struct page *leaf, unsigned i)
{
	const struct disk_item *item = page_item(leaf, i);
	const struct disk_entry *disk = (const struct disk_entry *)item->value;
	uint64_t create = ~get64(item->version);

	if (get16(item->length) < sizeof(*disk) || disk->type == RECORD_MASTER ||
	    disk->type == RECORD_FORWARD)
		return (struct tid_range){UINT64_MAX, 0};
	return (struct tid_range){create, max64(create, get64(disk->deleted))};
}

/* The hash only keeps apart two names that one transaction gave to an inode. */
struct key name_key(const struct record *entry)
{
	const struct disk_name name = {put64(entry->object), put64(entry->key)};

	return (struct key){entry->span, ~entry->create, checksum(&name, sizeof(name), 0)};
}
