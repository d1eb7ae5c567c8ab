/* What a transport keeps in the volume: a local record each. */
#include "segfs/fs/fs.h"
#include "segfs/mirror.h"
#include "segfs/object/settings.h"

_Static_assert(SEGFS_NOTE_MAX <= INLINE_MAX, "a note is read from the index");

static int put(struct op *op, uint64_t key, const void *note, size_t length)
{
	const struct record record = {.object = OBJECT_LOCAL, .key = key, .type = RECORD_LOCAL};
	struct entry old;
	int rc = change_begin(op);

	if (rc)
		return rc;
	rc = op_get(op, OBJECT_LOCAL, key, &old);
	if (rc ? rc != -ENOENT
	       : old.data_length == length && (!length || !memcmp(old.data, note, length)))
		return rc;
	rc = change_overwrite(op, rc ? NULL : &old.record, record, note, length);
	return rc ? rc : change_commit(op, PURPOSE_DELETE);
}

int segfs_note_put(struct segfs *fs, unsigned key, const void *note, size_t length)
{
	struct op op;
	int rc;

	if (key > UINT8_MAX || length > SEGFS_NOTE_MAX)
		return -EINVAL;
	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, put(&op, LOCAL_NOTES + (uint64_t)key, note, length));
	return op_leave(&op, rc);
}

ssize_t segfs_note_get(struct segfs *fs, unsigned key, uint8_t note[SEGFS_NOTE_MAX])
{
	struct entry entry;
	struct op op;
	int rc;

	if (key > UINT8_MAX)
		return -EINVAL;
	op_enter(&op, &fs->engine, SEGFS_NOW);
	PERSIST(rc, op_get(&op, OBJECT_LOCAL, LOCAL_NOTES + (uint64_t)key, &entry));
	if (!rc && entry.data_length != entry.record.data_length)
		rc = -EIO;
	if (!rc)
		memcpy(note, entry.data, entry.data_length);
	return op_leave(&op, rc ? rc : (int)entry.data_length);
}
