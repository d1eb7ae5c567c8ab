#include "segfs/repack/discard.h"

#include "segfs/index/changes.h"
#include "segfs/repack/evict.h"
#include "segfs/repack/reclaim.h"
#include "segfs/segment/table.h"

#define EDITS_MAX 128

/* A purge after the target may have thinned any extent of its file, so all of that goes. */
static bool must_go(const struct engine *engine, const struct record *record, uint64_t target)
{
	return record->create > target || (engine_purges(engine, record->object, target) &&
	                                   engine_purges(engine, record->object, target + 1));
}

static int log_edits(struct op *op, const record_list *records, bool erasing)
{
	int rc = change_begin(op);

	for (size_t i = 0; !rc && i < records->count; i++)
		rc = txn_delete_at(&op->engine->txn, &records->at[i],
		                   erasing ? records->at[i].create : 0);
	return rc ? rc : change_commit(op, PURPOSE_DELETE);
}

/* Erases a tree's later records; or else revives those that were there at the target. */
static int edit(struct tidy *tidy, int tree, bool erasing, uint64_t target)
{
	const struct tid_range later = {tidy->engine->replica.refill ? 0 : target + 1, UINT64_MAX};
	record_list records = {0};
	struct key next = {0};
	bool done = false;
	int rc = 0;

	while (!rc && !done) {
		struct entry entry;
		const struct record *record = &entry.record;

		rc = changes_next_in(&tidy->engine->index, &tidy->op.pins, tree, &next, later,
		                     &entry);
		done = rc == -ENOENT;
		if (done)
			rc = 0;
		else if (!rc && record_is_of_tree(record) &&
		         (erasing ? must_go(tidy->engine, record, target)
		                  : record_visible(record, target)))
			rc = vec_push(&records, *record);
		if (!rc && records.count >= (done ? 1 : EDITS_MAX)) {
			INSIST(rc, tidy, log_edits(&tidy->op, &records, erasing));
			records.count = 0;
		}
		if (!rc)
			rc = tidy_step(tidy);
	}
	vec_free(&records);
	return rc;
}

int discard_changes(struct tidy *tidy, uint64_t target)
{
	int rc = edit(tidy, TREE_LIVE, true, target);

	if (!rc)
		rc = edit(tidy, TREE_HISTORY, true, target);
	if (!rc)
		rc = edit(tidy, TREE_HISTORY, false, target);
	tidy->engine->index.totals.miscounted = true;
	tidy->cleaner->measured = tidy->cleaner->overlap_free = false;
	return rc;
}

/* A segment's last record is a commit, which has the newest TID there was. Does I/O. */
static bool was_written_after(struct volume *vol, const struct segment *segment, uint64_t tid)
{
	struct record last;
	struct table table;
	bool earlier = !table_open(&table, vol, segment->serial) &&
	               table_get(&table, segment->records - 1, &last) &&
	               last.type == RECORD_COMMIT && last.create <= tid;

	table_close(&table);
	return !earlier;
}

/* Before a refill it takes them all: a record that has been forgotten may be given again. */
int discard_commits(struct tidy *tidy, uint64_t target, uint64_t first_serial)
{
	struct engine *engine = tidy->engine;
	bool all = engine->replica.refill;
	segment_list list = {0};
	struct map serials = {0};
	uint64_t before = 0;
	int rc = evict_seal(tidy, &before);

	if (!rc)
		rc = volume_list(&engine->vol, false, &list);
	pthread_mutex_unlock(&engine->lock);
	for (size_t i = 0; !rc && i < list.count && list.at[i].serial < before; i++) {
		const struct segment *segment = &list.at[i];
		bool suspect = segment->serial >= first_serial ||
		               (segment->kind == SEGMENT_PACKED && segment->last_tid > target);

		if (suspect && kind_has_records(segment->kind) && !segment->retired &&
		    segment->records > 1 &&
		    (all || was_written_after(&engine->vol, segment, target)))
			rc = map_add(&serials, segment->serial) ? 0 : -ENOMEM;
	}
	pthread_mutex_lock(&engine->lock);
	if (!rc)
		rc = evict(tidy, &serials, before);
	vec_free(&list);
	map_free(&serials);
	return rc;
}
