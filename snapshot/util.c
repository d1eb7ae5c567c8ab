#include "snapshot/util.h"

#include <stdarg.h>

int list_grow(void *items, size_t *room, size_t count, size_t item_size)
{
	size_t wanted = *room ? 2 * *room : 16;
	void *array;

	if (count < *room)
		return 0;
	memcpy(&array, items, sizeof(array));
	array = reallocarray(array, wanted, item_size);
	if (!array)
		return -ENOMEM;
	memcpy(items, &array, sizeof(array));
	*room = wanted;
	return 0;
}

const char *strings_keep(struct strings *strings, const char *text)
{
	char *copy = strdup(text);

	if (copy && !list_add(&strings->list, copy))
		return copy;
	free(copy);
	return NULL;
}

void strings_free(struct strings *strings)
{
	for (size_t i = 0; i < strings->list.count; i++)
		free(strings->list.at[i]);
	free(strings->list.at);
	*strings = (struct strings){0};
}

void describe_error(struct segfs_error *err, const char *format, ...)
{
	va_list args;

	if (!err)
		return;
	va_start(args, format);
	vsnprintf(err->message, sizeof(err->message), format, args);
	va_end(args);
}
