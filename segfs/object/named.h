/*
 * Records that are found by name: directory entries, attributes and snapshots. The
 * key is the name's hash, with a low byte that tells colliding names apart.
 *
 * An entry's span is its inode, and its data is a byte for the file's type, then
 * the name. An attribute's data is a byte for the name's length, the name and the value.
 * A snapshot is like an attribute, and its span is the TID that it names. On a slave its
 * value is the TID at which the master named it, or 0 if the slave did.
 */
#ifndef SEGFS_OBJECT_NAMED_H
#define SEGFS_OBJECT_NAMED_H

#include "segfs/object/change.h"

struct name {
	const char *bytes; /* not terminated */
	size_t length;
};

/* Where a name is, or where it would go. */
struct named {
	bool found;
	struct record record; /* only the object, key and type, unless found */
	struct entry entry;
};

/* 0, or why this cannot name a directory entry. */
int name_check(struct name name);

/* The name in a record of either type; -EIO if it is damaged. */
int named_name(const struct entry *entry, struct name *name);
/* The S_IFMT bits of the inode that a directory entry with an intact name leads to. */
uint32_t named_file_type(const struct entry *entry);

#define NAMED_BUCKET_KEYS UINT64_C(256)

/* The first of the keys that the name may have. */
uint64_t named_bucket(const struct engine *engine, enum record_type type, struct name name);

/* Whether the record's name is intact, and its key is one of those. */
bool named_is_in_its_bucket(const struct engine *engine, const struct entry *entry);

/* Where a name goes in an object that has none. */
struct named named_first(const struct engine *engine, uint64_t object, enum record_type type,
                         struct name name);

/* Succeeds whether or not the name is there. */
int named_find(struct op *op, uint64_t object, enum record_type type, struct name name,
               struct named *named);

/* These replace the record that was found, if any. */
int named_put_entry(struct op *op, const struct named *named, struct name name,
                    const struct segfs_stat *child);
int named_put_snapshot(struct op *op, const struct named *named, struct name name, uint64_t tid,
                       uint64_t created);
int named_put_xattr(struct op *op, const struct named *named, struct name name, const void *value,
                    size_t len);

/* When the master named a snapshot whose name is intact; 0 if a slave did. */
uint64_t named_snapshot_created(const struct entry *entry);

/* The value of an attribute that was found, as op_fetch() gives it. */
int named_value(struct op *op, const struct named *named, const uint8_t **value, size_t *len);

#endif
