#include "segfs/segment/volume.h"

#include "segfs/base/env.h"

void volume_init(struct volume *vol, struct segfs_device *dev, const struct identity *identity,
                 const struct segfs_env *env)
{
	*vol = (struct volume){
		.named = dev,
		.dev = &vol->devices.device,
		.env = *env,
		.identity = *identity,
		.flushing = PTHREAD_MUTEX_INITIALIZER,
		.rewriting = PTHREAD_MUTEX_INITIALIZER,
		.placing = PTHREAD_MUTEX_INITIALIZER,
		.mutex = PTHREAD_MUTEX_INITIALIZER,
		.next = {.serial = 1, .bisection = 1},
		.shunned = NO_DEVICE,
		.avoided = NO_DEVICE,
		.torn_anchors = ~0U, /* by a writer that was killed */
	};
	set_init(&vol->devices,
	         SLOT_PLACE_BITS + (unsigned)__builtin_ctzll(identity->segment_size));
	for (unsigned i = 0; i < SEGFS_DEVICES_MAX; i++)
		if (identity->named[i])
			set_attach(&vol->devices, i,
			           segfs_devices_get(dev, identity->named[i] - 1U));
}

void volume_destroy(struct volume *vol)
{
	const struct map_cell *cell;

	for (size_t i = 0; (cell = map_next(&vol->by_serial, &i));)
		free(cell->pointer);
	for (size_t i = 0; (cell = map_next(&vol->homes, &i));)
		free(cell->pointer);
	map_free(&vol->homes);
	map_free(&vol->by_serial);
	map_free(&vol->by_slot);
	map_free(&vol->ids);
	map_free(&vol->sighted);
	pthread_mutex_destroy(&vol->flushing);
	pthread_mutex_destroy(&vol->rewriting);
	pthread_mutex_destroy(&vol->placing);
	pthread_mutex_destroy(&vol->mutex);
}

int volume_fail(struct volume *vol, int code, const char *what)
{
	struct segfs_error why;
	int healthy = 0;

	if (atomic_compare_exchange_strong(&vol->failed, &healthy, -code)) {
		error_sys(&why, code, what);
		env_report(&vol->env,
		           "%s; the filesystem is now read-only, and keeps all that was synced",
		           why.message);
	}
	return -EIO;
}

int volume_read(struct volume *vol, uint64_t serial, void *buf, size_t len, uint64_t offset)
{
	uint64_t size = vol->identity.segment_size;
	uint32_t slot;
	int rc;

	if (offset > size || len > size - offset)
		return -EBADMSG;
	rc = volume_locate(vol, serial, &slot);
	return rc ? rc : vol->dev->read(vol->dev, buf, len, slot * size + offset);
}

static int guess_slot(struct volume *vol, uint64_t serial, uint32_t *slot)
{
	struct segment segment;
	bool exists;

	if (!volume_get(vol, serial, &segment))
		return -EBADMSG;
	*slot = segment.slot;
	pthread_mutex_lock(&vol->mutex);
	exists = roster_has_slot(&vol->identity.roster, *slot);
	pthread_mutex_unlock(&vol->mutex);
	return exists ? 0 : -EBADMSG;
}

int volume_read_direct(struct volume *vol, uint64_t serial, uint64_t *from, uint64_t to,
                       uint8_t **bytes)
{
	uint64_t size = vol->identity.segment_size;
	uint32_t slot;
	int rc = *from < to && to <= size ? guess_slot(vol, serial, &slot) : -EBADMSG;

	*bytes = NULL;
	if (rc)
		return rc;
	*from = round_down(*from, SEGFS_DIRECT_ALIGN);
	to = round_up(to, SEGFS_DIRECT_ALIGN);
	*bytes = aligned_alloc(SEGFS_DIRECT_ALIGN, to - *from);
	return *bytes ? vol->dev->read_direct(vol->dev, *bytes, to - *from, slot * size + *from)
	              : -ENOMEM;
}

void volume_uncache(struct volume *vol, uint64_t serial, uint64_t len)
{
	uint32_t slot;

	if (len > DATA_START && !volume_locate(vol, serial, &slot))
		vol->dev->uncache(vol->dev, slot * vol->identity.segment_size + DATA_START,
		                  len - DATA_START);
}

static int write_slot(struct volume *vol, uint32_t slot, const struct iovec *iov, size_t count,
                      uint64_t offset)
{
	int rc;

	if (vol->failed)
		return -EIO;
	rc = vol->dev->write(vol->dev, iov, count, slot * vol->identity.segment_size + offset);
	return rc ? volume_fail(vol, rc, "cannot write to the device") : 0;
}

int volume_write_slot(struct volume *vol, uint32_t slot, const void *buf, size_t len,
                      uint64_t offset)
{
	struct iovec iov = {(void *)buf, len};

	return write_slot(vol, slot, &iov, 1, offset);
}

int volume_writev(struct volume *vol, uint64_t serial, const struct iovec *iov, size_t count,
                  uint64_t offset)
{
	uint32_t slot;
	int rc = volume_locate(vol, serial, &slot);

	if (rc)
		return volume_fail(vol, rc, "cannot find the segment to write to");
	return write_slot(vol, slot, iov, count, offset);
}

int volume_write(struct volume *vol, uint64_t serial, const void *buf, size_t len, uint64_t offset)
{
	struct iovec iov = {(void *)buf, len};

	return volume_writev(vol, serial, &iov, 1, offset);
}

int volume_flush(struct volume *vol)
{
	unsigned anchors;
	int rc;

	if (vol->failed)
		return -EIO;
	/* Linux tells one caller of a lost write, so no flush may pass another unnoticed. */
	pthread_mutex_lock(&vol->flushing);
	anchors = vol->torn_anchors;
	rc = vol->dev->flush(vol->dev);
	vol->torn_anchors &= ~anchors;
	if (rc)
		volume_fail(vol, rc, "cannot flush the device");
	pthread_mutex_unlock(&vol->flushing);
	return vol->failed ? -EIO : 0;
}
