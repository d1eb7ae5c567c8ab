/* A hash table from nonzero 64-bit keys to a number or a pointer. All zeros is empty. */
#ifndef SEGFS_BASE_MAP_H
#define SEGFS_BASE_MAP_H

#include <stddef.h>
#include <stdint.h>

struct map_cell {
	uint64_t key; /* 0 in an unused cell */
	union {
		uint64_t number;
		void *pointer;
	};
};

struct map {
	struct map_cell *cells;
	size_t count, capacity;
};

/* A cell lasts until the next map_add() or map_remove(). */
struct map_cell *map_find(const struct map *map, uint64_t key);
/* Finds the key, or adds it with the value 0. NULL if memory ran out. */
struct map_cell *map_add(struct map *map, uint64_t key);
/* Makes sure that the next map_add() succeeds. */
int map_reserve(struct map *map);
void map_remove(struct map *map, uint64_t key);
/* Gives memory back if most cells are unused, which moves the rest. It keeps a reservation. */
void map_shrink(struct map *map);
/* Visits every cell, starting from *position == 0; NULL at the end. */
struct map_cell *map_next(const struct map *map, size_t *position);
void map_free(struct map *map);

#endif
