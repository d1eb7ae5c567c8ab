#include "segfs/object/path.h"

int path_next_name(struct op *op, struct key *cursor, struct entry *entry)
{
	int rc;

	do
		rc = index_next_name(&op->engine->index, &op->pins, cursor, entry);
	while (!rc && !record_visible(&entry->record, op->at));
	return rc;
}

int path_of(struct op *op, uint64_t ino, char *path, size_t room)
{
	size_t start = room;

	if (room < sizeof("/"))
		return -ENAMETOOLONG;
	path[--start] = '\0';
	while (ino != SEGFS_ROOT) {
		struct key cursor = names_of(ino, op->at);
		struct entry entry;
		struct name name;
		int rc;

		PERSIST(rc, path_next_name(op, &cursor, &entry));
		if (!rc)
			rc = named_name(&entry, &name);
		if (rc || name.length >= start)
			return rc ? rc : -ENAMETOOLONG;
		start -= name.length;
		memcpy(path + start, name.bytes, name.length);
		path[--start] = '/';
		ino = entry.record.object;
	}
	if (!path[start])
		path[--start] = '/';
	memmove(path, path + start, room - start);
	return 0;
}
