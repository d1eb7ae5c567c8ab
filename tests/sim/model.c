#include "tests/sim/model.h"

#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "tests/support/fixture.h"

struct allocation {
	struct allocation *next;
	alignas(max_align_t) char bytes[];
};

/* Lasts as long as the model. */
static void *model_alloc(struct model *model, size_t size)
{
	struct allocation *allocation = check_alloc(sizeof(*allocation) + size);

	allocation->next = model->allocations;
	model->allocations = allocation;
	return allocation->bytes;
}

void model_init(struct model *model, const struct segfs_stat *root, uint64_t tid)
{
	*model = (struct model){0};
	model_edit(model, ROOT_SLOT)->st = *root;
	model_commit(model, root->birth_tid, tid);
}

void model_free(struct model *model)
{
	while (model->allocations) {
		struct allocation *next = model->allocations->next;

		free(model->allocations);
		model->allocations = next;
	}
	free(model->pruned);
	free(model->states);
}

void model_commit(struct model *model, uint64_t first_tid, uint64_t tid)
{
	if (model->count == model->capacity) {
		size_t capacity = MAX(2 * model->capacity, 256);
		struct state *grown = reallocarray(model->states, capacity, sizeof(*grown));

		CHECK(grown);
		model->states = grown;
		model->capacity = capacity;
	}
	model->draft.first_tid = first_tid;
	model->draft.tid = tid;
	model->states[model->count++] = model->draft;
}

static bool stats_equal(const struct segfs_stat *a, const struct segfs_stat *b)
{
	return a->ino == b->ino && a->parent == b->parent && a->size == b->size &&
	       a->rdev == b->rdev && a->mode == b->mode && a->nlink == b->nlink &&
	       a->uid == b->uid && a->gid == b->gid && a->no_history == b->no_history &&
	       time_equal(a->atime, b->atime) && time_equal(a->mtime, b->mtime) &&
	       time_equal(a->ctime, b->ctime);
}

static bool blobs_equal(const struct blob *a, const struct blob *b)
{
	return a->present == b->present && a->len == b->len && a->seed == b->seed;
}

bool nodes_equal(const struct node *a, const struct node *b)
{
	if (a == b || !a || !b)
		return a == b;
	for (unsigned i = 0; i < XATTRS; i++)
		if (!blobs_equal(&a->xattr[i], &b->xattr[i]))
			return false;
	return stats_equal(&a->st, &b->st) && blobs_equal(&a->target, &b->target) &&
	       !memcmp(a->child, b->child, sizeof(a->child)) && a->piece_count == b->piece_count &&
	       (!a->piece_count ||
	        !memcmp(a->pieces, b->pieces, a->piece_count * sizeof(*a->pieces)));
}

bool model_draft_is_unchanged(const struct model *model)
{
	for (unsigned slot = 0; slot < SLOTS; slot++)
		if (!nodes_equal(model->draft.node[slot], model_newest(model)->node[slot]))
			return false;
	return true;
}

void model_rewind(struct model *model, size_t count)
{
	model->count = count;
	model->draft = *model_newest(model);
}

struct state *model_newest(const struct model *model)
{
	return &model->states[model->count - 1];
}

size_t model_find(const struct model *model, uint64_t tid)
{
	size_t index = model->count - 1;

	while (index > 0 && model->states[index].first_tid > tid)
		index--;
	return index;
}

void model_prune(struct model *model, struct tid_span span)
{
	model->pruned = reallocarray(model->pruned, model->pruned_count + 1, sizeof(span));
	CHECK(model->pruned);
	model->pruned[model->pruned_count++] = span;
}

bool model_check_kept(const struct model *model, struct segfs *fs, uint64_t tid)
{
	bool may_be_gone = model->squeezed && tid <= info_of(fs).squeezed_tid;

	if (segfs_check_tid(fs, tid, NULL) == 0)
		return true;
	for (size_t i = 0; i < model->pruned_count; i++)
		may_be_gone |= model->pruned[i].first <= tid && tid <= model->pruned[i].last;
	CHECK(may_be_gone);
	CHECK_EQ(segfs_getattr(fs, tid, SEGFS_ROOT, 0, NULL), -ERANGE);
	return false;
}

struct node *model_edit(struct model *model, unsigned slot)
{
	struct node *node = model_alloc(model, sizeof(*node));

	if (model->draft.node[slot])
		*node = *model->draft.node[slot];
	else
		node->born = model->count;
	model->draft.node[slot] = node;
	return node;
}

void model_drop(struct model *model, unsigned slot)
{
	model->draft.gone = model->draft.node[slot]->st.ino;
	model->draft.node[slot] = NULL;
}

void model_paint(struct model *model, struct node *file, struct piece range)
{
	struct piece *pieces = model_alloc(model, (file->piece_count + 2) * sizeof(*pieces));
	const struct piece *old = file->pieces;
	size_t count = 0;

	for (size_t i = 0; i < file->piece_count; i++)
		if (old[i].start < range.start)
			pieces[count++] = (struct piece){old[i].start, MIN(old[i].end, range.start),
			                                 old[i].seed};
	if (range.seed != 0)
		pieces[count++] = range;
	for (size_t i = 0; i < file->piece_count; i++)
		if (old[i].end > range.end)
			pieces[count++] = (struct piece){MAX(old[i].start, range.end), old[i].end,
			                                 old[i].seed};
	file->pieces = pieces;
	file->piece_count = count;
}

void node_read(const struct node *file, void *buf, size_t len, uint64_t offset)
{
	memset(buf, 0, len);
	for (size_t i = 0; i < file->piece_count; i++) {
		const struct piece *piece = &file->pieces[i];
		uint64_t start = MAX(piece->start, offset), end = MIN(piece->end, offset + len);

		if (start < end)
			pattern_fill(piece->seed, start, (char *)buf + (start - offset),
			             end - start);
	}
}

void node_target(const struct node *link, char target[SEGFS_SYMLINK_MAX + 1])
{
	pattern_fill(link->target.seed, 0, target, link->target.len);
	for (size_t i = 0; i < link->target.len; i++)
		if (target[i] == '\0')
			target[i] = '/';
	target[link->target.len] = '\0';
}

#define TIMES_5(text) text text text text text
#define LONG_PREFIX TIMES_5(TIMES_5("0123456789"))

const char *entry_name(unsigned index)
{
	static const char *const names[NAMES] = {
		"a",
		"A",
		"aa",
		"...",
		".a",
		" ",
		"\xff\x01\n",
		"caf\xc3\xa9",
		"a name of about the usual length.txt",
		LONG_PREFIX,
		LONG_PREFIX "long1",
		LONG_PREFIX "long2",
	};

	return names[index];
}

const char *xattr_name(unsigned index)
{
	static const char *const names[XATTRS] = {"user.a", "user.aa", "x", "user." LONG_PREFIX};

	return names[index];
}
