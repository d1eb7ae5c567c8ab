#include "segfs/object/gaps.h"

/* The first gap that ends at `tid` or later. */
static size_t search(const gap_list *gaps, uint64_t tid)
{
	size_t low = 0, high = gaps->count;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (gaps->at[middle].last < tid)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

const struct gap *gaps_find(const gap_list *gaps, uint64_t tid)
{
	size_t i = search(gaps, tid);

	return i < gaps->count && gaps->at[i].first <= tid ? &gaps->at[i] : NULL;
}

int gaps_add(gap_list *gaps, struct gap gap)
{
	size_t i = search(gaps, excess(gap.first, 1)), end = i;

	if (gap.first > gap.last)
		return 0;
	if (vec_reserve(gaps, 1))
		return -ENOMEM;
	for (; end < gaps->count && gaps->at[end].first <= gap.last + 1; end++)
		gap = (struct gap){min64(gap.first, gaps->at[end].first),
		                   max64(gap.last, gaps->at[end].last)};
	memmove(&gaps->at[i + 1], &gaps->at[end], (gaps->count - end) * sizeof(gap));
	gaps->count = gaps->count + 1 - (end - i);
	gaps->at[i] = gap;
	return 0;
}

int gaps_spare(gap_list *gaps, uint64_t tid)
{
	size_t i = search(gaps, tid);
	struct gap gap;

	if (!gaps_find(gaps, tid))
		return 0;
	gap = gaps->at[i];
	memmove(&gaps->at[i], &gaps->at[i + 1], (--gaps->count - i) * sizeof(gap));
	return gaps_add(gaps, (struct gap){gap.first, tid - 1}) ||
	                       gaps_add(gaps, (struct gap){tid + 1, gap.last})
	               ? -ENOMEM
	               : 0;
}

int gaps_copy(gap_list *to, const gap_list *from)
{
	to->count = 0;
	if (vec_reserve(to, from->count))
		return -ENOMEM;
	for (size_t i = 0; i < from->count; i++)
		to->at[to->count++] = from->at[i];
	return 0;
}

uint64_t gaps_skip(const gap_list *gaps, uint64_t tid)
{
	const struct gap *gap = gaps_find(gaps, tid);

	return gap ? gap->last + 1 : tid;
}
