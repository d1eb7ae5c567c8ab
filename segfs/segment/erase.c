/* Overwrites bytes that are no longer used. */
#include "segfs/segment/volume.h"

#define CHUNK (256 * KIB)

/* Reading first spares a device that is mostly clean, and keeps an image sparse. */
static int write_zeros(struct volume *vol, uint32_t slot, uint64_t offset, uint64_t len)
{
	uint8_t *chunk = len ? malloc(min64(len, CHUNK)) : NULL;
	int rc = chunk || !len ? 0 : -ENOMEM;

	for (size_t size; !rc && len; offset += size, len -= size) {
		size = min64(len, CHUNK);
		if (!vol->dev->read(vol->dev, chunk, size,
		                    slot * vol->identity.segment_size + offset) &&
		    !chunk[0] && !memcmp(chunk, chunk + 1, size - 1))
			continue;
		memset(chunk, 0, size);
		rc = volume_write_slot(vol, slot, chunk, size, offset);
	}
	free(chunk);
	return rc;
}

int volume_erase(struct volume *vol, uint32_t slot, uint64_t offset, uint64_t len)
{
	uint64_t first = round_up(offset, BLOCK_SIZE_MAX),
		 end = round_down(offset + len, BLOCK_SIZE_MAX);
	struct segfs_device *dev = vol->dev;
	int rc;

	if (vol->failed)
		return -EIO;
	if (len < CHUNK || !dev->erase ||
	    dev->erase(dev, slot * vol->identity.segment_size + first, end - first))
		return write_zeros(vol, slot, offset, len);
	rc = write_zeros(vol, slot, offset, first - offset);
	return rc ? rc : write_zeros(vol, slot, end, offset + len - end);
}

/* A slot without a header is erased too: a crash can lose one, and keep what was written after it.
 */
int volume_erase_if_free(struct volume *vol, uint32_t slot)
{
	struct segment tenant;
	int rc;

	pthread_mutex_lock(&vol->placing);
	/* Segments may have been moved about, so be sure where each one is. */
	rc = vol->probed ? 0 : volume_reprobe(vol);
	if (!rc && !volume_get_at(vol, slot, &tenant))
		rc = volume_erase(vol, slot, DATA_START, vol->identity.segment_size - DATA_START);
	pthread_mutex_unlock(&vol->placing);
	return rc;
}

void volume_set_erasing(struct volume *vol, bool erasing)
{
	pthread_mutex_lock(&vol->placing);
	vol->erasing = erasing;
	pthread_mutex_unlock(&vol->placing);
}
