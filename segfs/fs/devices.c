/* Growing, adding and removing devices. */
#include <inttypes.h>
#include <time.h>

#include "segfs/device/locks.h"
#include "segfs/fs/fs.h"
#include "segfs/index/checkpoint.h"
#include "segfs/repack/resume.h"
#include "segfs/repack/vacate.h"
#include "segfs/segment/probe.h"

#define POLL_MS 10
#define CUTS_MAX 16

size_t segfs_devices(struct segfs *fs, struct segfs_device_info out[SEGFS_DEVICES_MAX])
{
	struct volume *vol = &fs->engine.vol;
	struct spread spread = volume_spread(vol);
	size_t count = 0;

	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++) {
		const struct member *member = &spread.roster.members[i];

		if (!member->slots)
			continue;
		out[count] =
			(struct segfs_device_info){.index = i,
		                                   .missing = slot_is_away(vol, anchor_slot(i)),
		                                   .leaving = spread.avoided == i,
		                                   .first_slot = anchor_slot(i),
		                                   .segments = member->slots,
		                                   .segments_used = spread.used[i]};
		memcpy(out[count].uuid, member->uuid, sizeof(member->uuid));
		memcpy(out[count++].name, member->name, sizeof(member->name));
	}
	return count;
}

struct segfs_device *segfs_device_at(struct segfs *fs, unsigned index)
{
	return index < SEGFS_DEVICES_MAX ? fs->engine.vol.devices.members[index].dev : NULL;
}

static unsigned index_of(struct segfs *fs, const struct segfs_device *dev)
{
	unsigned index = 0;

	while (index < NO_DEVICE && segfs_device_at(fs, index) != dev)
		index++;
	return index;
}

static int begin_change(struct segfs *fs, struct segfs_error *err)
{
	struct volume *vol = &fs->engine.vol;

	if (fs->engine.read_only || vol->failed)
		return error_set(err, -EROFS, "the filesystem is read-only");
	if (atomic_exchange(&vol->changing, true))
		return error_set(err, -EBUSY,
		                 "its devices are already being changed; wait for that");
	return 0;
}

/* Makes the space that is counted on agree with the roster. */
static int end_change(struct segfs *fs, int rc)
{
	struct engine *engine = &fs->engine;
	struct spread spread = volume_spread(&engine->vol);

	pthread_mutex_lock(&engine->lock);
	engine->vol.identity.slots = roster_slots(&spread.roster);
	engine->vol.identity.devices = roster_count(&spread.roster);
	pthread_mutex_unlock(&engine->lock);
	engine->vol.changing = false;
	return rc;
}

static int explain(struct segfs *fs, int rc, const char *what, struct segfs_error *err)
{
	if (rc == -ECANCELED)
		return error_set(err, rc,
		                 "stopped; the volume is whole, and this can be run again");
	return rc ? error_sys(err, fs->engine.vol.failed ? -fs->engine.vol.failed : rc, what) : 0;
}

static bool report(const struct segfs_progress *progress, const char *stage, uint64_t done,
                   uint64_t total)
{
	return !progress || !progress->report ||
	       progress->report(progress->context, stage, done, total);
}

/* Slots that the volume takes over may hold what it once wrote there, or in a copy. */
static int clear_slots(const struct volume *vol, struct segfs_device *dev, uint32_t first,
                       uint64_t end, const struct segfs_progress *progress)
{
	int rc = 0;

	for (uint32_t slot = first; !rc && slot < end; slot++)
		rc = report(progress, "preparing the device", slot - first, end - first)
		             ? probe_clear_slot(dev, &vol->identity, slot)
		             : -ECANCELED;
	return rc;
}

static int check_slots(uint64_t slots, uint64_t segment_size, struct segfs_error *err)
{
	if (slots < SEGFS_SEGMENTS_MIN)
		return error_set(err, -EINVAL,
		                 "too small: a device of this volume needs at least %" PRIu64
		                 " MiB",
		                 SEGFS_SEGMENTS_MIN * segment_size / MIB);
	if (slots > DEVICE_SLOTS_MAX)
		return error_set(err, -EFBIG, "too large for this volume's segment size");
	return 0;
}

/* With no room to store it, it holds until the volume is closed. */
static int set_leaving(struct segfs *fs, unsigned device)
{
	struct tidy tidy;
	int rc;

	pthread_mutex_lock(&fs->engine.lock);
	tidy_begin(&tidy, &fs->cleaner, NULL);
	rc = tidy_end(&tidy, resume_set_leaving(&tidy, device));
	pthread_mutex_unlock(&fs->engine.lock);
	return rc == -ENOSPC ? 0 : rc;
}

