/* Reading directories. */
#include "segfs/fs/place.h"

static int lookup(struct op *op, uint64_t ino, const char *name, unsigned flags,
                  struct segfs_stat *st)
{
	struct place place;
	struct inode dir;
	int rc = place_find(op, ino, name, &dir, &place);

	if (!rc)
		rc = place_load_child(op, &place);
	return rc ? rc : call_give(op, &place.child, flags, st);
}

int segfs_lookup(struct segfs *fs, uint64_t at, uint64_t dir, const char *name, unsigned flags,
                 struct segfs_stat *st)
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = lookup(&op, dir, name, flags, st);
	return op_leave(&op, rc);
}

struct listing {
	uint64_t dir, next;
	struct segfs_dirent *out;
	size_t count, max;
};

static int list(struct op *op, struct listing *listing)
{
	struct entry entry;
	struct inode dir;
	struct name name;
	int rc = inode_load_directory(op, listing->dir, &dir);

	while (!rc && listing->count < listing->max) {
		struct segfs_dirent *out = &listing->out[listing->count];

		rc = op_next(op, listing->dir, &listing->next, KEY_CONTENT_LAST - 1, &entry);
		if (rc)
			return rc == -ENOENT ? 0 : rc;
		if (entry.record.type != RECORD_ENTRY || named_name(&entry, &name))
			return -EIO;
		out->ino = entry.record.span;
		out->next = ++listing->next;
		out->type = named_file_type(&entry);
		memcpy(out->name, name.bytes, name.length);
		out->name[name.length] = '\0';
		listing->count++;
	}
	return rc;
}

ssize_t segfs_readdir(struct segfs *fs, uint64_t at, uint64_t dir, uint64_t cookie,
                      struct segfs_dirent *out, size_t max)
{
	struct listing listing = {.dir = dir, .next = max64(cookie, 2), .out = out, .max = max};
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = list(&op, &listing);
	rc = op_leave(&op, rc);
	return rc ? rc : (ssize_t)listing.count;
}
