#include "tests/sim/compare.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/param.h>
#include <sys/stat.h>

#include "tests/support/check.h"

enum {
	CHUNK = 96 << 10,
	MARGIN = 40,
	BATCH = 3
};

/* A difference is noted and not fatal, since some TIDs may show either of two states. */
struct view {
	struct segfs *fs;
	uint64_t at;
	const struct model *model;
	const struct state *state;
	unsigned slot;
	char difference[256]; /* the first */
	bool unreadable;      /* that was an -EIO */
};

static bool same(struct view *view, const char *text, int64_t actual, int64_t expected)
{
	view->unreadable |= actual == -EIO && !view->difference[0];
	if (actual != expected && !view->difference[0])
		snprintf(view->difference, sizeof(view->difference),
		         "slot %u of state %td: %s is %" PRId64 ", not %" PRId64, view->slot,
		         view->state - view->model->states, text, actual, expected);
	return actual == expected;
}

#define SAME(actual, expected) same(view, #actual, (int64_t)(actual), (int64_t)(expected))

static bool is_omitted(const struct view *view, const struct node *node)
{
	bool maybe = false;

	if (!node || view->at == SEGFS_NOW)
		return false;
	for (size_t i = 0; i < view->model->purge_count; i++) {
		const struct purge *purge = &view->model->purges[i];

		if (purge->ino == node->st.ino && view->at < purge->from)
			return true;
		maybe |= purge->ino == node->st.ino && view->at < purge->until;
	}
	return node->st.no_history ||
	       (maybe && segfs_getattr(view->fs, view->at, node->st.ino, 0, NULL) == -ENOENT);
}

static const struct node *child_of(const struct view *view, const struct node *dir, unsigned name)
{
	const struct node *child = view->state->node[dir->child[name]];

	return is_omitted(view, child) ? NULL : child;
}

/* Only an interrupted call leaves the model without the number of the inode it made. */
static bool same_ino(struct view *view, uint64_t ino, const struct node *node)
{
	return node->st.ino == 0 || SAME(ino, node->st.ino);
}

static void compare_stat(struct view *view, const struct segfs_stat *st, const struct node *node)
{
	const struct state *birth = &view->model->states[node->born];
	const struct segfs_stat *want = &node->st;
	uint64_t data_bytes = 0;

	same_ino(view, st->ino, node);
	SAME(st->mode, want->mode);
	SAME(st->no_history, want->no_history);
	SAME(st->nlink, want->nlink);
	SAME(st->uid, want->uid);
	SAME(st->gid, want->gid);
	SAME(st->rdev, want->rdev);
	SAME(st->atime.sec, want->atime.sec);
	SAME(st->atime.nsec, want->atime.nsec);
	SAME(st->mtime.sec, want->mtime.sec);
	SAME(st->mtime.nsec, want->mtime.nsec);
	SAME(st->ctime.sec, want->ctime.sec);
	SAME(st->ctime.nsec, want->ctime.nsec);
	SAME(st->birth_tid, MIN(MAX(st->birth_tid, birth->first_tid), birth->tid));
	if (!S_ISDIR(want->mode))
		SAME(st->size, want->size);
	else if (want->nlink > 0)
		SAME(st->parent, want->parent);
	for (size_t i = 0; i < node->piece_count; i++)
		data_bytes += node->pieces[i].end - node->pieces[i].start;
	if (S_ISREG(want->mode))
		SAME(st->data_bytes, data_bytes);
}

static void compare_range(struct view *view, const struct node *file, uint64_t start, uint64_t end)
{
	static uint8_t got[CHUNK], want[CHUNK];

	for (uint64_t offset = start; offset < end; offset += CHUNK) {
		size_t ask = MIN(end - offset, CHUNK);
		size_t len = offset < file->st.size ? MIN(ask, file->st.size - offset) : 0;

		memset(got, 0xa5, len);
		if (!SAME(segfs_read(view->fs, view->at, file->st.ino, got, ask, offset), len))
			return;
		node_read(file, want, len, offset);
		if (memcmp(got, want, len) != 0) {
			size_t right = 0;

			while (got[right] == want[right])
				right++;
			same(view, "the end of the right bytes", (int64_t)(offset + right),
			     (int64_t)(offset + len));
		}
	}
}

/* Holes may be huge, so they are found by seeking and read only at their edges. */
static void compare_contents(struct view *view, const struct node *file)
{
	uint64_t ino = file->st.ino, size = file->st.size, end = 0;

	for (size_t i = 0; i < file->piece_count;) {
		uint64_t start = file->pieces[i].start;

		SAME(segfs_seek(view->fs, view->at, ino, end, false), start);
		for (end = start; i < file->piece_count && file->pieces[i].start == end; i++)
			end = file->pieces[i].end;
		SAME(segfs_seek(view->fs, view->at, ino, start, true), end);
		compare_range(view, file, start - MIN(start, MARGIN), end + MARGIN);
	}
	SAME(segfs_seek(view->fs, view->at, ino, end, false), -ENXIO);
	compare_range(view, file, size - MIN(size, MARGIN), size + MARGIN);
}

