/* Compares a file's extents with what its inode says of them. */
#include "segfs/check/rules.h"
#include "segfs/object/window.h"

static bool shows_beyond(const struct window *window, uint64_t size)
{
	for (size_t i = 0; i < window->fragments.count; i++)
		if (window->fragments.at[i].to > size &&
		    fragment_is_data(window, &window->fragments.at[i]))
			return true;
	return false;
}

static int hide_beyond(struct op *op, const struct inode *inode, struct window *window)
{
	struct inode scratch = *inode;
	int rc = change_begin(op);

	if (!rc)
		rc = window_load(op, inode, window->start, window);
	if (!rc)
		rc = window_overlay(op, &scratch, window, max64(inode->st.size, window->start),
		                    window->start + WINDOW_SIZE, NULL);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int count_data(struct checker *checker, const struct inode *inode, uint64_t *data_bytes)
{
	struct op *op = &checker->op;
	struct window window = {0};
	int rc = 0;

	for (uint64_t next = 0; !rc; next = window.start + WINDOW_SIZE) {
		PERSIST(rc, window_load_next(op, inode, next, KEY_CONTENT_LAST, &window));
		if (!rc && shows_beyond(&window, inode->st.size)) {
			checker_found(checker, inode->st.ino, "it has data beyond its size");
			if (checker->mending)
				PERSIST(rc, hide_beyond(op, inode, &window));
		}
		*data_bytes += rc ? 0 : window_data_bytes(&window);
		op_move_on(op);
	}
	window_free(&window);
	return rc == -ENOENT ? 0 : rc;
}

static int check_file(struct checker *checker, struct inode *inode)
{
	uint64_t data_bytes = 0, ino = inode->st.ino, tid = checker->engine->log.head.tid;
	int rc = count_data(checker, inode, &data_bytes);

	if (rc == -EIO) {
		checker_tell(checker, SEGFS_FINDING_FAULT, ino, SEGFS_NOW,
		             "its extents make no sense");
		return 0;
	}
	if (rc || data_bytes == inode->st.data_bytes)
		return rc;
	checker_found(checker, ino, "its data is miscounted");
	/* An extent has gone, or come back, and there is no telling which. */
	if (checker->records_lost)
		rc = mend_doubt(checker, ino, KEY_LOST_DATA, inode->record.create, tid, false);
	inode->st.data_bytes = data_bytes;
	return rc ? rc : mend_store(checker, inode);
}

static int check_link(struct checker *checker, const struct inode *inode)
{
	const struct record lost = {.object = inode->st.ino,
	                            .key = KEY_SYMLINK,
	                            .type = RECORD_SYMLINK,
	                            .flags = RECORD_BURIES | RECORD_LOST};
	struct entry entry;
	int rc;

	PERSIST(rc, op_get(&checker->op, inode->st.ino, KEY_SYMLINK, &entry));
	if (rc != -ENOENT)
		return rc;
	checker_found(checker, inode->st.ino, "its target is lost");
	return mend_put(checker, lost, false);
}

int rule_contents(struct checker *checker, struct inode *inode)
{
	if (S_ISREG(inode->st.mode))
		return check_file(checker, inode);
	return S_ISLNK(inode->st.mode) ? check_link(checker, inode) : 0;
}
