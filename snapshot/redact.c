#include "snapshot/redact.h"

#include "snapshot/path.h"

#include <search.h>

#define BATCH 32

/* An inode, and the TID up to which its past has been taken. */
struct reach {
	uint64_t ino, until;
};

struct search {
	const struct query *query;
	struct purge_list *list;
	void *reached;
};

static int by_inode(const void *a, const void *b)
{
	return compare64(((const struct reach *)a)->ino, ((const struct reach *)b)->ino);
}

static int count_inode(struct search *search, uint64_t ino)
{
	struct segfs_stat st;
	int rc = segfs_getattr(search->query->fs, SEGFS_NOW, ino, 0, &st);

	search->list->inodes++;
	if (!rc && !S_ISDIR(st.mode))
		++*(st.nlink ? &search->list->present : &search->list->open);
	return listing_result(rc);
}

/* Leaves the link out if an earlier one reaches as far. */
static int add_link(struct search *search, const struct segfs_link *link)
{
	struct reach *reach = calloc(1, sizeof(*reach)), **slot;

	if (!reach)
		return -ENOMEM;
	reach->ino = link->ino;
	slot = tsearch(reach, &search->reached, by_inode);
	if (!slot || *slot != reach)
		free(reach);
	if (!slot)
		return -ENOMEM;
	if ((*slot)->until >= link->span.until)
		return 0;
	(*slot)->until = link->span.until;
	return vec_push(&search->list->links, *link);
}

/* Each link that the name had in the directory, up to when that left. */
static int add_name(struct search *search, struct reach dir, const char *name)
{
	struct segfs_link link;
	int rc = 0;

	for (uint64_t at = dir.until - 1; !rc; at = link.span.from - 1) {
		rc = query_step(search->query);
		if (!rc)
			rc = segfs_last_link(search->query->fs, at, dir.ino, name, &link);
		if (rc)
			break;
		link.span.until = min64(link.span.until, dir.until);
		rc = add_link(search, &link);
	}
	return listing_result(rc);
}

static int add_children(struct search *search, struct reach dir)
{
	struct segfs *fs = search->query->fs;
	struct segfs_cursor cursor = {0};
	struct segfs_dirent batch[BATCH];
	struct segfs_link gone;
	ssize_t count = BATCH;
	int rc = 0;

	for (uint64_t cookie = 0; !rc && count == BATCH;) {
		count = segfs_readdir(fs, SEGFS_NOW, dir.ino, cookie, batch, BATCH);
		rc = count < 0 ? listing_result((int)count) : 0;
		for (ssize_t i = 0; !rc && i < count; i++) {
			rc = add_name(search, dir, batch[i].name);
			cookie = batch[i].next;
		}
	}
	while (!rc && !(rc = segfs_next_removed(fs, dir.ino, &cursor, &gone)))
		rc = add_name(search, dir, gone.name);
	return listing_result(rc);
}

static struct reach reach_of(const struct segfs_link *link)
{
	return (struct reach){link->ino, link->span.until};
}

/* Replaces the links by those of the name in the directories among them. */
static int descend(struct search *search, const char *name)
{
	struct purge_list above = {.links = search->list->links};
	int rc = 0;

	memset(&search->list->links, 0, sizeof(search->list->links));
	tdestroy(search->reached, free);
	search->reached = NULL;
	for (size_t i = 0; !rc && i < above.links.count; i++) {
		if (S_ISDIR(above.links.at[i].type))
			rc = add_name(search, reach_of(&above.links.at[i]), name);
	}
	free(above.links.at);
	return rc;
}

static int add_path(struct search *search, const char *path)
{
	const struct segfs_link root = {{1, SEGFS_NOW}, SEGFS_ROOT, SEGFS_ROOT, S_IFDIR, ""};
	const struct trail *trail = &search->list->trail;
	char name[SEGFS_NAME_MAX + 1];
	int rc = add_link(search, &root);

	while (!rc && (rc = path_next(&path, name)) > 0)
		rc = descend(search, name);
	for (size_t i = 0; !rc && i < trail->stays.count; i++) {
		const struct stay *stay = &trail->stays.at[i];
		const struct segfs_link link = {stay->span, stay->dir, stay->ino, stay->type, ""};

		rc = add_link(search, &link);
	}
	return rc;
}

int purge_list_find(const struct query *query, const char *path, struct purge_list *list)
{
	struct search search = {.query = query, .list = list};
	int rc;

	*list = (struct purge_list){0};
	rc = trail_follow(query, path, &list->trail);
	if (!rc)
		rc = add_path(&search, path);
	for (size_t i = 0; !rc && i < list->links.count; i++) {
		if (S_ISDIR(list->links.at[i].type))
			rc = add_children(&search, reach_of(&list->links.at[i]));
	}
	for (size_t i = 0; !rc && i < list->links.count; i++) {
		const struct reach each = reach_of(&list->links.at[i]);
		struct reach *const *furthest = tfind(&each, &search.reached, by_inode);

		if (furthest && (*furthest)->until == each.until && each.ino != SEGFS_ROOT)
			rc = count_inode(&search, each.ino);
	}
	tdestroy(search.reached, free);
	return rc;
}

void purge_list_free(struct purge_list *list)
{
	free(list->links.at);
	trail_free(&list->trail);
}

struct switching {
	const struct query *query;
	bool no_history;
	struct switch_result *result;
	VEC(uint64_t) directories; /* switched, but not yet listed */
};

/* A directory comes before its contents, so what is created in it meanwhile inherits. */
static int switch_inode(struct switching *switching, uint64_t ino)
{
	struct segfs *fs = switching->query->fs;
	struct segfs_stat st;
	int rc = query_step(switching->query);

	if (!rc)
		rc = segfs_getattr(fs, SEGFS_NOW, ino, 0, &st);
	if (!rc && st.no_history != switching->no_history) {
		rc = segfs_set_no_history(fs, ino, switching->no_history);
		switching->result->changed += !rc;
	}
	switching->result->skipped += rc == -EMLINK;
	if (!rc && S_ISDIR(st.mode))
		rc = vec_push(&switching->directories, ino);
	return rc == -EMLINK ? 0 : listing_result(rc);
}

static int switch_children(struct switching *switching, uint64_t dir)
{
	struct segfs_dirent batch[BATCH];
	ssize_t count = BATCH;
	int rc = 0;

	for (uint64_t cookie = 0; !rc && count == BATCH;) {
		count = segfs_readdir(switching->query->fs, SEGFS_NOW, dir, cookie, batch, BATCH);
		rc = count < 0 ? listing_result((int)count) : 0;
		for (ssize_t i = 0; !rc && i < count; i++) {
			rc = switch_inode(switching, batch[i].ino);
			cookie = batch[i].next;
		}
	}
	return rc;
}

int no_history_set_tree(const struct query *query, uint64_t ino, bool no_history,
                        struct switch_result *result)
{
	struct switching switching = {.query = query, .no_history = no_history, .result = result};
	int rc = switch_inode(&switching, ino);

	while (!rc && switching.directories.count)
		rc = switch_children(&switching,
		                     switching.directories.at[--switching.directories.count]);
	free(switching.directories.at);
	return rc;
}
