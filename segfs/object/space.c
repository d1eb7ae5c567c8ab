#include "segfs/object/space.h"

#include "segfs/index/checkpoint.h"

/* For the commits that opening, syncing and closing write, which are never refused. */
#define COMMIT_RESERVE (128 * KIB)

static uint64_t unallocated(struct engine *engine, const struct usage *usage)
{
	const struct identity *identity = &engine->vol.identity;

	return log_room(&engine->log) +
	       excess(identity->slots, usage->segments) * identity->segment_size;
}

uint64_t space_available(struct engine *engine, enum purpose purpose)
{
	struct usage usage = volume_usage(&engine->vol);
	uint64_t for_deleting = max64(MIB, volume_size(&engine->vol) / 128);
	uint64_t kept = COMMIT_RESERVE + index_headroom(&engine->index);

	if (purpose == PURPOSE_GROW)
		kept += for_deleting;
	else if (purpose == PURPOSE_TIDY)
		kept += for_deleting - for_deleting / 4;
	else if (purpose == PURPOSE_REPAIR)
		kept -= min64(kept - COMMIT_RESERVE, engine->vol.identity.segment_size);
	return excess(unallocated(engine, &usage), kept);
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
	uint64_t left = volume_size(&engine->vol);

	info->segment_size = identity->segment_size;
	info->segments = identity->slots;
	info->segments_used = usage.segments;
	info->total_bytes = left;
	info->free_bytes = share(&left, space_available(engine, PURPOSE_GROW));
	info->reserved_bytes = share(&left, excess(unallocated(engine, &usage), info->free_bytes));
	info->live_bytes = share(&left, usage.live_bytes);
	info->history_bytes = share(&left, usage.history_bytes);
	info->index_bytes = share(&left, usage.index_segments * identity->segment_size +
	                                         engine->index.totals.master_bytes);
	info->reclaimable_bytes = left;
}
