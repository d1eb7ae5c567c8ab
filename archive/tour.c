#include "archive/tour.h"

#define BATCH 64

struct name {
	char *text;
	uint64_t ino;
	uint32_t type;
};

struct tour_level {
	struct tour_level *outer;
	uint64_t ino;
	size_t path_len, done;
	VEC(struct name) names;
};

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct name *)a)->text, ((const struct name *)b)->text);
}

static int add_name(struct tour_level *level, const struct segfs_dirent *entry)
{
	const struct name name = {strdup(entry->name), entry->ino, entry->type};

	if (name.text && !vec_push(&level->names, name))
		return 0;
	free(name.text);
	return -ENOMEM;
}

static int push(struct tour *tour, uint64_t dir)
{
	struct tour_level *level = calloc(1, sizeof(*level));
	struct segfs_dirent batch[BATCH];
	uint64_t cookie = 0;
	ssize_t count;
	int rc = 0;

	if (!level)
		return -ENOMEM;
	*level = (struct tour_level){
		.outer = tour->innermost, .ino = dir, .path_len = tour->path.len};
	tour->innermost = level;
	do {
		count = segfs_readdir(tour->fs, tour->at, dir, cookie, batch, BATCH);
		for (ssize_t i = 0; !rc && i < count; i++) {
			rc = add_name(level, &batch[i]);
			cookie = batch[i].next;
		}
	} while (!rc && count == BATCH);
	vec_sort(&level->names, compare_names);
	return count < 0 ? (int)count : rc;
}

static void pop(struct tour *tour)
{
	struct tour_level *level = tour->innermost;

	tour->innermost = level->outer;
	for (size_t i = 0; i < level->names.count; i++)
		free(level->names.at[i].text);
	free(level->names.at);
	free(level);
}

int tour_start(struct tour *tour, uint64_t dir, const char *prefix)
{
	int rc = bytes_add(&tour->path, prefix, strlen(prefix));

	return rc ? rc : push(tour, dir);
}

int tour_next(struct tour *tour)
{
	struct tour_level *level;
	const struct name *name;

	while ((level = tour->innermost) && level->done == level->names.count)
		pop(tour);
	if (!level)
		return 0;
	name = &level->names.at[level->done++];
	tour->name = name->text;
	tour->ino = name->ino;
	tour->type = name->type;
	bytes_cut(&tour->path, level->path_len);
	return bytes_add(&tour->path, name->text, strlen(name->text)) ? -ENOMEM : 1;
}

int tour_enter(struct tour *tour)
{
	int rc;

	/* Only damage puts a directory within itself, and following it would never end. */
	for (const struct tour_level *level = tour->innermost; level; level = level->outer) {
		if (level->ino == tour->ino)
			return -EUCLEAN;
	}
	rc = bytes_add(&tour->path, "/", 1);
	return rc ? rc : push(tour, tour->ino);
}

void tour_free(struct tour *tour)
{
	while (tour->innermost)
		pop(tour);
	free(tour->path.at);
}
