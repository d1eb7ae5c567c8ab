#include "rados/ranges.h"

int ranges_change(const range_list *old, struct range range, bool add, range_list *changed)
{
	*changed = (range_list){0};
	/* At most one is split in two. */
	if (vec_reserve(changed, old->count + 2))
		return -ENOMEM;
	for (size_t i = 0; i < old->count; i++) {
		struct range before = old->at[i], after = before;

		before.end = min64(before.end, range.first);
		after.first = max64(after.first, range.end);
		if (before.first < before.end)
			changed->at[changed->count++] = before;
		if (after.first < after.end)
			changed->at[changed->count++] = after;
	}
	if (add)
		changed->at[changed->count++] = range;
	return 0;
}

bool ranges_refuse(const range_list *held, struct range wanted)
{
	for (size_t i = 0; i < held->count; i++)
		if (held->at[i].first < wanted.end && wanted.first < held->at[i].end &&
		    (held->at[i].exclusive || wanted.exclusive))
			return true;
	return false;
}

bool ranges_have(const range_list *held, struct range wanted)
{
	for (size_t i = 0; i < held->count; i++)
		if (held->at[i].first <= wanted.first && wanted.end <= held->at[i].end &&
		    held->at[i].exclusive == wanted.exclusive)
			return true;
	return false;
}

bool ranges_have_exclusive(const range_list *held)
{
	for (size_t i = 0; i < held->count; i++)
		if (held->at[i].exclusive)
			return true;
	return false;
}
