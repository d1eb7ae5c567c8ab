#include "segfs/segment/probe.h"

#include "segfs/device/locks.h"
#include "segfs/segment/checksum.h"
#include "segfs/segment/record.h"

/* How many places a quick probe tries for each segment size. */
#define QUICK_PLACES 256

void label_encode(const struct header *header, struct disk_record *disk)
{
	struct record label = {
		.key = header->serial,
		.span = header->id | (uint64_t)header->piece << 32,
		.type = RECORD_LABEL,
		.flags = header->kind,
	};

	record_encode(&label, checksum_salt(header->identity.uuid, header->serial), disk);
}

static int probe_label(struct segfs_device *dev, const struct identity *identity, uint32_t slot,
                       struct header *header)
{
	struct record label = {0};
	struct disk_record disk;
	int rc =
		dev->read(dev, &disk, sizeof(disk),
	                  slot * identity->segment_size + record_offset(identity->segment_size, 0));

	if (rc)
		return rc;
	if (!record_decode(&disk, checksum_salt(identity->uuid, get64(disk.body.key)), &label) ||
	    label.type != RECORD_LABEL || !label.key || label.key >= SERIAL_LIMIT ||
	    (uint32_t)label.span >= LOGICAL_ID_LIMIT ||
	    (!kind_has_records(label.flags) && label.flags != SEGMENT_INDEX))
		return SIGHTED_NOTHING;
	*header = (struct header){
		.identity = {.segment_size = identity->segment_size},
		.serial = label.key,
		.slot = slot,
		.id = (uint32_t)label.span,
		.piece = (uint32_t)(label.span >> 32),
		.kind = label.flags,
		.open = true,
	};
	memcpy(header->identity.uuid, identity->uuid, sizeof(identity->uuid));
	return SIGHTED_LABEL;
}

/* A slot that cannot be read counts as invalid; an error means that neither could be. */
static int read_slots(struct segfs_device *dev, uint64_t offset, struct disk_header slots[2])
{
	int failures = 0, rc = dev->read(dev, slots, DATA_START, offset);

	for (size_t i = 0; rc && i < 2; i++) {
		if (dev->read(dev, &slots[i], HEADER_SIZE, offset + i * HEADER_SIZE)) {
			memset(&slots[i], 0, HEADER_SIZE);
			failures++;
		}
	}
	return failures == 2 ? rc : 0;
}

int probe_slot(struct segfs_device *dev, const struct identity *identity, uint32_t slot,
               struct header *header)
{
	struct disk_header slots[2];
	int unread = read_slots(dev, slot * identity->segment_size, slots);
	int rc = header_choose(slots, identity->uuid, header);

	if (rc > 0 && header->identity.segment_size == identity->segment_size)
		return rc == 2 ? SIGHTED_BOTH_SLOTS : SIGHTED_ONE_SLOT;
	if (rc >= 0)
		rc = probe_label(dev, identity, slot, header);
	return rc ? rc : unread;
}

static int probe_place(struct segfs_device *dev, uint64_t offset, struct header *header)
{
	struct disk_header slots[2];
	int rc;

	if (dev->size < offset + DATA_START)
		return 0;
	rc = read_slots(dev, offset, slots);
	return rc ? rc : header_choose(slots, NULL, header);
}

/*
 * Returns 1 and sets *offset if there is a header past the start of the device. One of a newer
 * format gives -EPROTONOSUPPORT, and is taken to have the size that was being tried.
 */
static int search(struct segfs_device *dev, uint64_t places, struct header *header,
                  uint64_t *offset)
{
	header->identity.segment_size = 0;
	for (uint64_t size = SEGFS_SEGMENT_SIZE_MAX; size >= SEGFS_SEGMENT_SIZE_MIN; size /= 2) {
		for (uint64_t i = 1; i < min64(places, dev->size / size); i++) {
			int rc = probe_place(dev, i * size, header);

			*offset = i * size;
			if (rc == -EPROTONOSUPPORT) {
				header->identity.segment_size = size;
				return rc;
			}
			if (rc > 0 && header->identity.segment_size == size)
				return 1;
		}
	}
	return 0;
}

int probe_identity(struct segfs_device *dev, bool exhaustive, struct header *header)
{
	int found, rc = probe_place(dev, 0, header);
	uint64_t offset;

	if (rc > 0 || rc == -EPROTONOSUPPORT)
		return rc > 0 ? SEGFS_PROBE_FIRST : rc;
	found = search(dev, exhaustive ? UINT64_MAX : QUICK_PLACES, header, &offset);
	if (found > 0)
		return SEGFS_PROBE_ELSEWHERE;
	return found ? found : rc;
}

int segfs_probe(struct segfs_device *dev)
{
	struct header header;
	int rc = probe_identity(dev, false, &header);

	if (rc != -EPROTONOSUPPORT)
		return rc;
	return probe_place(dev, 0, &header) == rc ? SEGFS_PROBE_FIRST : SEGFS_PROBE_ELSEWHERE;
}

static int wipe_place(struct segfs_device *dev, uint64_t offset)
{
	struct disk_header slots[2];
	struct iovec iov = {slots, sizeof(slots)};

	if (!read_slots(dev, offset, slots) &&
	    memcmp(slots[0].magic, HEADER_MAGIC, sizeof(slots[0].magic)) != 0 &&
	    memcmp(slots[1].magic, HEADER_MAGIC, sizeof(slots[1].magic)) != 0)
		return 0;
	memset(slots, 0, sizeof(slots));
	return dev->write(dev, &iov, 1, offset);
}

int probe_clear_slot(struct segfs_device *dev, const struct identity *identity, uint32_t slot)
{
	static const struct disk_record no_label;
	const struct iovec iov = {(void *)&no_label, sizeof(no_label)};
	uint64_t offset = slot * identity->segment_size;
	struct header header;
	int rc = wipe_place(dev, offset);

	if (rc || !probe_label(dev, identity, slot, &header))
		return rc;
	return dev->write(dev, &iov, 1, offset + record_offset(identity->segment_size, 0));
}

int probe_wipe(struct segfs_device *dev)
{
	uint64_t offset, previous_size = UINT64_MAX;
	struct header header;
	int rc = wipe_place(dev, 0);

	while (!rc && search(dev, QUICK_PLACES, &header, &offset)) {
		uint64_t size = header.identity.segment_size;

		if (size >= previous_size)
			return -EIO; /* the device ignored our writes */
		previous_size = size;
		for (; !rc && offset + DATA_START <= dev->size; offset += size)
			rc = wipe_place(dev, offset);
	}
	return rc ? rc : dev->flush(dev);
}
