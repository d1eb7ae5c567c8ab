#include "segfs/object/window.h"

#include "segfs/object/loss.h"

/* Only a window that damage keeps from being rewritten grows this far. */
#define RECORDS_MAX 1024U

static int newest_first(const void *a, const void *b)
{
	return compare64(((const struct record *)b)->create, ((const struct record *)a)->create);
}

static bool is_trimmed(const struct inode *inode, const struct record *record)
{
	return record->create < inode->trim.tid && record->key >= inode->trim.from &&
	       record->key < inode->trim.to;
}

/* Lets the record show wherever no newer one does. There is room for the fragments. */
static void show(struct window *window, size_t source)
{
	const struct record *record = &window->records.at[source];
	struct fragment *at = window->fragments.at;
	uint64_t from = record->key, to = from + record->span;

	for (size_t i = 0; from < to; i++) {
		size_t after = window->fragments.count - i;

		if (!after || from < at[i].from) {
			uint64_t end = after ? min64(to, at[i].from) : to;

			memmove(&at[i + 1], &at[i], after * sizeof(*at));
			at[i] = (struct fragment){from, end, source};
			window->fragments.count++;
		}
		from = max64(from, at[i].to);
	}
}

static int resolve(const struct inode *inode, struct window *window)
{
	window->fragments.count = 0;
	if (vec_reserve(&window->fragments, 2 * window->records.count))
		return -ENOMEM;
	for (size_t i = 0; i < window->records.count; i++)
		if (!is_trimmed(inode, &window->records.at[i]))
			show(window, i);
	return 0;
}

int window_load(struct op *op, const struct inode *inode, uint64_t offset, struct window *window)
{
	uint64_t start = window_of(offset), end = start + WINDOW_SIZE;
	int rc;

	window->start = start;
	window->records.count = 0;
	rc = op_collect(op, inode->st.ino, start, end - 1, RECORDS_MAX + 1, &window->records);
	if (!rc)
		rc = loss_horizon(op, inode->st.ino, &window->horizon);
	if (rc)
		return rc;
	if (window->records.count > RECORDS_MAX)
		return -EIO;
	for (size_t i = 0; i < window->records.count; i++) {
		const struct record *record = &window->records.at[i];

		if ((record->type != RECORD_EXTENT && record->type != RECORD_HOLE) ||
		    !record->span || record->span > end - record->key)
			return -EIO;
	}
	vec_sort(&window->records, newest_first);
	return resolve(inode, window);
}

int window_load_next(struct op *op, const struct inode *inode, uint64_t offset, uint64_t end,
                     struct window *window)
{
	uint64_t key;
	int rc = offset < end ? op_next_key(op, inode->st.ino, window_of(offset),
	                                    window_of(end - 1) + WINDOW_SIZE - 1, &key)
	                      : -ENOENT;

	return rc ? rc : window_load(op, inode, key, window);
}

void window_free(struct window *window)
{
	vec_free(&window->records);
	vec_free(&window->fragments);
}

uint64_t window_data_bytes(const struct window *window)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < window->fragments.count; i++)
		if (fragment_is_data(window, &window->fragments.at[i]))
			bytes += window->fragments.at[i].to - window->fragments.at[i].from;
	return bytes;
}

static bool hides_data(const struct window *window, const struct fragment *hole, const bool *needed)
{
	for (size_t i = hole->source + 1; i < window->records.count; i++) {
		const struct record *record = &window->records.at[i];

		if (needed[i] && record->type == RECORD_EXTENT && record->key < hole->to &&
		    hole->from < record->key + record->span)
			return true;
	}
	return false;
}

static void find_needed(const struct window *window, bool *needed)
{
	const struct fragment *fragments = window->fragments.at;

	for (size_t i = 0; i < window->fragments.count; i++)
		if (fragment_is_data(window, &fragments[i]))
			needed[fragments[i].source] = true;
	for (size_t i = 0; i < window->fragments.count; i++)
		if (!needed[fragments[i].source] && hides_data(window, &fragments[i], needed))
			needed[fragments[i].source] = true;
}

int window_overlay(struct op *op, struct inode *inode, struct window *window, uint64_t from,
                   uint64_t to, struct payload *payload)
{
	struct txn *txn = &op->engine->txn;
	struct record newest = {.object = inode->st.ino,
	                        .key = from,
	                        .create = txn->tid,
	                        .span = to - from,
	                        .type = payload ? RECORD_EXTENT : RECORD_HOLE,
	                        .flags = RECORD_BURIES};
	record_list *records = &window->records;
	uint64_t before = window_data_bytes(window);
	bool needed[RECORDS_MAX + 1] = {0};
	size_t kept = 0;
	int rc = vec_reserve(records, 1);

	if (rc)
		return rc;
	memmove(records->at + 1, records->at, records->count++ * sizeof(newest));
	records->at[0] = newest;
	rc = resolve(inode, window);
	if (rc)
		return rc;
	inode->st.data_bytes = excess(inode->st.data_bytes + window_data_bytes(window), before);
	find_needed(window, needed);
	for (size_t i = 1; !rc && i < records->count; i++) {
		if (!needed[i])
			rc = change_delete(op, &records->at[i]);
		else if (records->at[i].key == from)
			newest.flags = 0;
		kept += needed[i];
		op->engine->shadowed += needed[i] && records->at[i].key < to &&
		                        from < records->at[i].key + records->at[i].span;
	}
	if (rc || !needed[0])
		return rc;
	if (kept >= RECORDS_MAX)
		return -EIO;
	return payload ? txn_put_payload(txn, newest, payload) : txn_put(txn, newest, NULL, 0);
}
