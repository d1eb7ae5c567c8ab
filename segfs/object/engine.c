#include "segfs/object/engine.h"

void engine_init(struct engine *engine, struct segfs_device *dev, const struct identity *identity,
                 const struct segfs_options *options)
{
	uint64_t cache_size = options->cache_size ? options->cache_size : SEGFS_CACHE_DEFAULT;

	*engine = (struct engine){
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.read_only = options->read_only,
		.unclaimed = PTHREAD_COND_INITIALIZER,
		.log_due = PTHREAD_COND_INITIALIZER,
		.index_due = PTHREAD_COND_INITIALIZER,
		.tidy_due = PTHREAD_COND_INITIALIZER,
	};
	volume_init(&engine->vol, dev, identity, &options->env);
	log_init(&engine->log, &engine->vol, &engine->lock);
	index_init(&engine->index, &engine->log, max64(cache_size, SEGFS_CACHE_MIN));
}

void engine_destroy(struct engine *engine)
{
	index_destroy(&engine->index);
	log_destroy(&engine->log);
	volume_destroy(&engine->vol);
	txn_free(&engine->txn);
	counts_free(&engine->holds);
	map_free(&engine->claimed);
	map_free(&engine->pinned);
	pthread_cond_destroy(&engine->unclaimed);
	pthread_cond_destroy(&engine->log_due);
	pthread_cond_destroy(&engine->index_due);
	pthread_cond_destroy(&engine->tidy_due);
	vec_free(&engine->gaps);
	map_free(&engine->purged);
	map_free(&engine->spared);
	pthread_mutex_destroy(&engine->lock);
}

/* What does not fit at the end of a segment is wasted, so a write is a small part of one. */
uint32_t engine_write_max(const struct engine *engine)
{
	return (uint32_t)min64(max64(engine->vol.identity.segment_size / 32, PAYLOAD_MAX), MIB);
}

uint64_t engine_durable_tid(struct engine *engine)
{
	const struct log *log = &engine->log;

	/* A slave's own transactions say nothing of what it shows, until all are durable. */
	if (engine->replica.slave) {
		if (log->flushed.sequence >= log->changed)
			engine->durable_tid = engine->replica.shown;
	} else if (log->flushed.tid >= log->spanning) {
		uint64_t tid = min64(log_whole_tid(log, &log->flushed), engine_tid(engine));
		/* The flush may have come in the middle of a compound. */
		const struct gap *gap = gaps_find(&engine->gaps, tid);

		engine->durable_tid = gap ? max64(engine->durable_tid, gap->first - 1) : tid;
	}
	return min64(engine->durable_tid, engine_tid(engine));
}

uint64_t engine_purged_until(const struct engine *engine, uint64_t ino)
{
	const struct map_cell *cell = ino ? map_find(&engine->purged, ino) : NULL;

	return cell ? cell->number : 0;
}

bool engine_purges(const struct engine *engine, uint64_t ino, uint64_t at)
{
	const struct map_cell *spared;

	if (at >= engine_purged_until(engine, ino))
		return false;
	spared = map_find(&engine->spared, ino);
	return !spared || at >= spared->number;
}

int engine_note_purge(struct engine *engine, uint64_t ino, uint64_t from, uint64_t until)
{
	if (map_reserve(&engine->purged) || (from && map_reserve(&engine->spared)))
		return -ENOMEM;
	engine->purge_changes++;
	map_remove(&engine->purged, ino);
	map_remove(&engine->spared, ino);
	if (from >= until)
		return 0;
	map_add(&engine->purged, ino)->number = until;
	if (from)
		map_add(&engine->spared, ino)->number = from;
	engine->purged_tid = max64(engine->purged_tid, until);
	return 0;
}

uint64_t engine_first_seen(const struct engine *engine, const gap_list *gaps,
                           const struct record *record)
{
	uint64_t child = record->type == RECORD_ENTRY ? record->span : 0;
	uint64_t tid = gaps_skip(gaps, record->create);

	for (;;) {
		if (engine_purges(engine, record->object, tid))
			tid = gaps_skip(gaps, engine_purged_until(engine, record->object));
		else if (engine_purges(engine, child, tid))
			tid = gaps_skip(gaps, engine_purged_until(engine, child));
		else
			return tid;
	}
}

bool engine_hides(const struct engine *engine, const gap_list *gaps, const struct record *record)
{
	return record->deleted && (record->type >= RECORD_SHARED ||
	                           engine_first_seen(engine, gaps, record) >= record->deleted);
}
