/* The versions of inodes and names, and the records that differ between two TIDs. */
#include "segfs/fs/fs.h"
#include "segfs/index/changes.h"

/* A transaction that is not whole yet has not happened. */
static struct segfs_span span_of(const struct engine *engine, const struct record *record)
{
	bool ended = record->deleted && record->deleted <= engine_tid(engine);

	return (struct segfs_span){engine_first_seen(engine, &(gap_list){0}, record),
	                           ended ? record->deleted : SEGFS_NOW};
}

/* Whether it is part of the history up to `at`, and not purged or transient. */
static bool is_told(const struct engine *engine, const struct record *record, uint64_t at)
{
	struct segfs_span span = span_of(engine, record);

	return span.from <= at && span.from < span.until && !(record->flags & RECORD_TRANSIENT);
}

/* As index_last(), among those that are told. */
static int last_told(struct op *op, uint64_t at, uint64_t object, uint64_t key, struct entry *entry)
{
	uint64_t before = at;
	int rc;

	while (!(rc = index_last(&op->engine->index, &op->pins, before, object, key, entry)) &&
	       !is_told(op->engine, &entry->record, at))
		before = entry->record.create - 1;
	return rc;
}

static int describe(const struct engine *engine, const struct entry *entry, struct segfs_link *link)
{
	struct name name;

	if (entry->record.type != RECORD_ENTRY || named_name(entry, &name))
		return -EIO;
	link->span = span_of(engine, &entry->record);
	link->dir = entry->record.object;
	link->ino = entry->record.span;
	link->type = named_file_type(entry);
	memcpy(link->name, name.bytes, name.length);
	link->name[name.length] = '\0';
	return 0;
}

int segfs_last_version(struct segfs *fs, uint64_t at, uint64_t ino, enum segfs_version which,
                       struct segfs_span *span)
{
	struct engine *engine = &fs->engine;
	struct entry entry;
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	PERSIST(rc, last_told(&op, min64(at, engine_tid(engine)), ino,
	                      which == SEGFS_VERSION_SAVE ? KEY_SAVE : KEY_INODE, &entry));
	if (!rc)
		*span = span_of(engine, &entry.record);
	return op_leave(&op, rc);
}

/* The newest entry with this key and name that was made by `at`. Another name may have had the key.
 */
static int last_with_key(struct op *op, uint64_t at, uint64_t dir, uint64_t key, const char *name,
                         struct segfs_link *link)
{
	struct entry entry;
	int rc;

	while (!(rc = last_told(op, at, dir, key, &entry)) &&
	       !(rc = describe(op->engine, &entry, link)) && strcmp(link->name, name) != 0)
		at = entry.record.create - 1;
	return rc;
}

static int last_link(struct op *op, uint64_t at, uint64_t dir, const char *name,
                     struct segfs_link *newest)
{
	uint64_t key = named_bucket(op->engine, RECORD_ENTRY, name_of(name)),
		 last = key + NAMED_BUCKET_KEYS - 1;
	struct segfs_link link;
	struct entry entry;
	int rc;

	newest->span.from = 0;
	for (; key <= last; key++) {
		rc = index_step(&op->engine->index, &op->pins, at, dir, key, last, &entry);
		if (rc == -ENOENT)
			break;
		if (rc < 0)
			return rc;
		key = entry.record.key;
		rc = last_with_key(op, at, dir, key, name, &link);
		if (rc && rc != -ENOENT)
			return rc;
		if (!rc && link.span.from > newest->span.from)
			*newest = link;
	}
	return newest->span.from ? 0 : -ENOENT;
}

int segfs_last_link(struct segfs *fs, uint64_t at, uint64_t dir, const char *name,
                    struct segfs_link *link)
{
	struct op op;
	int rc = name_check(name_of(name));

	if (rc)
		return rc;
	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, last_link(&op, min64(at, engine_tid(&fs->engine)), dir, name, link));
	return op_leave(&op, rc);
}

int segfs_next_link(struct segfs *fs, uint64_t at, uint64_t ino, struct segfs_cursor *cursor,
                    struct segfs_link *link)
{
	struct engine *engine = &fs->engine;
	struct key next = {ino, cursor->place[0], cursor->place[1]};
	struct entry entry;
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	if (!next.minor)
		next = names_of(ino, min64(at, engine_tid(engine)));
	do
		rc = index_next_name(&engine->index, &op.pins, &next, &entry);
	while (rc == RETRY || (!rc && !is_told(engine, &entry.record, at)));
	*cursor = (struct segfs_cursor){{next.minor, next.version}};
	return op_leave(&op, rc ? rc : describe(engine, &entry, link));
}

int segfs_next_removed(struct segfs *fs, uint64_t dir, struct segfs_cursor *cursor,
                       struct segfs_link *link)
{
	struct engine *engine = &fs->engine;
	struct entry entry;
	struct op op;
	int rc;

	op_enter(&op, engine, SEGFS_NOW);
	do {
		rc = index_next_dead(&engine->index, &op.pins, dir, cursor->place[0],
		                     KEY_CONTENT_LAST, &entry);
		if (!rc)
			cursor->place[0] = entry.record.key + 1;
	} while (rc == RETRY || (!rc && !is_told(engine, &entry.record, SEGFS_NOW)));
	if (!rc)
		rc = entry.record.type == RECORD_ENTRY ? describe(engine, &entry, link) : -ENOTDIR;
	return op_leave(&op, rc);
}

/* 1 if the record is one that users see. */
static int classify(const struct engine *engine, const struct entry *entry,
                    struct segfs_change *change)
{
	const struct record *record = &entry->record;
	int rc;

	change->ino = record->object;
	change->offset = change->length = 0;
	switch (record->type) {
	case RECORD_ENTRY:
		change->kind = SEGFS_CHANGE_LINK;
		rc = describe(engine, entry, &change->link);
		return rc ? rc : 1;
	case RECORD_EXTENT:
	case RECORD_HOLE:
		change->kind = SEGFS_CHANGE_CONTENTS;
		change->offset = record->key;
		change->length = record->span;
		return 1;
	case RECORD_XATTR:
		change->kind = SEGFS_CHANGE_XATTR;
		return 1;
	default:
		change->kind = SEGFS_CHANGE_INODE;
		return record->type == RECORD_INODE;
	}
}

int segfs_next_change(struct segfs *fs, uint64_t from, uint64_t to, struct segfs_cursor *cursor,
                      struct segfs_change *change)
{
	const uint64_t *place = cursor->place;
	struct changes changes = {place[0], {place[1], place[2], place[3]}};
	struct engine *engine = &fs->engine;
	struct entry entry;
	struct op op;
	int rc = op_enter(&op, engine, from);

	if (rc != RETRY || !engine_has_tid(engine, to) || to == SEGFS_NOW || from > to)
		return op_leave(&op, -ERANGE);
	do {
		rc = changes_next(&engine->index, &op.pins, &changes, from, to, &entry);
		if (!rc &&
		    is_told(engine, &entry.record, record_visible(&entry.record, to) ? to : from))
			rc = classify(engine, &entry, change);
	} while (!rc);
	if (rc > 0)
		change->added = record_visible(&entry.record, to);
	*cursor = (struct segfs_cursor){
		{changes.tree, changes.next.major, changes.next.minor, changes.next.version}};
	return op_leave(&op, rc > 0 ? 0 : rc);
}