static int grow(struct segfs *fs, struct segfs_device *dev, uint64_t size,
                const struct segfs_progress *progress, struct segfs_error *err)
{
	struct volume *vol = &fs->engine.vol;
	uint64_t segment_size = vol->identity.segment_size, had, slots;
	unsigned index = index_of(fs, dev);
	uint32_t old_slots;
	int rc;

	if (!dev || index == NO_DEVICE)
		return error_set(err, -ENODEV, "not a device of this volume");
	rc = dev->resize ? dev->resize(dev, 0) : 0;
	if (rc)
		return error_sys(err, rc, "cannot get the device's size");
	had = dev->size;
	slots = (size ? size : had) / segment_size;
	old_slots = volume_spread(vol).roster.members[index].slots;
	if (slots < old_slots)
		return error_set(err, -EINVAL,
		                 "it has %" PRIu64 " MiB and cannot shrink; add a smaller device, "
		                 "and remove this one",
		                 old_slots * segment_size / MIB);
	rc = check_slots(slots, segment_size, err);
	/* Whoever grows a device means to keep it. */
	if (!rc && volume_spread(vol).avoided == index)
		rc = explain(fs, set_leaving(fs, NO_DEVICE), "cannot grow", err);
	if (rc || slots == old_slots)
		return rc;
	if (slots * segment_size > had)
		rc = dev->resize ? dev->resize(dev, size) : -ENOTSUP;
	if (rc == -ENOTSUP)
		return error_set(err, rc, "the device has only %" PRIu64 " MiB; enlarge it first",
		                 had / MIB);
	if (!rc)
		rc = clear_slots(vol, dev, old_slots,
		                 min64(slots, round_up(had, segment_size) / segment_size),
		                 progress);
	if (!rc)
		rc = volume_grow(vol, index, (uint32_t)slots);
	return explain(fs, rc, "cannot grow", err);
}

int segfs_grow(struct segfs *fs, struct segfs_device *dev, uint64_t size,
               const struct segfs_progress *progress, struct segfs_error *err)
{
	int rc = begin_change(fs, err);

	return rc ? rc : end_change(fs, grow(fs, dev, size, progress, err));
}

/* The turn keeps pruning out, whose lock the new device would lack. */
static int join(struct segfs *fs, struct segfs_device *dev, uint32_t slots,
                const struct segfs_progress *progress)
{
	struct engine *engine = &fs->engine;
	struct identity *identity = &engine->vol.identity;
	struct tidy tidy;
	int rc;

	pthread_mutex_lock(&engine->lock);
	tidy_begin(&tidy, &fs->cleaner, progress);
	pthread_mutex_unlock(&engine->lock);
	locks_keep_writer(dev);
	rc = volume_join(&engine->vol, dev, slots);
	if (!rc)
		report(progress, "copying the index", 0, 0);
	pthread_mutex_lock(&engine->lock);
	if (!rc) {
		identity->slots += slots;
		identity->devices++;
		/* That gives the index its twin. The device has been added even if it fails. */
		index_rewrite(&engine->index);
	}
	tidy_end(&tidy, rc);
	pthread_mutex_unlock(&engine->lock);
	return !rc && engine->vol.failed ? -EIO : rc;
}

static int add(struct segfs *fs, struct segfs_device *dev, const struct segfs_progress *progress,
               struct segfs_error *err)
{
	struct volume *vol = &fs->engine.vol;
	uint64_t slots = dev->size / vol->identity.segment_size;
	struct spread spread = volume_spread(vol);
	int rc;

	if (segfs_devices_get(dev, 0) != dev)
		return error_set(err, -EINVAL, "devices are added one at a time");
	if (index_of(fs, dev) != NO_DEVICE)
		return error_set(err, -EEXIST, "already a device of this volume");
	if (roster_count(&spread.roster) == SEGFS_DEVICES_MAX)
		return error_set(err, -E2BIG, "a volume has at most %d devices", SEGFS_DEVICES_MAX);
	rc = check_slots(slots, vol->identity.segment_size, err);
	if (!rc)
		rc = segfs_device_claim(dev, 0, err);
	if (rc)
		return rc;
	rc = clear_slots(vol, dev, 0, slots, progress);
	if (!rc)
		rc = probe_wipe(dev);
	if (!rc)
		rc = join(fs, dev, (uint32_t)slots, progress);
	if (index_of(fs, dev) == NO_DEVICE)
		locks_release(dev);
	return explain(fs, rc, "cannot add the device", err);
}

