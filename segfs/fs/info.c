/* What a filesystem says about itself. */
#include "segfs/fs/fs.h"

void segfs_info(struct segfs *fs, struct segfs_info *info)
{
	struct engine *engine = &fs->engine;
	const struct identity *identity = &engine->vol.identity;

	pthread_mutex_lock(&engine->lock);
	*info = (struct segfs_info){
		.format_version = FORMAT_VERSION,
		.codec = (uint32_t)engine->codec,
		.failed = (uint32_t)engine->vol.failed,
		.write_max = engine_write_max(engine),
		.first_tid = gaps_skip(&engine->gaps, engine->first_tid),
		.squeezed_tid = engine->squeezed,
		.tid = engine_tid(engine),
		.devices_missing = identity->missing,
		.end_missing = volume_is_away(&engine->vol, engine->log.head.serial),
		.durable_tid = engine_durable_tid(engine),
		.slave = engine->replica.slave,
		.receiving = engine->replica.high > engine->replica.shown,
		.incomplete = engine->replica.incomplete,
		.pending_tid = engine_rollback_tid(engine),
		.inodes = engine->index.totals.inodes,
		.cache_bytes = engine->index.cache.bytes,
	};
	memcpy(info->uuid, identity->family, sizeof(info->uuid));
	memcpy(info->label, identity->label, sizeof(info->label));
	space_report(engine, info);
	pthread_mutex_unlock(&engine->lock);
}

size_t segfs_segments(struct segfs *fs, uint64_t slot, struct segfs_segment_info *out, size_t max)
{
	struct volume *vol = &fs->engine.vol;
	size_t count = 0;

	for (; slot < NO_SLOT && (slot = volume_slot_from(vol, (uint32_t)slot)) != NO_SLOT &&
	       count < max;
	     slot++) {
		struct segment segment;

		if (!volume_get_at(vol, (uint32_t)slot, &segment))
			continue;
		out[count++] = (struct segfs_segment_info){
			.slot = slot,
			.serial = segment.serial,
			.logical_id = segment.id,
			.index = segment.kind == SEGMENT_INDEX,
			.packed = segment.kind == SEGMENT_PACKED,
			.open = !segment.sealed,
			.retired = segment.retired,
			/* The newest records may not be in a sealed batch yet. */
			.used_bytes =
				max64(segment.append + (uint64_t)segment.records * RECORD_SIZE,
		                      segment.live_bytes + segment.history_bytes),
			.live_bytes = segment.live_bytes,
			.history_bytes = segment.history_bytes,
			.first_tid = segment.first_tid,
			.last_tid = segment.last_tid,
		};
	}
	return count;
}
