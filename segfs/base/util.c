#include "segfs/base/util.h"

#include <stdarg.h>
#include <stdio.h>

int vec_grow(void *items, size_t *capacity, size_t needed, size_t item_size)
{
	size_t wanted = max64(max64(needed, 8), *capacity * 2);
	void *old, *grown;

	memcpy(&old, items, sizeof(old));
	grown = reallocarray(old, wanted, item_size);
	if (!grown)
		return -ENOMEM;
	memcpy(items, &grown, sizeof(grown));
	*capacity = wanted;
	return 0;
}

void vec_sort_items(void *items, size_t count, size_t item_size,
                    int (*compare)(const void *, const void *))
{
	if (count > 1)
		qsort(items, count, item_size, compare);
}

void error_format(struct segfs_error *err, const char *format, ...)
{
	va_list args;

	if (!err)
		return;
	va_start(args, format);
	vsnprintf(err->message, sizeof(err->message), format, args);
	va_end(args);
}
