#include "segfs/repack/vacate.h"

#include "segfs/device/locks.h"
#include "segfs/index/checkpoint.h"
#include "segfs/repack/round.h"

/* At most this much work is lost by stopping. */
#define ROUND_BYTES (256 * MIB)
/* Writers may fill the device as fast as it is emptied. */
#define STALLS_MAX 32
/* With fewer free slots than this on the other devices, garbage there is collected first. */
#define VACANT_WANTED 6

/* What is on the device, and how many slots are free on the others. */
struct tenants {
	uint64_t bytes;
	uint32_t segments, index, pinned, vacant;
};

static bool lies_on(const struct segment *segment, unsigned device)
{
	return segment->slot != NO_SLOT && slot_device(segment->slot) == device;
}

static void count_without(struct engine *engine, unsigned device, int sign)
{
	struct identity *identity = &engine->vol.identity;

	identity->slots -=
		(uint32_t)sign * volume_spread(&engine->vol).roster.members[device].slots;
	identity->devices -= (unsigned)sign;
}

/* The bytes that the others must have free, besides what they would have to take over. */
static uint64_t reserves_without(struct engine *engine, unsigned device)
{
	uint64_t reserves;

	count_without(engine, device, 1);
	reserves = space_reserves(engine, PURPOSE_GROW);
	count_without(engine, device, -1);
	return reserves;
}

/* Even if it were packed perfectly. Nothing is pruned to make it fit. */
static bool could_fit(struct engine *engine, unsigned device)
{
	struct volume *vol = &engine->vol;
	struct usage usage = volume_usage(vol);
	uint64_t slots = vol->identity.slots - volume_spread(vol).roster.members[device].slots;
	uint64_t index = usage.index_segments / (vol->identity.devices == 2 ? 2 : 1);

	return usage.live_bytes + usage.history_bytes + usage.master_bytes +
	               reserves_without(engine, device) <=
	       excess(slots, index) * vol->identity.segment_size;
}

int vacate_shrink(struct engine *engine, unsigned device)
{
	count_without(engine, device, 1);
	if (space_balance(engine, PURPOSE_GROW) >= 0)
		return 0;
	count_without(engine, device, -1);
	return -EAGAIN;
}

static bool reserves_fit(struct engine *engine, unsigned device)
{
	if (vacate_shrink(engine, device))
		return false;
	count_without(engine, device, -1);
	return true;
}

static int count_tenants(struct engine *engine, unsigned device, struct tenants *tenants)
{
	struct volume *vol = &engine->vol;
	segment_list list = {0};
	struct spread spread;
	int rc;

	pthread_mutex_unlock(&engine->lock);
	rc = volume_free_retired(vol);
	pthread_mutex_lock(&engine->lock);
	if (rc >= 0)
		rc = volume_list(vol, false, &list);
	*tenants = (struct tenants){0};
	for (size_t i = 0; !rc && i < list.count; i++) {
		const struct segment *segment = &list.at[i];

		if (!lies_on(segment, device))
			continue;
		tenants->segments++;
		tenants->index += segment->kind == SEGMENT_INDEX && !segment->retired;
		tenants->pinned += locks_pinned(vol->dev, segment->serial);
		tenants->bytes += segment->live_bytes + segment->history_bytes;
	}
	vec_free(&list);
	spread = volume_spread(vol);
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++)
		if (i != device)
			tenants->vacant += spread.roster.members[i].slots - spread.used[i];
	return rc;
}

