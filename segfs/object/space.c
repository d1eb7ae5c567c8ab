#include "segfs/object/space.h"

#include "segfs/index/checkpoint.h"

/* For the commits that opening, syncing and closing write, which are never refused. */
#define COMMIT_RESERVE (128 * KIB)

static uint64_t unallocated(struct engine *engine, const struct usage *usage)
{
	const struct identity *identity = &engine->vol.identity;

	return log_room(&engine->log) +
	       excess(identity->slots, usage->segments + engine->promised) * identity->segment_size;
}

uint64_t space_reserves(struct engine *engine, enum purpose purpose)
{
	uint64_t size = engine->vol.identity.segment_size;
	uint64_t for_deleting = max64(MIB, volume_size(&engine->vol) / 128);
	uint64_t kept = index_headroom(&engine->index, purpose < PURPOSE_DELETE ? DIRTY_MIN : 0) +
	                excess(REPACK_RESERVE, engine->borrowed) * size;

	/* Undoing a compound gives up the rest of the log's segment. */
	if (purpose == PURPOSE_GROW)
		kept += for_deleting + (engine->compound.open ? size : 0);
	else if (purpose == PURPOSE_TIDY)
		kept += for_deleting - for_deleting / 4;
	else
		/* Room for copies is part of their reserve, or what a round wins could be out of
		 * reach. */
		kept = excess(kept, min64(engine->packing_room, size));
	if (purpose == PURPOSE_REPAIR)
		kept = excess(kept, size);
	/* A round's checkpoint needs whole segments, and also writes what others change meanwhile.
	 */
	if (engine->index.owed)
		kept = max64(kept, (engine->index.owed + 1) * size +
		                           engine->index.cache.dirty_bytes *
		                                   volume_index_copies(&engine->vol));
	return COMMIT_RESERVE + kept;
}

int64_t space_balance(struct engine *engine, enum purpose purpose)
{
	struct usage usage = volume_usage(&engine->vol);

	return (int64_t)(unallocated(engine, &usage) - space_reserves(engine, purpose));
}

uint64_t space_available(struct engine *engine, enum purpose purpose)
{
	int64_t balance = space_balance(engine, purpose);

	return balance > 0 ? (uint64_t)balance : 0;
}

uint64_t space_attainable(struct engine *engine)
{
	struct segfs_info info;

	space_report(engine, &info);
	return info.available_bytes;
}

/* Takes up to `wanted` from *left. */
static uint64_t share(uint64_t *left, uint64_t wanted)
{
	uint64_t taken = min64(*left, wanted);

	*left -= taken;
	return taken;
}

void space_report(struct engine *engine, struct segfs_info *info)
{
	const struct identity *identity = &engine->vol.identity;
	struct usage usage = volume_usage(&engine->vol);
	uint64_t left = volume_size(&engine->vol), regained;

	info->segment_size = identity->segment_size;
	info->segments = identity->slots;
	info->segments_used = usage.segments;
	info->total_bytes = left;
	info->free_bytes = share(&left, space_available(engine, PURPOSE_GROW));
	info->reserved_bytes = share(&left, excess(unallocated(engine, &usage), info->free_bytes));
	info->live_bytes = share(&left, usage.live_bytes);
	info->history_bytes = share(&left, usage.history_bytes);
	info->index_bytes =
		share(&left, usage.index_segments * identity->segment_size + usage.master_bytes);
	info->reserved_bytes += share(&left, usage.waste_bytes);
	info->reclaimable_bytes = left;
	info->pinned_bytes =
		engine->index.totals.miscounted
			? info->history_bytes
			: min64(engine->index.totals.pinned_bytes, info->history_bytes);
	regained = left + (engine->retention.strict ? 0 : info->history_bytes - info->pinned_bytes);
	/* What is owed to the reserves comes back first, and scraps are not worth repacking for. */
	info->available_bytes =
		info->free_bytes +
		excess(regained,
	               excess(space_reserves(engine, PURPOSE_GROW), unallocated(engine, &usage)) +
	                       info->segments_used * identity->segment_size / 64);
}
