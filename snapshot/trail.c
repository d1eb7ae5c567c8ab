#include "snapshot/trail.h"

#include "snapshot/path.h"
#include "snapshot/when.h"

/* A path whose stays within a span are still to be found. */
struct lead {
	const char *path;
	struct segfs_span span;
	bool former;
};

struct search {
	const struct query *query;
	struct trail *trail;
	VEC(struct lead) leads;
};

/* 1 if some directory on the way never had the next name: then `*at` is where to try again. */
static int descend(const struct query *query, const char *path, uint64_t *at, struct stay *stay)
{
	char name[SEGFS_NAME_MAX + 1];
	struct segfs_link link;
	int rc;

	*stay = (struct stay){{1, SEGFS_NOW}, SEGFS_ROOT, SEGFS_ROOT, S_IFDIR, path};
	while ((rc = path_next(&path, name)) > 0) {
		rc = -ENOENT;
		if (S_ISDIR(stay->type))
			rc = segfs_last_link(query->fs, min64(*at, stay->span.until - 1), stay->ino,
			                     name, &link);
		if (rc == -ENOENT || (!rc && link.span.until <= stay->span.from)) {
			*at = stay->span.from - 1;
			return 1;
		}
		if (rc)
			return rc;
		stay->span.from = max64(stay->span.from, link.span.from);
		stay->span.until = min64(stay->span.until, query_span(query, link.span).until);
		stay->dir = link.dir;
		stay->ino = link.ino;
		stay->type = link.type;
	}
	return rc;
}

/* The lead's last stay that began by `at`, cut to the lead's span; or -ENOENT. */
static int last_stay(const struct query *query, const struct lead *lead, uint64_t at,
                     struct stay *stay)
{
	int rc = 1;

	while (rc > 0 && at >= lead->span.from) {
		rc = query_step(query);
		if (!rc)
			rc = descend(query, lead->path, &at, stay);
	}
	if (rc)
		return rc < 0 ? rc : -ENOENT;
	stay->span.from = max64(stay->span.from, lead->span.from);
	stay->span.until = min64(stay->span.until, lead->span.until);
	return stay->span.from < stay->span.until ? 0 : -ENOENT;
}

/* Rule 2, for the gap that ends where the stay begins. */
static int add_former_path(struct search *search, const struct stay *stay, uint64_t gap_start)
{
	struct lead lead = {.span = {gap_start, stay->span.from}, .former = true};
	struct segfs *fs = search->query->fs;
	char path[PATH_MAX];
	uint64_t first, last;
	int rc;

	if (!span_kept(fs, lead.span, &first, &last))
		return 0;
	rc = segfs_path(fs, last, stay->ino, path, sizeof(path));
	if (rc)
		return rc == -ENAMETOOLONG ? 0 : listing_result(rc);
	lead.path = strings_keep(&search->trail->paths, path);
	return lead.path ? vec_push(&search->leads, lead) : -ENOMEM;
}

/* Rule 3: -ENOENT if the trail ends here. */
static int check_same_file(struct segfs *fs, const struct stay *stay)
{
	struct segfs_link link;
	int rc = path_renamed_to(fs, stay->ino, stay->span.until, &link);

	if (rc)
		return listing_result(rc);
	return strstr(link.name, strrchr(stay->path, '/') + 1) ? 0 : -ENOENT;
}

static int follow(struct search *search, const struct lead *lead)
{
	const struct query *query = search->query;
	struct stay stay, earlier = {0};
	int rc = last_stay(query, lead, min64(lead->span.until - 1, query->present), &stay);

	while (!rc) {
		int more = last_stay(query, lead, stay.span.from - 1, &earlier);

		if (!more && lead->former)
			more = check_same_file(query->fs, &earlier);
		rc = listing_result(more);
		if (!rc)
			rc = vec_push(&search->trail->stays, stay);
		if (!rc)
			rc = add_former_path(search, &stay,
			                     more ? lead->span.from : earlier.span.until);
		if (!rc)
			rc = more;
		stay = earlier;
	}
	return listing_result(rc);
}

static int by_start(const void *a, const void *b)
{
	return compare64(((const struct stay *)a)->span.from, ((const struct stay *)b)->span.from);
}

int trail_follow(const struct query *query, const char *path, struct trail *trail)
{
	struct search search = {.query = query, .trail = trail};
	struct lead lead = {.span = {1, SEGFS_NOW}};
	int rc;

	*trail = (struct trail){0};
	lead.path = strings_keep(&trail->paths, path);
	rc = lead.path ? follow(&search, &lead) : -ENOMEM;
	while (!rc && search.leads.count) {
		lead = search.leads.at[--search.leads.count];
		rc = follow(&search, &lead);
	}
	free(search.leads.at);
	vec_sort(&trail->stays, by_start);
	return rc;
}

void trail_free(struct trail *trail)
{
	free(trail->stays.at);
	strings_free(&trail->paths);
	*trail = (struct trail){0};
}
