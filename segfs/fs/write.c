/* Writing to a file. The data is compressed and checksummed before the lock is taken. */
#include "segfs/fs/fs.h"
#include "segfs/object/merge.h"

#define PARTS_MAX (MIB / WINDOW_SIZE + 1)

struct writing {
	uint64_t ino, from, to;
	unsigned flags;
	struct window window;
	struct payload parts[PARTS_MAX]; /* one for each window */
};

static uint64_t part_end(const struct writing *writing, uint64_t from)
{
	return min64(writing->to, window_of(from) + WINDOW_SIZE);
}

static int encode(struct writing *writing, const uint8_t *buf, enum segfs_codec codec)
{
	struct payload *part = writing->parts;
	int rc = 0;

	for (uint64_t from = writing->from, to; !rc && from < writing->to; from = to) {
		to = part_end(writing, from);
		rc = payload_encode(buf + (from - writing->from), to - from, codec, part++);
	}
	return rc;
}

static int write_parts(struct op *op, struct writing *writing)
{
	enum purpose purpose = writing->flags & SEGFS_WRITE_RESERVE ? PURPOSE_TIDY : PURPOSE_GROW;
	struct payload *part = writing->parts;
	struct inode inode;
	int rc = call_begin_file(op, writing->ino, &inode);

	if (rc || writing->from == writing->to)
		return rc;
	for (uint64_t from = writing->from, to; !rc && from < writing->to; from = to) {
		to = part_end(writing, from);
		rc = window_load(op, &inode, from, &writing->window);
		if (!rc)
			rc = merge_if_crowded(op, &inode, &writing->window, from, to);
		if (!rc)
			rc = window_overlay(op, &inode, &writing->window, from, to, part++);
	}
	inode.st.size = max64(inode.st.size, writing->to);
	if (!(writing->flags & SEGFS_WRITE_KEEP_TIMES))
		touch(op, &inode);
	return rc ? rc : call_commit(op, &inode, true, purpose);
}

ssize_t segfs_write(struct segfs *fs, uint64_t ino, const void *buf, size_t len, uint64_t offset,
                    unsigned flags)
{
	struct engine *engine = &fs->engine;
	struct writing writing = {.ino = ino, .from = offset, .flags = flags};
	struct op op;
	int rc;

	len = min64(len, engine_write_max(engine));
	if (offset > SEGFS_FILE_SIZE_MAX || len > SEGFS_FILE_SIZE_MAX - offset)
		return -EFBIG;
	writing.to = offset + len;
	rc = encode(&writing, buf, (enum segfs_codec)engine->codec);
	if (!rc) {
		rc = op_enter(&op, engine, SEGFS_NOW);
		while (rc == RETRY)
			rc = write_parts(&op, &writing);
		rc = op_leave(&op, rc);
	}
	for (size_t i = 0; i < PARTS_MAX; i++)
		payload_free(&writing.parts[i]);
	window_free(&writing.window);
	return rc ? rc : (ssize_t)len;
}