int segfs_add_device(struct segfs *fs, struct segfs_device *dev,
                     const struct segfs_progress *progress, struct segfs_error *err)
{
	int rc = begin_change(fs, err);

	return rc ? rc : end_change(fs, add(fs, dev, progress, err));
}

/* Takes an empty device out of the roster. -EAGAIN if writers have got in the way. */
static int cut(struct engine *engine, struct segfs_device *dev, unsigned index)
{
	struct identity *identity = &engine->vol.identity;
	const uint32_t slots = identity->slots;
	/* A reader's pins may be on this device alone. */
	int rc = segfs_device_claim(dev, 0, NULL);

	if (rc)
		return rc;
	rc = vacate_shrink(engine, index);
	if (!rc) {
		pthread_mutex_unlock(&engine->lock);
		rc = volume_leave(&engine->vol, index);
		pthread_mutex_lock(&engine->lock);
		identity->devices += rc != 0;
	}
	if (rc) {
		identity->slots = slots;
		locks_keep_writer(dev);
	}
	return rc;
}

/* Each round takes its own turn, so that a writer who needs space gets one too. */
static int empty_and_cut(struct segfs *fs, struct segfs_device *dev, unsigned wait_ms,
                         const struct segfs_progress *progress)
{
	const struct timespec pause = {.tv_nsec = POLL_MS * 1000000L};
	struct vacating vacating = {.device = index_of(fs, dev)};
	uint64_t waited = 0;

	for (unsigned cuts = 0; cuts < CUTS_MAX;) {
		struct tidy tidy;
		int rc;

		pthread_mutex_lock(&fs->engine.lock);
		tidy_begin(&tidy, &fs->cleaner, progress);
		rc = vacate_some(&tidy, &vacating);
		if (!rc)
			rc = cut(&fs->engine, dev, vacating.device);
		tidy_end(&tidy, rc);
		pthread_mutex_unlock(&fs->engine.lock);
		cuts += rc == -EAGAIN;
		if (rc == -EBUSY && waited < wait_ms) {
			for (unsigned i = 0; i < 10 && waited < wait_ms; i++, waited += POLL_MS)
				nanosleep(&pause, NULL);
		} else if (rc <= 0 && rc != -EAGAIN) {
			return rc;
		}
		if (!report(progress, rc == -EBUSY ? "waiting for readers" : tidy.stage, tidy.done,
		            tidy.total))
			return -ECANCELED;
	}
	return -ENOSPC;
}

static int take_out(struct segfs *fs, struct segfs_device *dev, unsigned wait_ms,
                    const struct segfs_progress *progress, struct segfs_error *err)
{
	struct volume *vol = &fs->engine.vol;
	struct spread spread = volume_spread(vol);
	int rc;

	if (!dev || index_of(fs, dev) == NO_DEVICE)
		return error_set(err, -ENODEV, "not a device of this volume");
	if (roster_count(&spread.roster) == 1)
		return error_set(err, -EINVAL, "it is the volume's only device; add another first");
	volume_shun(vol, index_of(fs, dev));
	rc = set_leaving(fs, index_of(fs, dev));
	if (!rc)
		rc = empty_and_cut(fs, dev, wait_ms, progress);
	volume_shun(vol, NO_DEVICE);
	if (!rc)
		volume_avoid(vol, NO_DEVICE);
	/* One that cannot fit is called off. After any other failure it is to be run again. */
	if (rc == -ENOSPC && set_leaving(fs, NO_DEVICE))
		rc = -EIO;
	if (rc == -ENOSPC)
		return error_set(err, rc,
		                 "the other devices have too little room; delete files and prune, "
		                 "or add a device");
	if (rc == -EBUSY)
		return error_set(err, rc,
		                 "a reader has it open; unmount read-only and past mounts, and run "
		                 "this again");
	if (rc == -EUCLEAN)
		return error_set(err, rc, "part of it is damaged; run segfs fsck --repair first");
	if (rc)
		return explain(fs, rc, "cannot remove the device", err);
	/* Only so that it looks unused: the roster refuses it anyway. */
	probe_wipe(dev);
	locks_release(dev);
	return 0;
}

int segfs_remove_device(struct segfs *fs, struct segfs_device *dev, unsigned wait_ms,
                        const struct segfs_progress *progress, struct segfs_error *err)
{
	int rc = begin_change(fs, err);

	return rc ? rc : end_change(fs, take_out(fs, dev, wait_ms, progress, err));
}
