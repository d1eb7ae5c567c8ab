#include "segfs/base/counts.h"

#include "segfs/base/util.h"

#define LANES 8

static uint64_t group_of(uint64_t key)
{
	return key / LANES + 1;
}

static unsigned shift_of(uint64_t key)
{
	return (unsigned)(key % LANES) * 8;
}

static uint64_t lane_of(const struct map_cell *group, uint64_t key)
{
	return group ? group->number >> shift_of(key) & UINT8_MAX : 0;
}

static void subtract(struct map *map, struct map_cell *cell, uint64_t amount)
{
	cell->number -= amount;
	if (cell->number)
		return;
	map_remove(map, cell->key);
	map_shrink(map);
}

uint64_t counts_get(const struct counts *counts, uint64_t key)
{
	const struct map_cell *cell = map_find(&counts->large, key);

	return cell ? cell->number : lane_of(map_find(&counts->small, group_of(key)), key);
}

int counts_add(struct counts *counts, uint64_t key, uint64_t amount)
{
	struct map_cell *group = map_find(&counts->small, group_of(key)), *cell;
	uint64_t had = lane_of(group, key);

	if (!amount)
		return 0;
	if (amount <= UINT8_MAX - had && !map_find(&counts->large, key)) {
		group = group ? group : map_add(&counts->small, group_of(key));
		if (!group)
			return -ENOMEM;
		group->number += amount << shift_of(key);
		return 0;
	}
	cell = map_add(&counts->large, key);
	if (!cell)
		return -ENOMEM;
	cell->number += had + amount;
	if (group)
		subtract(&counts->small, group, had << shift_of(key));
	return 0;
}

int counts_reserve(struct counts *counts)
{
	int rc = map_reserve(&counts->small);

	return rc ? rc : map_reserve(&counts->large);
}

uint64_t counts_take(struct counts *counts, uint64_t key, uint64_t amount)
{
	struct map_cell *cell = map_find(&counts->large, key);
	struct map_cell *group = map_find(&counts->small, group_of(key));
	uint64_t had = cell ? cell->number : lane_of(group, key);

	amount = min64(amount, had);
	if (cell)
		subtract(&counts->large, cell, amount);
	else if (group)
		subtract(&counts->small, group, amount << shift_of(key));
	return had - amount;
}

uint64_t counts_next(const struct counts *counts, size_t *position)
{
	size_t lanes = counts->small.capacity * LANES, rest;
	const struct map_cell *cell;

	while (*position < lanes) {
		size_t lane = *position % LANES;

		cell = &counts->small.cells[(*position)++ / LANES];
		if (cell->key && lane_of(cell, lane))
			return (cell->key - 1) * LANES + lane;
	}
	rest = *position - lanes;
	cell = map_next(&counts->large, &rest);
	*position = lanes + rest;
	return cell ? cell->key : 0;
}

void counts_free(struct counts *counts)
{
	map_free(&counts->small);
	map_free(&counts->large);
}
