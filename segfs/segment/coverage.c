#include "segfs/segment/coverage.h"

bool coverage_has(const struct coverage *coverage, uint32_t id)
{
	for (size_t i = 0; i < coverage->count; i++)
		if (coverage->ranges[i].first <= id && id <= coverage->ranges[i].last)
			return true;
	return false;
}

static uint32_t gap_after(const struct coverage *coverage, size_t i)
{
	return coverage->ranges[i + 1].first - coverage->ranges[i].last - 1;
}

void coverage_add(struct coverage *coverage, uint32_t id)
{
	if (!coverage_has(coverage, id))
		coverage_add_range(coverage, (struct id_range){id, id});
}

void coverage_add_range(struct coverage *coverage, struct id_range range)
{
	struct id_range *ranges = coverage->ranges;
	size_t kept = 0, i;

	for (i = 0; i < coverage->count; i++) {
		if (ranges[i].last < range.first || range.last < ranges[i].first)
			ranges[kept++] = ranges[i];
		else
			range = (struct id_range){(uint32_t)min64(range.first, ranges[i].first),
			                          (uint32_t)max64(range.last, ranges[i].last)};
	}
	coverage->count = kept + 1;
	for (i = kept; i && ranges[i - 1].first > range.first; i--)
		ranges[i] = ranges[i - 1];
	ranges[i] = range;
	while (coverage->count > 1) {
		size_t nearest = 0;

		for (i = 1; i + 1 < coverage->count; i++)
			if (gap_after(coverage, i) < gap_after(coverage, nearest))
				nearest = i;
		if (gap_after(coverage, nearest) && coverage->count <= MASTER_RANGES_MAX)
			break;
		ranges[nearest].last = ranges[nearest + 1].last;
		coverage->count--;
		memmove(&ranges[nearest + 1], &ranges[nearest + 2],
		        (coverage->count - nearest - 1) * sizeof(ranges[0]));
	}
}

void coverage_encode(const struct coverage *coverage, struct disk_range *disk)
{
	for (size_t i = 0; i < coverage->count; i++)
		disk[i] = (struct disk_range){put32(coverage->ranges[i].first),
		                              put32(coverage->ranges[i].last)};
}

bool coverage_parse(const struct disk_range *disk, size_t count, struct coverage *coverage)
{
	struct id_range *ranges = coverage->ranges;

	if (!count || count > MASTER_RANGES_MAX)
		return false;
	coverage->count = count;
	for (size_t i = 0; i < count; i++) {
		ranges[i] = (struct id_range){get32(disk[i].first), get32(disk[i].last)};
		if (ranges[i].first > ranges[i].last || ranges[i].last >= LOGICAL_ID_LIMIT ||
		    (i && ranges[i].first <= ranges[i - 1].last))
			return false;
	}
	return true;
}
