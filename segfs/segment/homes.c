/* A slave's objects have their master's numbers, so its log segments carry ids besides their own.
 */
#include "segfs/segment/inventory.h"

int volume_house(struct volume *vol, uint64_t serial, uint32_t home)
{
	struct segment *segment;
	int rc = 0;

	pthread_mutex_lock(&vol->mutex);
	segment = inventory_find(vol, serial);
	if (segment && segment->kind == SEGMENT_LOG && segment->id != home) {
		struct map_cell *cell = map_add(&vol->homes, serial);

		if (cell && !cell->pointer)
			cell->pointer = calloc(1, sizeof(struct coverage));
		if (cell && cell->pointer)
			coverage_add(cell->pointer, home);
		else
			rc = -ENOMEM;
		segment->stale = true;
	}
	pthread_mutex_unlock(&vol->mutex);
	return rc;
}

void volume_add_housed(struct volume *vol, uint64_t serial, struct coverage *carried)
{
	const struct map_cell *cell;
	const struct coverage *housed;

	pthread_mutex_lock(&vol->mutex);
	cell = map_find(&vol->homes, serial);
	housed = cell ? cell->pointer : NULL;
	for (size_t i = 0; housed && i < housed->count; i++)
		coverage_add_range(carried, housed->ranges[i]);
	pthread_mutex_unlock(&vol->mutex);
}
