#include "segfs/repack/round.h"

#include <inttypes.h>

#include "segfs/base/env.h"
#include "segfs/index/checkpoint.h"

/* Bounds the memory of a round, unless one segment has more. */
#define ITEMS_MAX 300000
#define VICTIMS_MAX 256
#define LOG_ROOM_MIN (64 * KIB)
/* How much worse an entry may compress once it points elsewhere. */
#define ENTRY_GROWTH 16

/* The free segments that its checkpoint needs. At worst that writes the whole index. */
static uint64_t owed(const struct round *round)
{
	struct index *index = &round->tidy->engine->index;

	return index_needs(
		index, min64(round->node_bytes + round->node_bytes / 8, index->cache.stored_bytes) +
			       round->items.count * ENTRY_GROWTH);
}

/* How many free segments the round can have, and still leave those. */
static uint64_t allowance(const struct round *round)
{
	struct engine *engine = round->tidy->engine;
	uint64_t others =
		owed(round) + (log_room(&engine->log) < LOG_ROOM_MIN || engine->log.switching);

	return min64(excess(volume_vacant(&engine->vol), others), round->options->segments);
}

static bool fits(const struct round *round, uint64_t bytes)
{
	const struct cleaner *cleaner = round->tidy->cleaner;
	struct volume *vol = &cleaner->engine->vol;

	return owed(round) <= volume_vacant(vol) &&
	       bytes <= pack_room(cleaner) + allowance(round) * pack_capacity(vol);
}

/*
 * Copies can be larger than their originals: history is, and data that is recompressed. They
 * can also leave more unused at the ends of segments, which must not cost the room for deleting.
 */
static bool is_affordable(const struct round *round, uint64_t emptied)
{
	struct engine *engine = round->tidy->engine;
	uint64_t size = engine->vol.identity.segment_size;
	uint64_t ends = (round->bytes / pack_capacity(&engine->vol) + 1) * round->largest;
	int64_t spare = space_balance(engine, PURPOSE_TIDY) +
	                (int64_t)min64(pack_room(round->tidy->cleaner), size);

	return !round->options->thrifty ||
	       (round->bytes <= emptied + space_available(engine, PURPOSE_GROW) &&
	        round->bytes + ends <= (round->victims.count + 1) * (size - DATA_START) +
	                                       (spare > 0 ? (uint64_t)spare : 0));
}

/* Adds the victim, unless it is damaged or too much. */
static int take(struct round *round, const struct segment *victim)
{
	struct tidy *tidy = round->tidy;
	const struct round before = *round;
	uint64_t emptied =
		round->emptied + max64(victim->append + (uint64_t)victim->records * RECORD_SIZE,
	                               pack_capacity(&tidy->engine->vol));
	int rc = round_collect(round, victim);

	if (!rc && fits(round, round->bytes) && is_affordable(round, emptied)) {
		round->emptied = emptied;
		return vec_push(&round->victims, *victim);
	}
	round->items.count = before.items.count;
	round->bytes = before.bytes;
	round->largest = before.largest;
	round->node_bytes = before.node_bytes;
	/* The next victim may then count a node twice, but will not miss one. */
	map_free(&round->nodes);
	if (rc != -EIO)
		return rc ? rc : -ENOSPC;
	env_report(&tidy->engine->vol.env,
	           "segment %" PRIu64
	           " is damaged, and cannot be repacked; run segfs fsck --repair",
	           victim->serial);
	return map_add(&tidy->cleaner->stuck, victim->serial) ? 0 : -ENOMEM;
}

static int gather(struct round *round, const victim_list *victims)
{
	unsigned misfits = 0;

	for (size_t i = 0; i < victims->count && round->victims.count < VICTIMS_MAX && misfits < 2;
	     i++) {
		const struct victim *victim = &victims->at[i];
		struct segment segment;
		int rc;

		if (round->victims.count &&
		    (round->bytes >= round->options->bytes ||
		     round->items.count + victim->segment.records > ITEMS_MAX))
			break;
		if (!fits(round, round->bytes + victim->keep) ||
		    map_find(&round->tidy->cleaner->stuck, victim->segment.serial) ||
		    !volume_get(&round->tidy->engine->vol, victim->segment.serial, &segment))
			continue;
		rc = take(round, &segment);
		if (rc && rc != -ENOSPC)
			return rc;
		misfits += rc == -ENOSPC;
	}
	return 0;
}

static int by_leaf(const void *left, const void *right)
{
	const struct item *a = left, *b = right;
	const struct key first = entry_key(&a->record), second = entry_key(&b->record);

	return !a->record.deleted != !b->record.deleted ? !a->record.deleted - !b->record.deleted
	                                                : key_compare(&first, &second);
}

/* Only a moved master can have left the index meanwhile, by moving again. */
static int switch_item(struct tidy *tidy, const struct item *item)
{
	struct index *index = &tidy->engine->index;
	struct pins *pins = &tidy->op.pins;
	int rc;

	PERSIST(rc, item->drop ? index_forget(index, pins, &item->record)
	                       : index_relocate(index, pins, &item->record, &item->copy));
	return rc == -ENOENT && record_is_master(&item->record) ? 0 : rc;
}

