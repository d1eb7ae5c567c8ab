#include "snapshot/diff.h"

#include "snapshot/compare.h"
#include "snapshot/path.h"

#include <inttypes.h>

/* A record that only one side has. With a name it is a link; otherwise part of the inode. */
struct clue {
	uint64_t ino, dir;
	const char *name;
	uint64_t offset, length;
	bool added;
};

struct work {
	const struct query *query;
	uint64_t from, to;
	struct diff *diff;
	VEC(struct clue) clues;
};

/* 1 if the name leads to the inode. */
static int has_link(struct segfs *fs, uint64_t at, const struct segfs_link *link)
{
	struct segfs_stat st;
	int rc = segfs_lookup(fs, at, link->dir, link->name, 0, &st);

	return rc ? listing_result(rc) : st.ino == link->ino;
}

static int add_clue(struct work *work, const struct segfs_change *change)
{
	struct clue clue = {.ino = change->ino, .offset = change->offset, .length = change->length};

	if (change->kind == SEGFS_CHANGE_LINK) {
		int rc;

		clue.added = change->added == (work->from < work->to);
		/* The other side may have the same link in another record. */
		rc = has_link(work->query->fs, clue.added ? work->from : work->to, &change->link);
		if (rc)
			return rc < 0 ? rc : 0;
		clue.ino = change->link.ino;
		clue.dir = change->link.dir;
		clue.name = strings_keep(&work->diff->paths, change->link.name);
		if (!clue.name)
			return -ENOMEM;
	}
	return vec_push(&work->clues, clue);
}

/* For each inode: lost links, new links, and then the rest. */
static int rank(const struct clue *clue)
{
	return clue->name ? clue->added : 2;
}

static int by_inode(const void *left, const void *right)
{
	const struct clue *a = left, *b = right;

	if (a->ino != b->ino)
		return compare64(a->ino, b->ino);
	if (rank(a) != rank(b))
		return rank(a) - rank(b);
	if (a->name && b->name)
		return a->dir != b->dir ? compare64(a->dir, b->dir) : strcmp(a->name, b->name);
	return a->offset != b->offset ? compare64(a->offset, b->offset)
	                              : compare64(a->length, b->length);
}

static int gather(struct work *work)
{
	struct segfs_cursor cursor = {0};
	struct segfs_change change;
	size_t kept = 0;
	int rc;

	while (!(rc = segfs_next_change(work->query->fs, min64(work->from, work->to),
	                                max64(work->from, work->to), &cursor, &change))) {
		rc = query_step(work->query);
		if (!rc)
			rc = add_clue(work, &change);
		if (rc)
			return rc;
	}
	vec_sort(&work->clues, by_inode);
	for (size_t i = 0; i < work->clues.count; i++) {
		if (!kept || by_inode(&work->clues.at[kept - 1], &work->clues.at[i]))
			work->clues.at[kept++] = work->clues.at[i];
	}
	work->clues.count = kept;
	return listing_result(rc);
}

static int spell(struct work *work, uint64_t at, uint64_t dir, const char *name, const char **kept)
{
	char path[PATH_MAX];
	int rc = path_of_name(work->query->fs, at, dir, name, path);

	if (rc == -ENAMETOOLONG)
		snprintf(path, sizeof(path), "/.../inode %" PRIu64 "/%s", dir, name);
	else if (rc)
		return rc;
	*kept = strings_keep(&work->diff->paths, path);
	return *kept ? 0 : -ENOMEM;
}

/* Either link may be NULL. */
static int add_link_difference(struct work *work, const struct clue *lost,
                               const struct clue *gained, const struct segfs_stat *st)
{
	struct difference found = {.type = st->mode & S_IFMT, .ino = st->ino, .size = st->size};
	int rc = 0;

	if (gained) {
		found.kind = lost ? DIFFERENCE_RENAMED : DIFFERENCE_ADDED;
		rc = spell(work, work->to, gained->dir, gained->name, &found.path);
		if (!rc && lost)
			rc = spell(work, work->from, lost->dir, lost->name, &found.old_path);
	} else if (lost) {
		found.kind = DIFFERENCE_DELETED;
		rc = spell(work, work->from, lost->dir, lost->name, &found.path);
		found.old_path = found.path;
		if (!rc)
			rc = listing_result(
				spell(work, work->to, lost->dir, lost->name, &found.old_path));
	}
	return rc ? rc : vec_push(&work->diff->differences, found);
}

/* Under each name that the inode has afterwards. */
static int add_modified(struct work *work, const struct segfs_stat *st)
{
	struct difference found = {
		DIFFERENCE_MODIFIED, st->mode & S_IFMT, st->ino, st->size, "/", NULL};
	uint32_t names = S_ISDIR(st->mode) ? 1 : st->nlink;
	struct segfs_cursor cursor = {0};
	struct segfs_link link;
	int rc = 0;

	if (st->ino == SEGFS_ROOT)
		return vec_push(&work->diff->differences, found);
	while (!rc && names &&
	       !(rc = segfs_next_link(work->query->fs, work->to, st->ino, &cursor, &link))) {
		if (link.span.until <= work->to)
			continue;
		names--;
		rc = spell(work, work->to, link.dir, link.name, &found.path);
		if (!rc)
			rc = vec_push(&work->diff->differences, found);
	}
	return listing_result(rc);
}

