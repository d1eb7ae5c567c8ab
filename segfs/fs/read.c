/* Reading files and symbolic links, and finding their data and holes. */
#include "segfs/fs/fs.h"
#include "segfs/object/gather.h"
#include "segfs/object/loss.h"

/* How much is looked up at a time, with the lock held. */
#define SLICE (36 * WINDOW_SIZE)

struct reading {
	uint64_t ino, start, next, end;
	unsigned flags;
	uint8_t *buf;
	struct window window;
	stroke_list strokes;
};

static int read_slice(struct op *op, struct reading *reading)
{
	struct inode inode;
	uint64_t to;
	int rc = inode_load_file(op, reading->ino, &inode);

	if (rc)
		return rc;
	reading->end = max64(reading->next, min64(reading->end, inode.st.size));
	/* Each node that has to be read restarts the slice, and a window's history can be long. */
	to = min64(reading->end,
	           window_of(reading->next) + (op->at == SEGFS_NOW ? SLICE : WINDOW_SIZE));
	reading->strokes.count = 0;
	for (uint64_t from = reading->next; !rc && from < to;
	     from = window_of(from) + WINDOW_SIZE) {
		rc = window_load(op, &inode, from, &reading->window);
		if (reading->flags & SEGFS_READ_SURVIVING)
			reading->window.horizon = 0;
		if (!rc)
			rc = gather_plan(op, &reading->window, from, to, &reading->strokes);
	}
	if (rc || reading->next == to)
		return rc;
	op_freeze(op);
	rc = gather_read(op, &reading->strokes, reading->buf, reading->start,
	                 reading->flags & SEGFS_READ_ONCE);
	if (!rc)
		reading->next = to;
	return rc || to == reading->end ? rc : RETRY;
}

ssize_t segfs_read_with(struct segfs *fs, uint64_t at, uint64_t ino, void *buf, size_t len,
                        uint64_t offset, unsigned flags)
{
	uint64_t start = min64(offset, SEGFS_FILE_SIZE_MAX);
	struct reading reading = {.ino = ino,
	                          .start = start,
	                          .next = start,
	                          .end = start + min64(len, SEGFS_FILE_SIZE_MAX - start),
	                          .flags = flags,
	                          .buf = buf};
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = read_slice(&op, &reading);
	rc = op_leave(&op, rc);
	window_free(&reading.window);
	vec_free(&reading.strokes);
	return rc ? rc : (ssize_t)(reading.end - start);
}

ssize_t segfs_read(struct segfs *fs, uint64_t at, uint64_t ino, void *buf, size_t len,
                   uint64_t offset)
{
	return segfs_read_with(fs, at, ino, buf, len, offset, 0);
}

struct mapping {
	uint64_t ino, next, end;
	struct segfs_extent *out;
	size_t count, max;
	struct window window;
};

static void map_window(struct mapping *mapping)
{
	const struct window *window = &mapping->window;

	for (size_t i = 0; i < window->fragments.count && mapping->count < mapping->max; i++) {
		const struct fragment *fragment = &window->fragments.at[i];
		uint64_t from = max64(fragment->from, mapping->next);
		uint64_t to = min64(fragment->to, mapping->end);

		if (fragment_is_data(window, fragment) && from < to)
			mapping->out[mapping->count++] = (struct segfs_extent){
				from, to - from, window->records.at[fragment->source].create};
	}
	mapping->next = window->start + WINDOW_SIZE;
}

static int map_extents(struct op *op, struct mapping *mapping)
{
	struct inode inode;
	int rc = inode_load_file(op, mapping->ino, &inode);

	if (rc)
		return rc;
	mapping->end = min64(mapping->end, inode.st.size);
	while (mapping->count < mapping->max) {
		rc = window_load_next(op, &inode, mapping->next, mapping->end, &mapping->window);
		if (rc)
			return rc == -ENOENT ? 0 : rc;
		map_window(mapping);
		op_move_on(op);
	}
	return 0;
}

ssize_t segfs_extents(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset, uint64_t end,
                      struct segfs_extent *out, size_t max)
{
	struct mapping mapping = {.ino = ino, .next = offset, .end = end, .out = out, .max = max};
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	op_freeze(&op);
	while (rc == RETRY)
		rc = map_extents(&op, &mapping);
	rc = op_leave(&op, rc);
	window_free(&mapping.window);
	return rc ? rc : (ssize_t)mapping.count;
}

/* Moves *offset on to the first data in the window, or to its end. True if there is any. */
static bool skip_holes(const struct window *window, uint64_t *offset)
{
	for (size_t i = 0; i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];

		if (fragment_is_data(window, fragment) && fragment->to > *offset) {
			*offset = max64(*offset, fragment->from);
			return true;
		}
	}
	*offset = window->start + WINDOW_SIZE;
	return false;
}

static bool skip_data(const struct window *window, uint64_t *offset)
{
	for (size_t i = 0; i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];

		if (fragment_is_data(window, fragment) && fragment->from <= *offset)
			*offset = max64(*offset, fragment->to);
	}
	return *offset < window->start + WINDOW_SIZE;
}

static int seek(struct op *op, uint64_t ino, bool hole, struct window *window, uint64_t *offset)
{
	struct inode inode;
	uint64_t horizon;
	int rc = inode_load_file(op, ino, &inode);

	if (!rc)
		rc = loss_horizon(op, ino, &horizon);
	if (rc || *offset >= inode.st.size)
		return rc ? rc : -ENXIO;
	/* A copy must not skip lost bytes as if they were holes. */
	if (horizon || inode.st.data_bytes == inode.st.size) {
		*offset = hole ? inode.st.size : *offset;
		return 0;
	}
	while (*offset < inode.st.size) {
		rc = hole ? window_load(op, &inode, *offset, window)
		          : window_load_next(op, &inode, *offset, inode.st.size, window);
		if (rc)
			return rc == -ENOENT ? -ENXIO : rc;
		if (hole ? skip_data(window, offset) : skip_holes(window, offset))
			return 0;
		op_move_on(op);
	}
	return hole ? 0 : -ENXIO;
}

int64_t segfs_seek(struct segfs *fs, uint64_t at, uint64_t ino, uint64_t offset, bool hole)
{
	struct window window = {0};
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	op_freeze(&op);
	while (rc == RETRY)
		rc = seek(&op, ino, hole, &window, &offset);
	rc = op_leave(&op, rc);
	window_free(&window);
	return rc ? rc : (int64_t)offset;
}

static int read_target(struct op *op, uint64_t ino, char *target)
{
	const uint8_t *data;
	struct inode inode;
	struct entry entry;
	size_t len;
	int rc = inode_load(op, ino, &inode);

	if (rc || !S_ISLNK(inode.st.mode))
		return rc ? rc : -EINVAL;
	rc = op_get(op, ino, KEY_SYMLINK, &entry);
	if (!rc)
		rc = op_fetch(op, &entry, &data, &len);
	if (rc)
		return rc == -ENOENT ? -EIO : rc;
	if (len > SEGFS_SYMLINK_MAX || memchr(data, '\0', len))
		return -EIO;
	memcpy(target, data, len);
	target[len] = '\0';
	return (int)len;
}

ssize_t segfs_readlink(struct segfs *fs, uint64_t at, uint64_t ino,
                       char target[SEGFS_SYMLINK_MAX + 1])
{
	struct op op;
	int rc = op_enter(&op, &fs->engine, at);

	while (rc == RETRY)
		rc = read_target(&op, ino, target);
	return op_leave(&op, rc);
}
