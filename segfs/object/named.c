#include "segfs/object/named.h"

#include "segfs/object/inode.h"
#include "segfs/segment/checksum.h"

#define TYPE_SHIFT 12

int name_check(struct name name)
{
	if (name.length > SEGFS_NAME_MAX)
		return -ENAMETOOLONG;
	if (!name.length || memchr(name.bytes, '/', name.length) ||
	    (name.length <= 2 && !memcmp(name.bytes, "..", name.length)))
		return -EINVAL;
	return 0;
}

int named_name(const struct entry *entry, struct name *name)
{
	bool is_entry = entry->record.type == RECORD_ENTRY;

	if (entry->data_length < 2 || (!is_entry && entry->record.type != RECORD_XATTR &&
	                               entry->record.type != RECORD_SNAPSHOT))
		return -EIO;
	name->bytes = (const char *)entry->data + 1;
	name->length = is_entry ? entry->data_length - 1 : entry->data[0];
	if (!name->length || name->length >= entry->data_length ||
	    memchr(name->bytes, '\0', name->length))
		return -EIO;
	return is_entry && (name_check(*name) || !mode_is_valid(named_file_type(entry))) ? -EIO : 0;
}

uint32_t named_file_type(const struct entry *entry)
{
	return (uint32_t)entry->data[0] << TYPE_SHIFT;
}

/* No bucket starts at 0, which leaves the lowest readdir cookies to "." and "..". */
uint64_t named_bucket(const struct engine *engine, enum record_type type, struct name name)
{
	uint64_t hash = checksum(name.bytes, name.length, engine->vol.identity.hash_seed) >> 2;

	return max64(round_down(hash, NAMED_BUCKET_KEYS), NAMED_BUCKET_KEYS) +
	       (type == RECORD_XATTR ? KEY_XATTR_FIRST : 0);
}

bool named_is_in_its_bucket(const struct engine *engine, const struct entry *entry)
{
	struct name name;

	return !named_name(entry, &name) &&
	       entry->record.key - named_bucket(engine, entry->record.type, name) <
	               NAMED_BUCKET_KEYS;
}

struct named named_first(const struct engine *engine, uint64_t object, enum record_type type,
                         struct name name)
{
	return (struct named){.record = {.object = object,
	                                 .key = named_bucket(engine, type, name),
	                                 .type = (uint8_t)type}};
}

int named_find(struct op *op, uint64_t object, enum record_type type, struct name name,
               struct named *named)
{
	uint64_t key = named_bucket(op->engine, type, name), last = key + NAMED_BUCKET_KEYS - 1;
	uint64_t vacant = key;
	bool damaged = false;
	int rc;

	for (; !(rc = op_next(op, object, &key, last, &named->entry)); key++) {
		struct name other;

		if (named->entry.record.type != type || named_name(&named->entry, &other)) {
			damaged = true;
		} else if (other.length == name.length &&
		           !memcmp(other.bytes, name.bytes, name.length)) {
			named->found = true;
			named->record = named->entry.record;
			return 0;
		}
		vacant += vacant == key;
	}
	if (rc != -ENOENT || damaged)
		return rc == -ENOENT ? -EIO : rc;
	named->found = false;
	named->record = (struct record){
		.object = object, .key = vacant <= last ? vacant : 0, .type = (uint8_t)type};
	return 0;
}

static int put(struct op *op, const struct named *named, uint64_t span, uint8_t flags,
               const void *data, size_t len)
{
	const struct record *place = &named->record;
	const struct record record = {.object = place->object,
	                              .key = place->key,
	                              .span = span,
	                              .type = place->type,
	                              .flags = flags};

	/* The hash is seeded in secret, so a bucket fills only by chance. */
	if (!place->key)
		return -EOVERFLOW;
	return change_put(op, named->found ? place : NULL, record, data, len);
}

int named_put_entry(struct op *op, const struct named *named, struct name name,
                    const struct segfs_stat *child)
{
	uint8_t data[1 + SEGFS_NAME_MAX];

	data[0] = (uint8_t)((child->mode & S_IFMT) >> TYPE_SHIFT);
	memcpy(data + 1, name.bytes, name.length);
	return put(op, named, child->ino, child->no_history ? RECORD_TRANSIENT : 0, data,
	           1 + name.length);
}

int named_put_snapshot(struct op *op, const struct named *named, struct name name, uint64_t tid,
                       uint64_t created)
{
	const le64 value = put64(created);
	uint8_t data[1 + SEGFS_NAME_MAX + sizeof(value)];

	data[0] = (uint8_t)name.length;
	memcpy(data + 1, name.bytes, name.length);
	memcpy(data + 1 + name.length, &value, sizeof(value));
	return put(op, named, tid, 0, data,
	           1 + name.length + (op->engine->replica.slave ? sizeof(value) : 0));
}

uint64_t named_snapshot_created(const struct entry *entry)
{
	size_t skipped = 1 + (size_t)entry->data[0];
	le64 value;

	if (entry->data_length != skipped + sizeof(value))
		return entry->record.create;
	memcpy(&value, entry->data + skipped, sizeof(value));
	return get64(value);
}

int named_put_xattr(struct op *op, const struct named *named, struct name name, const void *value,
                    size_t len)
{
	uint8_t *data = malloc(1 + name.length + len);
	int rc;

	if (!data)
		return -ENOMEM;
	data[0] = (uint8_t)name.length;
	memcpy(data + 1, name.bytes, name.length);
	if (len)
		memcpy(data + 1 + name.length, value, len);
	rc = put(op, named, 0, 0, data, 1 + name.length + len);
	free(data);
	return rc;
}

int named_value(struct op *op, const struct named *named, const uint8_t **value, size_t *len)
{
	size_t skipped = 1 + (size_t)named->entry.data[0];
	int rc = op_fetch(op, &named->entry, value, len);

	if (rc)
		return rc;
	if (*len < skipped || *len - skipped > SEGFS_XATTR_VALUE_MAX)
		return -EIO;
	*value += skipped;
	*len -= skipped;
	return 0;
}
