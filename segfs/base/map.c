#include "segfs/base/map.h"

#include "segfs/base/util.h"

#define CAPACITY_MIN 16

static size_t home_of(const struct map *map, uint64_t key)
{
	key = (key ^ key >> 32) * UINT64_C(0x9e3779b97f4a7c15);
	return (size_t)(key >> 32) & (map->capacity - 1);
}

/* The key's cell, or the unused one where it would go. */
static struct map_cell *cell_for(const struct map *map, uint64_t key)
{
	size_t i = home_of(map, key);

	while (map->cells[i].key && map->cells[i].key != key)
		i = (i + 1) & (map->capacity - 1);
	return &map->cells[i];
}

struct map_cell *map_find(const struct map *map, uint64_t key)
{
	struct map_cell *cell = map->count ? cell_for(map, key) : NULL;

	return cell && cell->key ? cell : NULL;
}

static int resize(struct map *map, size_t capacity)
{
	struct map resized = {calloc(capacity, sizeof(*map->cells)), map->count, capacity};

	if (!resized.cells)
		return -ENOMEM;
	for (size_t i = 0; i < map->capacity; i++)
		if (map->cells[i].key)
			*cell_for(&resized, map->cells[i].key) = map->cells[i];
	free(map->cells);
	*map = resized;
	return 0;
}

int map_reserve(struct map *map)
{
	if ((map->count + 1) * 4 <= map->capacity * 3)
		return 0;
	return resize(map, max64(CAPACITY_MIN, map->capacity * 2));
}

void map_shrink(struct map *map)
{
	/* Without memory, it stays as it is. */
	if (map->capacity > CAPACITY_MIN && map->count < map->capacity / 4)
		(void)resize(map, map->capacity / 2);
}

struct map_cell *map_add(struct map *map, uint64_t key)
{
	struct map_cell *cell = map_find(map, key);

	if (cell)
		return cell;
	if (!key || map_reserve(map))
		return NULL;
	cell = cell_for(map, key);
	*cell = (struct map_cell){.key = key};
	map->count++;
	return cell;
}

void map_remove(struct map *map, uint64_t key)
{
	struct map_cell *cell = map_find(map, key);
	size_t mask = map->capacity - 1, hole;

	if (!cell)
		return;
	/* Pull later cells of the run back, so that no search stops short at the hole. */
	hole = (size_t)(cell - map->cells);
	for (size_t i = (hole + 1) & mask; map->cells[i].key; i = (i + 1) & mask) {
		if (((i - home_of(map, map->cells[i].key)) & mask) >= ((i - hole) & mask)) {
			map->cells[hole] = map->cells[i];
			hole = i;
		}
	}
	map->cells[hole].key = 0;
	map->count--;
}

struct map_cell *map_next(const struct map *map, size_t *position)
{
	while (*position < map->capacity)
		if (map->cells[(*position)++].key)
			return &map->cells[*position - 1];
	return NULL;
}

void map_free(struct map *map)
{
	free(map->cells);
	*map = (struct map){0};
}
