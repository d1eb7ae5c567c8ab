#include "snapshot/util.h"

const char *strings_keep(struct strings *strings, const char *text)
{
	char *copy = strdup(text);

	if (copy && !vec_push(&strings->list, copy))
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
