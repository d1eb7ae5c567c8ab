#include "tools/tally.h"

#include "tools/size.h"

static const struct {
	const char *title, *key;
} usages[USAGES] = {
	[USAGE_LIVE] = {"live", "live_bytes"},
	[USAGE_HISTORY] = {"history", "history_bytes"},
	[USAGE_RECLAIMABLE] = {"reclaimable", "reclaimable_bytes"},
	[USAGE_FREE] = {"free", "free_bytes"},
	[USAGE_SEGMENTS] = {"segments used", "segments_used"},
};

int tally_take(void *figures, const struct row *row)
{
	if (row->kind >= FIGURES)
		return -EPROTO;
	((uint64_t *)figures)[row->kind] = row->size;
	return 0;
}

void tally_print(const uint64_t figures[FIGURES])
{
	printf("%-14s%12s%12s\n", "", "before", "after");
	for (size_t i = 0; i < USAGES; i++) {
		uint64_t before = figures[FIGURE_BEFORE + i], after = figures[FIGURE_AFTER + i];

		if (i == USAGE_SEGMENTS)
			printf("%-14s%12" PRIu64 "%12" PRIu64 "\n", usages[i].title, before, after);
		else
			printf("%-14s%12s%12s\n", usages[i].title, size_format(before).text,
			       size_format(after).text);
	}
}

/* Nonzero if memory ran out. */
static int add_usage(json_t *object, const char *key, const uint64_t usage[USAGES])
{
	json_t *inner = json_object();
	int failed = 0;

	for (size_t i = 0; i < USAGES; i++)
		failed |= json_object_set_new(inner, usages[i].key,
		                              json_integer((json_int_t)usage[i]));
	return json_object_set_new(object, key, inner) | failed;
}

int tally_print_json(json_t *object, const uint64_t figures[FIGURES])
{
	if (!add_usage(object, "before", &figures[FIGURE_BEFORE]) &&
	    !add_usage(object, "after", &figures[FIGURE_AFTER]))
		return cli_print_json(object);
	json_decref(object);
	return cli_print_json(NULL);
}
