#include "segfs/repack/shadow.h"

#include "segfs/index/scan.h"

/* Less than this is not worth rewriting an extent for. */
#define HIDDEN_MIN PIECE_SIZE

static int look(struct tidy *tidy, uint64_t at, const struct record *record, struct shadow *shadow)
{
	/* A rollback can lift a trim, so that does not count as hiding. */
	const struct inode untrimmed = {.st.ino = record->object};
	const struct window *window = &shadow->window;
	int rc = 0;

	if (shadow->object != record->object || shadow->at != at ||
	    window->start != window_of(record->key)) {
		tidy->op.at = at;
		PERSIST(rc, window_load(&tidy->op, &untrimmed, record->key, &shadow->window));
		tidy->op.at = SEGFS_NOW;
		shadow->object = rc ? 0 : record->object;
		shadow->at = at;
	}
	for (shadow->source = 0; !rc && shadow->source < window->records.count; shadow->source++) {
		const struct record *found = &window->records.at[shadow->source];

		if (found->key != record->key || found->create != record->create)
			continue;
		shadow->seen = 0;
		for (size_t i = 0; i < window->fragments.count; i++)
			if (window->fragments.at[i].source == shadow->source)
				shadow->seen +=
					window->fragments.at[i].to - window->fragments.at[i].from;
		break;
	}
	return rc == -EIO ? 0 : rc;
}

int64_t shadow_find(struct tidy *tidy, const gap_list *gaps, const struct record *record,
                    struct shadow *shadow)
{
	uint64_t at = engine_first_seen(tidy->engine, gaps, record), had, hidden;
	bool purged = engine_purged_until(tidy->engine, record->object) > record->create;
	int rc;

	shadow->seen = record->span;
	if (record->type != RECORD_EXTENT || (record->span <= HIDDEN_MIN && !purged) ||
	    at == record->create || at > engine_tid(tidy->engine) || !record_visible(record, at) ||
	    (record->flags & RECORD_LOST))
		return 0;
	rc = look(tidy, at, record, shadow);
	if (rc)
		return rc;
	had = record->span * (RECORD_THINNED_PARTS - (record->flags >> RECORD_THINNED_SHIFT)) /
	      RECORD_THINNED_PARTS;
	hidden = excess(had, shadow->seen);
	/* The few hidden bytes of a purged file may be the ones that matter. */
	if (hidden < HIDDEN_MIN)
		return purged && shadow->seen < record->span;
	return (int64_t)(record->data_length * hidden / had);
}

void shadow_erase(const struct shadow *shadow, uint8_t *bytes, struct record *record)
{
	const struct window *window = &shadow->window;
	uint64_t from = record->key,
		 parts = (record->span - shadow->seen) * RECORD_THINNED_PARTS / record->span;

	for (size_t i = 0; i < window->fragments.count; i++) {
		const struct fragment *fragment = &window->fragments.at[i];

		if (fragment->source == shadow->source) {
			memset(bytes + (from - record->key), 0, fragment->from - from);
			from = fragment->to;
		}
	}
	memset(bytes + (from - record->key), 0, record->key + record->span - from);
	record->flags &= (1U << RECORD_THINNED_SHIFT) - 1;
	record->flags |= (uint8_t)(min64(parts, RECORD_THINNED_PARTS - 1) << RECORD_THINNED_SHIFT);
}

struct measuring {
	struct tidy *tidy;
	const gap_list *gaps;
	struct map *by_serial;
	struct shadow shadow;
	uint64_t total;
	bool overlaps;
};

static int measure_tree(struct measuring *measuring, int tree)
{
	struct record last = {0};
	struct entry entry;
	struct scan scan;
	int rc;

	scan_objects(&scan, &measuring->tidy->engine->index.trees[tree], 0, UINT64_MAX);
	while ((rc = scan_entry(&scan, &entry))) {
		const struct record *record = &entry.record;
		int64_t slack = rc > 0 ? shadow_find(measuring->tidy, measuring->gaps, record,
		                                     &measuring->shadow)
		                       : 0;
		struct map_cell *cell =
			slack > 0 ? map_add(measuring->by_serial, record->serial) : NULL;

		if ((rc < 0 && rc != -EIO) || slack < 0 || (slack && !cell))
			return -ENOMEM;
		if (cell)
			cell->number += (uint64_t)slack;
		measuring->total += (uint64_t)slack;
		if (rc > 0 && (record->type == RECORD_EXTENT || record->type == RECORD_HOLE)) {
			measuring->overlaps |= measuring->shadow.seen < record->span ||
			                       (record->object == last.object &&
			                        record->key < last.key + last.span);
			last = *record;
		}
		rc = tidy_step(measuring->tidy);
		if (rc)
			break;
	}
	return rc;
}

int shadow_measure(struct tidy *tidy, const gap_list *gaps, struct map *by_serial, uint64_t *total)
{
	struct measuring measuring = {.tidy = tidy, .gaps = gaps, .by_serial = by_serial};
	struct cleaner *cleaner = tidy->cleaner;
	uint64_t shadowed = tidy->engine->shadowed;
	int rc = 0;

	*total = 0;
	if (!gaps->count || (cleaner->overlap_free && cleaner->shadowed_at == shadowed))
		return 0;
	tidy_stage(tidy, "measuring", 0);
	for (int t = TREE_LIVE; !rc && t <= TREE_HISTORY; t++)
		rc = measure_tree(&measuring, t);
	window_free(&measuring.shadow.window);
	cleaner->overlap_free = !rc && !measuring.overlaps;
	cleaner->shadowed_at = shadowed;
	*total = measuring.total;
	return rc;
}

int shadow_refresh(struct tidy *tidy)
{
	struct cleaner *cleaner = tidy->cleaner;
	uint64_t total;
	int rc;

	if (cleaner->measured)
		return 0;
	map_free(&cleaner->slack);
	cleaner->gone_measured = false;
	rc = shadow_measure(tidy, &tidy->engine->gaps, &cleaner->slack, &total);
	cleaner->measured = !rc;
	return rc;
}
