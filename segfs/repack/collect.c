/* Finds out which of a victim's records are still needed. */
#include "segfs/log/walk.h"
#include "segfs/repack/gone.h"
#include "segfs/repack/round.h"
#include "segfs/segment/checksum.h"

/* What a victim's table has of what the index counts. */
struct found {
	uint64_t masters, others;
};

static int judge(struct round *round, const struct segment *victim, struct item *item)
{
	const struct round_options *options = round->options;
	const struct record cured = remedy_record(options->remedy, &item->record), *record = &cured;
	struct tidy *tidy = round->tidy;
	int gone = record_is_master(record)
	                   ? gone_check(tidy, record->object)
	                   : engine_hides(tidy->engine, &tidy->engine->gaps, record);
	int64_t slack = gone ? 0 : shadow_find(tidy, &tidy->engine->gaps, record, &round->shadow);
	uint64_t cost;

	if (gone < 0 || slack < 0)
		return gone < 0 ? gone : (int)slack;
	item->drop = gone;
	item->thin = slack > 0;
	if (record->deleted && options->streams > STREAM_HISTORY)
		item->stream = STREAM_HISTORY;
	else if (victim->kind == SEGMENT_PACKED && options->streams > STREAM_LASTING)
		item->stream = STREAM_LASTING;
	if (gone)
		return 0;
	cost = record_cost(record) + (record->deleted ? sizeof(struct disk_deletion) : 0);
	if ((options->recompress && record->type == RECORD_EXTENT) ||
	    (slack && engine_purged_until(tidy->engine, record->object)))
		cost += excess(record->span + record->span / 512, record->data_length);
	/* Zeros compress to less than 1/128; what does not compress at all is kept as it is. */
	else if (record->codec == SEGFS_CODEC_NONE && slack && !round->wary)
		cost -= excess((uint64_t)slack, record->span / 32);
	item->cost = (uint32_t)cost;
	round->bytes += cost;
	round->largest = max64(round->largest, cost);
	return 0;
}

/* Notes that a leaf will be written again, and so will the nodes above it. */
static int note_nodes(struct round *round, const struct page *leaf)
{
	const struct node *node =
		(const struct node *)((const char *)leaf - offsetof(struct node, page));

	for (; node; node = node->parent) {
		const struct key last = page_key(&node->page, page_count(&node->page) - 1);
		uint64_t name = checksum(&last, sizeof(last), node->page.level) | 1;

		if (map_find(&round->nodes, name))
			break;
		if (!map_add(&round->nodes, name))
			return -ENOMEM;
		round->node_bytes += node->stored ? node->stored : NODE_SIZE;
	}
	return 0;
}

/* Adds the record's cost to *found, if the index has it. */
static int consider(struct round *round, const struct segment *victim, const struct record *record,
                    struct found *found)
{
	struct tidy *tidy = round->tidy;
	struct item item = {0};
	struct entry entry;
	int rc;

	PERSIST(rc, index_find(&tidy->engine->index, &tidy->op.pins, record->object, record->key,
	                       record->create, &entry));
	if (rc || entry.record.serial != record->serial || entry.record.index != record->index)
		return rc == -ENOENT ? 0 : rc;
	item.record = entry.record;
	/* A repair marks a lost extent in the table alone. */
	item.record.flags |= record->flags & RECORD_LOST;
	if (note_nodes(round, entry.leaf))
		return -ENOMEM;
	*(record_is_master(record) ? &found->masters : &found->others) += record_cost(&item.record);
	rc = judge(round, victim, &item);
	/* A name that is dropped leaves a second tree too. */
	if (item.drop && record->type == RECORD_ENTRY)
		round->node_bytes += NODE_SIZE;
	return rc ? rc : vec_push(&round->items, item);
}

/* Without the lock. 1 if there was another batch. */
static int read_batch(struct walk *walk, record_list *records)
{
	int rc = walk_next(walk);

	records->count = 0;
	for (uint32_t i = walk->first; rc > 0 && i < walk->end; i++) {
		struct record record;

		if (walk_record(walk, i, &record) && record_is_indexed(&record) &&
		    vec_push(records, record))
			rc = -ENOMEM;
	}
	return rc;
}

static int consider_all(struct round *round, const struct segment *victim,
                        const record_list *records, struct found *found)
{
	int rc = 0;

	for (size_t i = 0; !rc && i < records->count; i++) {
		rc = consider(round, victim, &records->at[i], found);
		if (!rc)
			rc = tidy_step(round->tidy);
	}
	return rc;
}

static int consider_table(struct round *round, const struct segment *victim, struct found *found)
{
	struct engine *engine = round->tidy->engine;
	record_list records = {0};
	struct walk walk;
	int rc = walk_open(&walk, &engine->vol, victim, true);

	while (!rc) {
		pthread_mutex_unlock(&engine->lock);
		rc = read_batch(&walk, &records);
		pthread_mutex_lock(&engine->lock);
		if (rc <= 0)
			break;
		rc = consider_all(round, victim, &records, found);
	}
	walk_close(&walk);
	vec_free(&records);
	return rc;
}

int round_collect(struct round *round, const struct segment *victim)
{
	const struct remedy *remedy = round->options->remedy;
	struct found found = {0};
	struct segment now;
	int rc = remedy ? consider_all(round, victim, &remedy->records, &found)
	                : consider_table(round, victim, &found);

	/* The index's own count shows whether it has a record here that the segment has lost. */
	if (rc || found.others != victim->live_bytes + victim->history_bytes)
		return rc ? rc : -EIO;
	/* A master may have moved out meanwhile. */
	return volume_get(&round->tidy->engine->vol, victim->serial, &now) &&
	                       found.masters < now.master_bytes
	               ? -EIO
	               : 0;
}