static void compare_target(struct view *view, const struct node *link)
{
	char got[SEGFS_SYMLINK_MAX + 1], want[SEGFS_SYMLINK_MAX + 1];

	node_target(link, want);
	if (SAME(segfs_readlink(view->fs, view->at, link->st.ino, got), link->target.len))
		SAME(strcmp(got, want), 0);
}

static bool listed(const char *list, size_t len, const char *name)
{
	for (size_t i = 0; i < len; i += strlen(list + i) + 1)
		if (strcmp(list + i, name) == 0)
			return true;
	return false;
}

static void compare_xattrs(struct view *view, const struct node *node)
{
	static uint8_t got[SEGFS_XATTR_VALUE_MAX], want[SEGFS_XATTR_VALUE_MAX];
	char list[XATTRS * (SEGFS_NAME_MAX + 1) + 1] = "";
	size_t list_len = 0;

	for (unsigned i = 0; i < XATTRS; i++)
		list_len += node->xattr[i].present ? strlen(xattr_name(i)) + 1 : 0;
	if (!SAME(segfs_listxattr(view->fs, view->at, node->st.ino, list, sizeof(list) - 1),
	          list_len))
		return;
	for (unsigned i = 0; i < XATTRS; i++) {
		const struct blob *value = &node->xattr[i];
		ssize_t xattr_len = segfs_getxattr(view->fs, view->at, node->st.ino, xattr_name(i),
		                                   got, sizeof(got));

		SAME(listed(list, list_len, xattr_name(i)), value->present);
		if (!value->present) {
			SAME(xattr_len, -ENODATA);
		} else if (SAME(xattr_len, value->len)) {
			pattern_fill(value->seed, 0, want, value->len);
			SAME(memcmp(got, want, value->len), 0);
		}
	}
}

/* Returns the bit of the entry's name. */
static unsigned compare_entry(struct view *view, const struct node *dir,
                              const struct segfs_dirent *entry)
{
	const struct node *child = NULL;
	unsigned name = 0;

	while (name < NAMES && strcmp(entry->name, entry_name(name)) != 0)
		name++;
	if (name < NAMES)
		child = child_of(view, dir, name);
	if (!child) {
		same(view, "the inode of an entry that should not exist", (int64_t)entry->ino, 0);
		return 0;
	}
	same_ino(view, entry->ino, child);
	SAME(entry->type, child->st.mode & S_IFMT);
	SAME(entry->next > 2 && entry->next <= INT64_MAX, true);
	return 1U << name;
}

/* Returns the names listed, a bit each. */
static unsigned compare_listing(struct view *view, const struct node *dir)
{
	struct segfs_dirent entries[BATCH];
	uint64_t cookie = 0;
	unsigned seen = 0;
	ssize_t count;

	do {
		count = segfs_readdir(view->fs, view->at, dir->st.ino, cookie, entries, BATCH);
		same(view, "the error of segfs_readdir", MIN(count, 0), 0);
		for (ssize_t i = 0; i < count; i++) {
			unsigned name = compare_entry(view, dir, &entries[i]);

			same(view, "the set of names listed twice", seen & name, 0);
			seen |= name;
			cookie = entries[i].next;
		}
	} while (count == BATCH && !view->difference[0]);
	return seen;
}

static void compare_directory(struct view *view, const struct node *dir)
{
	unsigned seen = compare_listing(view, dir);

	for (unsigned name = 0; name < NAMES; name++) {
		const struct node *child = child_of(view, dir, name);
		struct segfs_stat st;

		same(view, "whether a name is listed", (seen >> name) & 1, child != NULL);
		if (SAME(segfs_lookup(view->fs, view->at, dir->st.ino, entry_name(name), 0, &st),
		         child ? 0 : -ENOENT) &&
		    child)
			compare_stat(view, &st, child);
	}
}

static void compare_node(struct view *view, unsigned slot)
{
	const struct node *node = view->state->node[slot];
	struct segfs_stat st;

	view->slot = slot;
	if (!node || node->st.ino == 0 || view->difference[0])
		return;
	if (!SAME(segfs_getattr(view->fs, view->at, node->st.ino, 0, &st),
	          is_omitted(view, node) ? -ENOENT : 0) ||
	    is_omitted(view, node))
		return;
	compare_stat(view, &st, node);
	compare_xattrs(view, node);
	if (S_ISREG(node->st.mode))
		compare_contents(view, node);
	else if (S_ISLNK(node->st.mode))
		compare_target(view, node);
	else if (S_ISDIR(node->st.mode) && node->st.nlink > 0)
		compare_directory(view, node);
}

static void compare_snapshots(struct view *view)
{
	struct segfs_snapshot snapshot = {0};
	unsigned count = 0;

	for (unsigned name = 0; name < SNAPSHOTS; name++) {
		uint64_t tid = view->state->snapshot[name];

		count += tid != 0;
		if (SAME(segfs_snapshot_find(view->fs, entry_name(name), &snapshot),
		         tid ? 0 : -ENOENT) &&
		    tid && SAME(snapshot.tid, tid))
			SAME(segfs_check_tid(view->fs, tid, NULL), 0);
	}
	for (snapshot.next = 0; count > 0; count--)
		SAME(segfs_snapshot_next(view->fs, snapshot.next, &snapshot), 0);
	SAME(segfs_snapshot_next(view->fs, snapshot.next, &snapshot), -ENOENT);
}

