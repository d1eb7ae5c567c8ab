#include "segfs/repack/evict.h"

#include "segfs/index/checkpoint.h"
#include "segfs/repack/reclaim.h"
#include "segfs/repack/round.h"

#define DELETING_ROOM (128 * KIB)

int evict_seal(struct tidy *tidy, uint64_t *before)
{
	struct log *log = &tidy->engine->log;
	uint64_t head = log->head.serial;
	int rc = 0;

	/* The rest of the log's segment is given up, which must leave room to delete and repack. */
	while ((!rc || rc == RETRY) && log->head.serial == head)
		rc = space_available(tidy->engine, PURPOSE_DELETE) > log_room(log) + DELETING_ROOM
		             ? log_move_on(log, false)
		             : reclaim(tidy, true);
	if (log->head.serial != head && (rc == RETRY || rc == -ENOSPC))
		rc = 0;
	memset(tidy->cleaner->streams, 0, sizeof(tidy->cleaner->streams));
	*before = log->head.serial;
	if (!rc)
		rc = log_confirm(log, true);
	return rc ? rc : index_checkpoint(&tidy->engine->index);
}

static int list_victims(struct tidy *tidy, const struct map *serials, uint64_t before,
                        victim_list *victims)
{
	const struct map_cell *cell;
	struct victim victim = {0};
	int rc = 0;

	victims->count = 0;
	for (size_t i = 0; !rc && (cell = map_next(serials, &i));)
		if (cell->key < before &&
		    volume_get(&tidy->engine->vol, cell->key, &victim.segment) &&
		    !victim.segment.retired)
			rc = map_find(&tidy->cleaner->stuck, cell->key) ? -EUCLEAN
			                                                : vec_push(victims, victim);
	return rc;
}

int evict(struct tidy *tidy, const struct map *serials, uint64_t before)
{
	const struct round_options options = {
		.segments = UINT64_MAX, .bytes = 256 * MIB, .streams = 1, .thrifty = true};
	struct segfs_repack_result result = {0};
	victim_list victims = {0};
	int rc;

	while (!(rc = list_victims(tidy, serials, before, &victims)) && victims.count) {
		size_t stuck = tidy->cleaner->stuck.count;

		rc = round_run(tidy, &victims, &options, &result);
		if (!rc && stuck == tidy->cleaner->stuck.count)
			rc = reclaim(tidy, true);
		if (rc < 0)
			break;
	}
	vec_free(&victims);
	return rc;
}
