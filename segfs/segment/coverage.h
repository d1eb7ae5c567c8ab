/* Sets of logical ids, as masters list them and packed segments carry them. */
#ifndef SEGFS_SEGMENT_COVERAGE_H
#define SEGFS_SEGMENT_COVERAGE_H

#include "segfs/base/util.h"
#include "segfs/segment/format.h"

/* Ranges of logical ids, in order and apart. Past the limit the nearest two are joined. */
struct coverage {
	size_t count;
	struct id_range {
		uint32_t first, last;
	} ranges[MASTER_RANGES_MAX + 1];
};

bool coverage_has(const struct coverage *coverage, uint32_t id);
void coverage_add(struct coverage *coverage, uint32_t id);
void coverage_add_range(struct coverage *coverage, struct id_range range);

static inline struct coverage coverage_of_all(void)
{
	return (struct coverage){1, {{0, LOGICAL_ID_LIMIT - 1}}};
}

void coverage_encode(const struct coverage *coverage, struct disk_range *disk);
/* False unless there are 1 to MASTER_RANGES_MAX ranges, in order. */
bool coverage_parse(const struct disk_range *disk, size_t count, struct coverage *coverage);

#endif