static void adopt(struct round *round)
{
	struct engine *engine = round->tidy->engine;
	struct index *index = &engine->index;

	for (size_t i = 0; i < round->packer.written.count; i++) {
		const struct position *end = &round->packer.written.at[i].at;

		volume_extend(&engine->vol, end->serial, end->append, end->records, true);
		volume_set_moving(&engine->vol, end->serial, false);
	}
	for (size_t i = 0; i < round->victims.count; i++) {
		const struct segment *victim = &round->victims.at[i];

		volume_set_moving(&engine->vol, victim->serial, true);
		map_remove(&round->tidy->cleaner->slack, victim->serial);
		if (victim->kind == SEGMENT_LOG)
			index->intact = max64(index->intact, victim->serial + 1);
	}
	index->round = volume_new_round(&engine->vol);
}

/* Half of this must never reach a checkpoint, so it cannot stop, and failing is final. */
static int switch_over(struct round *round)
{
	struct tidy *tidy = round->tidy;
	struct engine *engine = tidy->engine;
	int rc = 0;

	pthread_mutex_unlock(&engine->lock);
	vec_sort(&round->items, by_leaf);
	pthread_mutex_lock(&engine->lock);
	index_freeze(&engine->index, true);
	for (size_t i = 0; !rc && i < round->items.count; i++) {
		rc = switch_item(tidy, &round->items.at[i]);
		tidy_step(tidy);
	}
	if (rc)
		rc = volume_fail(&engine->vol, rc, "cannot update the index after repacking");
	else
		adopt(round);
	index_freeze(&engine->index, false);
	return rc;
}

/* Each stream would like a segment of its own, but they share if that is more than can be spared.
 */
static uint64_t segments_needed(const struct round *round)
{
	struct engine *engine = round->tidy->engine;
	uint64_t capacity = pack_capacity(&engine->vol);
	uint64_t wanted = round->bytes ? round->bytes / capacity + round->options->streams : 0;
	uint64_t least =
		(excess(round->bytes, pack_room(round->tidy->cleaner)) + capacity - 1) / capacity;
	uint64_t spare = space_available(engine, PURPOSE_GROW) / engine->vol.identity.segment_size;

	return min64(wanted, max64(least, round->victims.count + spare));
}

static int execute(struct round *round, struct segfs_repack_result *result)
{
	struct engine *engine = round->tidy->engine;
	struct segfs_repack_result done = *result;
	int rc;

	engine->promised = min64(segments_needed(round), allowance(round));
	/* Writers count on getting back from the round what it borrows from its reserve. */
	engine->borrowed = min64(engine->promised, round->victims.count);
	engine->index.owed = owed(round);
	engine->packing_room = 0;
	round->packer = (struct packer){
		.cleaner = round->tidy->cleaner, .vol = &engine->vol, .tid = engine->log.head.tid};
	rc = round_copy(round, &done);
	engine->borrowed = min64(engine->borrowed, round->packer.allocated);
	engine->promised = 0;
	if (!rc)
		rc = switch_over(round);
	done.segments_filled += round->packer.allocated;
	done.segments_emptied += round->victims.count;
	pack_end(&round->packer, !rc);
	if (!rc)
		rc = index_checkpoint(&engine->index);
	engine->borrowed = engine->index.owed = 0;
	engine->packing_room = pack_room(round->tidy->cleaner);
	if (!rc)
		*result = done;
	return rc;
}

static int attempt(struct tidy *tidy, const victim_list *victims,
                   const struct round_options *options, bool wary,
                   struct segfs_repack_result *result)
{
	struct round round = {.tidy = tidy, .options = options, .wary = wary};
	int rc;

	tidy->engine->index.repacking = true;
	rc = gather(&round, victims);
	/* Meanwhile others may have taken the room that the first victims were to go to. */
	index_await(&tidy->engine->index);
	if (!rc && round.victims.count && !fits(&round, round.bytes))
		rc = -EAGAIN;
	if (!rc && round.victims.count)
		rc = execute(&round, result);
	tidy->engine->index.repacking = false;
	if (!rc)
		rc = (int)round.victims.count;
	vec_free(&round.items);
	vec_free(&round.victims);
	map_free(&round.nodes);
	window_free(&round.shadow.window);
	return rc;
}

int round_run(struct tidy *tidy, const victim_list *victims, const struct round_options *options,
              struct segfs_repack_result *result)
{
	struct engine *engine = tidy->engine;
	/* The victims must be on the device, and the last round must have had its checkpoint. */
	int rc = engine->index.round == engine->vol.hint.round ? log_sync(&engine->log)
	                                                       : index_checkpoint(&engine->index);

	/* Whoever has no checkpoint finds the end of the log by its last commit. */
	if (!rc && engine->log.head.records == 1)
		rc = log_confirm(&engine->log, true);
	if (rc)
		return rc;
	for (bool wary = false;; wary |= rc == -ENOSPC) {
		rc = attempt(tidy, victims, options, wary, result);
		/* Copies that did not fit have saved less by thinning than was hoped. */
		if (rc != -EAGAIN &&
		    (rc != -ENOSPC || wary || engine->index.round != engine->vol.hint.round))
			return rc;
	}
}
