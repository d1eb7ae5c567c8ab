#include "segfs/object/gather.h"

#include "segfs/segment/fetch.h"

/* A compressed extent is one stroke, however much of its middle is hidden. */
static int plan_extent(const struct window *window, size_t source, uint64_t from, uint64_t to,
                       stroke_list *strokes)
{
	const struct record *record = &window->records.at[source];
	size_t first = strokes->count;

	for (size_t i = 0; i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];
		uint64_t start = max64(fragment->from, from), end = min64(fragment->to, to);

		if (fragment->source != source || start >= end)
			continue;
		if (strokes->count > first && record->codec != SEGFS_CODEC_NONE)
			strokes->at[first].to = end;
		else if (vec_push(strokes, ((struct stroke){*record, start, end})))
			return -ENOMEM;
	}
	return 0;
}

static int plan_zeros(const struct window *window, uint64_t from, uint64_t to, stroke_list *strokes)
{
	for (size_t i = 0; from < to; i++) {
		const struct fragment *data =
			i < window->fragments.count ? &window->fragments.at[i] : NULL;
		uint64_t end = data ? min64(data->from, to) : to;

		if (data && !fragment_is_data(window, data))
			continue;
		if (from < end &&
		    vec_push(strokes, ((struct stroke){{.type = RECORD_HOLE}, from, end})))
			return -ENOMEM;
		from = data ? max64(from, data->to) : to;
	}
	return 0;
}

static bool is_known(const struct window *window, uint64_t from, uint64_t to)
{
	for (size_t i = 0; window->horizon && i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];

		if (fragment->from <= from &&
		    window->records.at[fragment->source].create > window->horizon)
			from = max64(from, fragment->to);
	}
	return !window->horizon || from >= to;
}

int gather_plan(struct op *op, const struct window *window, uint64_t from, uint64_t to,
                stroke_list *strokes)
{
	size_t first = strokes->count;
	int rc = 0;

	from = max64(from, window->start);
	to = min64(to, window->start + WINDOW_SIZE);
	if (!is_known(window, from, to))
		return -EIO;
	for (size_t i = window->records.count; !rc && i--;) {
		const struct record *record = &window->records.at[i];

		if (record->type == RECORD_EXTENT && record->key < to &&
		    from < record->key + record->span)
			rc = plan_extent(window, i, from, to, strokes);
	}
	for (size_t i = first; !rc && i < strokes->count; i++)
		rc = log_make_readable(&op->engine->log, &strokes->at[i].record);
	return rc ? rc : plan_zeros(window, from, to, strokes);
}

int gather_read(struct op *op, const stroke_list *strokes, uint8_t *buf, uint64_t offset, bool once)
{
	struct engine *engine = op->engine;
	struct fetch fetch = {.reuse = once ? REUSE_NEVER : REUSE_UNLIKELY};
	int rc = 0;

	/* A round has its segments cached, and keeps the device busy. */
	if (engine->index.repacking && !once)
		fetch.reuse = REUSE_LIKELY;
	op_move_on(op);
	pthread_mutex_unlock(&engine->lock);
	for (size_t i = 0; i < strokes->count; i++) {
		const struct stroke *stroke = &strokes->at[i];

		fetch_want(&fetch, &stroke->record, stroke->to - stroke->from,
		           stroke->from - stroke->record.key);
	}
	fetch_read(&fetch, &engine->vol);
	for (size_t i = 0; !rc && i < strokes->count; i++) {
		const struct stroke *stroke = &strokes->at[i];
		uint8_t *out = buf + (stroke->from - offset);

		if (stroke->record.type == RECORD_HOLE)
			memset(out, 0, stroke->to - stroke->from);
		else
			rc = fetch_payload(&fetch, &engine->vol, &stroke->record, out,
			                   stroke->to - stroke->from,
			                   stroke->from - stroke->record.key);
	}
	fetch_free(&fetch);
	pthread_mutex_lock(&engine->lock);
	return op_after_read(op, rc);
}

int gather_encode(struct op *op, const struct window *window, uint64_t from, uint64_t to,
                  struct payload *payload)
{
	struct engine *engine = op->engine;
	stroke_list strokes = {0};
	uint8_t *bytes = malloc(to - from);
	int rc = bytes ? gather_plan(op, window, from, to, &strokes) : -ENOMEM;

	if (!rc)
		rc = gather_read(op, &strokes, bytes, from, false);
	if (!rc) {
		pthread_mutex_unlock(&engine->lock);
		rc = payload_encode(bytes, to - from, (enum segfs_codec)engine->codec, payload);
		pthread_mutex_lock(&engine->lock);
	}
	vec_free(&strokes);
	free(bytes);
	return rc;
}