static int compare_inode(struct work *work, const struct state *old, const struct state *new,
                         const struct clue *clues, size_t count)
{
	int rc = compare_attributes(work->query->fs, old, new);

	if (!rc && old->st.data_bytes != new->st.data_bytes)
		return compare_contents(work->query, old, new, 0, UINT64_MAX);
	for (size_t i = 0; !rc && i < count; i++) {
		if (clues[i].length)
			rc = compare_contents(work->query, old, new, clues[i].offset,
			                      clues[i].length);
	}
	return rc;
}

/* An inode that was not there is left with no links. */
static int load(struct segfs *fs, uint64_t at, uint64_t ino, struct state *state)
{
	*state = (struct state){.at = at};
	return listing_result(segfs_getattr(fs, at, ino, 0, &state->st));
}

static int examine(struct work *work, const struct clue *clues, size_t count)
{
	size_t lost = 0, gained = 0;
	struct state old, new;
	int rc = load(work->query->fs, work->from, clues->ino, &old);

	if (!rc)
		rc = load(work->query->fs, work->to, clues->ino, &new);
	if (!rc && !(work->from < work->to ? new : old).st.nlink &&
	    path_keeps_no_history(work->query->fs, clues->ino))
		return 0;
	for (size_t i = 0; i < count; i++) {
		lost += rank(&clues[i]) == 0;
		gained += rank(&clues[i]) == 1;
	}
	for (size_t i = 0; !rc && i < max64(lost, gained); i++)
		rc = add_link_difference(work, i < lost ? &clues[i] : NULL,
		                         i < gained ? &clues[lost + i] : NULL,
		                         i < gained ? &new.st : &old.st);
	if (rc || !old.st.nlink || !new.st.nlink || lost + gained == count)
		return rc;
	rc = compare_inode(work, &old, &new, clues, count);
	return rc > 0 ? add_modified(work, &new.st) : rc;
}

static const char *later_path(const struct difference *difference)
{
	return difference->kind == DIFFERENCE_DELETED ? difference->old_path : difference->path;
}

static int by_later_path(const void *left, const void *right)
{
	const struct difference *a = left, *b = right;
	int order = strcmp(later_path(a), later_path(b));

	return order ? order : compare64(a->kind, b->kind);
}

static int by_path(const void *left, const void *right)
{
	const struct difference *a = left, *b = right;
	int order = strcmp(a->path, b->path);

	return order ? order : compare64(a->kind, b->kind);
}

static int compare_replacement(struct work *work, uint64_t old_ino, uint64_t new_ino)
{
	struct state old, new;
	int rc = load(work->query->fs, work->from, old_ino, &old);

	if (!rc)
		rc = load(work->query->fs, work->to, new_ino, &new);
	if (!rc)
		rc = compare_attributes(work->query->fs, &old, &new);
	return rc ? rc : compare_contents(work->query, &old, &new, 0, UINT64_MAX);
}

static bool concerns(const struct difference *difference, const char *top)
{
	if (difference->kind != DIFFERENCE_RENAMED)
		return path_within(difference->path, top);
	return path_within(difference->path, top) || path_within(difference->old_path, top) ||
	       path_within(top, difference->path) || path_within(top, difference->old_path);
}

/* Applies rule 2, and drops what is outside `top` or has been said already. */
static int condense(struct work *work, const char *top)
{
	struct diff *diff = work->diff;
	struct difference *all = diff->differences.at;
	size_t count = diff->differences.count, kept = 0;

	vec_sort(&diff->differences, by_later_path);
	for (size_t i = 0; i < count; i++) {
		struct difference each = all[i];
		int rc = 1;

		if (each.kind == DIFFERENCE_DELETED && i + 1 < count &&
		    all[i + 1].kind == DIFFERENCE_ADDED && all[i + 1].type == each.type &&
		    !strcmp(each.old_path, all[i + 1].path)) {
			uint64_t old_ino = each.ino;

			each = all[++i];
			each.kind = DIFFERENCE_MODIFIED;
			if (concerns(&each, top))
				rc = compare_replacement(work, old_ino, each.ino);
		} else if (each.kind == DIFFERENCE_RENAMED) {
			rc = strcmp(each.path, each.old_path) != 0;
		} else if (each.kind == DIFFERENCE_MODIFIED && kept) {
			rc = all[kept - 1].kind == DIFFERENCE_RENAMED ||
			     strcmp(all[kept - 1].path, each.path) != 0;
		}
		if (rc < 0)
			return rc;
		if (rc && concerns(&each, top))
			all[kept++] = each;
	}
	diff->differences.count = kept;
	vec_sort(&diff->differences, by_path);
	return 0;
}

int diff_between(const struct query *query, uint64_t from, uint64_t to, const char *top,
                 struct diff *diff)
{
	struct work work = {.query = query, .from = from, .to = to, .diff = diff};
	int rc;

	*diff = (struct diff){0};
	rc = gather(&work);
	for (size_t first = 0, end = 0; !rc && first < work.clues.count; first = end) {
		while (end < work.clues.count && work.clues.at[end].ino == work.clues.at[first].ino)
			end++;
		rc = query_step(query);
		if (!rc)
			rc = examine(&work, &work.clues.at[first], end - first);
	}
	free(work.clues.at);
	return rc ? rc : condense(&work, top);
}

void diff_free(struct diff *diff)
{
	free(diff->differences.at);
	strings_free(&diff->paths);
	*diff = (struct diff){0};
}