static struct view view_of(struct segfs *fs, uint64_t at, const struct model *model, size_t index)
{
	return (struct view){.fs = fs, .at = at, .model = model, .state = &model->states[index]};
}

static void require_same(const struct view *view)
{
	if (view->difference[0])
		FAIL("the present differs from the model: %s", view->difference);
}

void compare_slot(struct segfs *fs, const struct model *model, unsigned slot)
{
	struct view view = view_of(fs, SEGFS_NOW, model, model->count - 1);

	compare_node(&view, slot);
	require_same(&view);
}

void compare_present(struct segfs *fs, const struct model *model)
{
	struct view view = view_of(fs, SEGFS_NOW, model, model->count - 1);
	struct segfs_info info;
	struct segfs_stat st;
	unsigned inodes = 0;

	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++) {
		compare_node(&view, slot);
		inodes += view.state->node[slot] != NULL;
	}
	compare_snapshots(&view);
	require_same(&view);
	segfs_info(fs, &info);
	CHECK_EQ(info.inodes, inodes);
	if (view.state->gone)
		CHECK_EQ(segfs_getattr(fs, SEGFS_NOW, view.state->gone, 0, &st), -ENOENT);
}

/* Leaves orphans out: closing and recovery free them at TIDs that the model cannot know. */
static bool same_tree(struct view *view)
{
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (view->state->node[slot] && view->state->node[slot]->st.nlink > 0)
			compare_node(view, slot);
	if (view->at == SEGFS_NOW && !view->model->any_snapshots)
		compare_snapshots(view);
	return !view->difference[0];
}

size_t compare_tid(struct segfs *fs, const struct model *model, uint64_t tid, uint64_t at)
{
	size_t index = model_find(model, tid);
	struct view after = view_of(fs, at, model, index), before;

	if (same_tree(&after))
		return index;
	if (index == 0 || tid >= after.state->tid)
		FAIL("TID %" PRIu64 " differs from the model: %s", tid, after.difference);
	before = view_of(fs, at, model, index - 1);
	if (!same_tree(&before))
		FAIL("TID %" PRIu64 " differs from the model, before a call (%s) and after it (%s)",
		     tid, before.difference, after.difference);
	return index - 1;
}

void compare_past(struct segfs *fs, const struct model *model, struct rng *rng)
{
	size_t index = rng_below(rng, model->count);
	const struct state *state = &model->states[index];
	uint64_t tid = state->tid;

	if (index > 0 && state[-1].tid < tid && rng_one_in(rng, 2))
		tid = rng_one_in(rng, 2) ? state->tid - 1 : rng_between(rng, state[-1].tid, tid);
	/* The TIDs at the edges of a gap are where pruning would go wrong. */
	if (!model_check_kept(model, fs, tid)) {
		uint64_t before, after;

		segfs_nearest(fs, tid, &before, &after);
		CHECK(before < tid && tid < after);
		tid = before && rng_one_in(rng, 2) ? before : after;
	}
	compare_tid(fs, model, tid, tid);
}

static void tick_off(const struct state *state, uint64_t ino, bool *expected)
{
	for (unsigned slot = ROOT_SLOT; slot < SLOTS; slot++)
		if (state->node[slot] && state->node[slot]->st.ino == ino)
			expected[slot] = false;
}

void compare_changes(struct segfs *fs, const struct model *model, struct rng *rng)
{
	size_t last = rng_below(rng, model->count), back = rng_size(rng, 10);
	const struct state *to = &model->states[last],
			   *from = &model->states[last - MIN(back, last)];
	const struct view view = view_of(fs, to->tid, model, last);
	struct segfs_cursor cursor = {0};
	struct segfs_change change;
	bool expected[SLOTS];
	int rc;

	if (!model_check_kept(model, fs, from->tid) || !model_check_kept(model, fs, to->tid))
		return;
	for (unsigned slot = 0; slot < SLOTS; slot++)
		expected[slot] = to->node[slot] && to->node[slot]->st.nlink &&
		                 !is_omitted(&view, to->node[slot]) &&
		                 !nodes_equal(from->node[slot], to->node[slot]);
	while (!(rc = segfs_next_change(fs, from->tid, to->tid, &cursor, &change)))
		tick_off(to, change.ino, expected);
	CHECK_EQ(rc, -ENOENT);
	for (unsigned slot = 0; slot < SLOTS; slot++)
		if (expected[slot])
			FAIL("slot %u changed from TID %" PRIu64 " to %" PRIu64
			     ", but is not listed",
			     slot, from->tid, to->tid);
}

bool tree_is_readable(struct segfs *fs, const struct model *model, uint64_t tid)
{
	struct view view = view_of(fs, tid, model, model_find(model, tid));

	if (!same_tree(&view) && !view.unreadable)
		FAIL("TID %" PRIu64 " differs from the model: %s", tid, view.difference);
	return !view.unreadable;
}