/* Repacks some of the device's segments, or else of the others'. Gives how many. */
static int repack_side(struct tidy *tidy, const struct vacating *vacating, bool on_device,
                       uint64_t segments)
{
	uint64_t size = tidy->engine->vol.identity.segment_size;
	const struct criteria criteria = {.min_gain = on_device ? 0 : size / 16,
	                                  .before = on_device ? UINT64_MAX : vacating->before};
	const struct round_options options = {segments, ROUND_BYTES, .streams = 1};
	struct segfs_repack_result result = {0};
	struct prospects prospects;
	victim_list victims = {0};
	size_t kept = 0;
	int rc = victims_choose(tidy->cleaner, &criteria, &victims, &prospects);

	for (size_t i = 0; i < victims.count; i++)
		if (lies_on(&victims.at[i].segment, vacating->device) == on_device)
			victims.at[kept++] = victims.at[i];
	victims.count = kept;
	if (!rc && kept)
		rc = round_run(tidy, &victims, &options, &result);
	vec_free(&victims);
	return rc;
}

static bool serial_lies_on(struct volume *vol, uint64_t serial, unsigned device)
{
	struct segment segment;

	return volume_get(vol, serial, &segment) && lies_on(&segment, device);
}

/* Segments that are being filled cannot be victims. */
static int stop_filling(struct tidy *tidy, unsigned device)
{
	struct engine *engine = tidy->engine;
	struct stream *streams = tidy->cleaner->streams;
	uint64_t head = engine->log.head.serial;
	int rc = 0;

	for (int s = 0; s < STREAM_COUNT; s++)
		if (serial_lies_on(&engine->vol, streams[s].at.serial, device))
			streams[s] = (struct stream){0};
	if (serial_lies_on(&engine->vol, head, device))
		while (engine->log.head.serial == head &&
		       (rc = log_move_on(&engine->log, false)) == RETRY)
			rc = 0;
	return rc;
}

static bool any_is_stuck(struct tidy *tidy, unsigned device)
{
	const struct map_cell *cell;

	for (size_t i = 0; (cell = map_next(&tidy->cleaner->stuck, &i));)
		if (serial_lies_on(&tidy->engine->vol, cell->key, device))
			return true;
	return false;
}

static int move_some(struct tidy *tidy, struct vacating *vacating, const struct tenants *tenants)
{
	int rc = tenants->vacant ? stop_filling(tidy, vacating->device) : -ENOSPC;

	if (!rc)
		rc = repack_side(tidy, vacating, true, tenants->vacant - 1);
	if (!rc && tenants->index) {
		rc = index_rewrite(&tidy->engine->index);
		rc = rc ? rc : 1;
	}
	if (rc > 0 && vacating->stalls++ < STALLS_MAX)
		return 1;
	if (rc < 0)
		return rc;
	if (any_is_stuck(tidy, vacating->device))
		return -EUCLEAN;
	return tenants->pinned ? -EBUSY : -ENOSPC;
}

/* The inventory in the last checkpoint still lists the segments that were freed after it. */
static int finish(struct engine *engine)
{
	int rc = log_confirm(&engine->log, true);

	return rc ? rc : index_checkpoint(&engine->index);
}

int vacate_some(struct tidy *tidy, struct vacating *vacating)
{
	struct engine *engine = tidy->engine;
	unsigned device = vacating->device;
	struct tenants tenants;
	int rc = could_fit(engine, device) ? shadow_refresh(tidy) : -ENOSPC;

	if (!rc)
		rc = count_tenants(engine, device, &tenants);
	if (rc)
		return rc;
	if (!vacating->before || tenants.segments < vacating->fewest) {
		vacating->fewest = tenants.segments;
		vacating->stalls = 0;
	}
	if (!vacating->before)
		vacating->before = volume_cursors(&engine->vol).serial;
	vacating->total = max64(vacating->total, tenants.bytes + 1);
	tidy_stage(tidy, "emptying the device", vacating->total);
	tidy->done = vacating->total - tenants.bytes - 1;
	if (!tenants.segments && reserves_fit(engine, device))
		return finish(engine);
	if (!tenants.segments || tenants.vacant < VACANT_WANTED)
		rc = repack_side(tidy, vacating, false, UINT64_MAX);
	if (rc)
		return rc < 0 ? rc : 1;
	return tenants.segments ? move_some(tidy, vacating, &tenants) : -ENOSPC;
}
