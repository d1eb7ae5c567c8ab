/* The lock numbers that one handle holds, as ranges that do not overlap. */
#ifndef RADOS_RANGES_H
#define RADOS_RANGES_H

#include "segfs/base/util.h"

struct range {
	uint64_t first, end;
	bool exclusive;
};

typedef VEC(struct range) range_list;

/* Gives a new list: `old` without the numbers of `range`, and then with that if `add`. */
int ranges_change(const range_list *old, struct range range, bool add, range_list *changed);

/* Whether another handle is kept from taking `wanted`. */
bool ranges_refuse(const range_list *held, struct range wanted);
/* Whether one of them has all of `wanted`, and is of the same kind. */
bool ranges_have(const range_list *held, struct range wanted);
bool ranges_have_exclusive(const range_list *held);

#endif
