#include "pieces/store/piece.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <xxhash.h>

#define HEADER_SIZE sizeof(struct piece_header)
/* A disk reads about this much in the time of a seek. */
#define READ_THROUGH_MAX (UINT64_C(1) << 20)

_Static_assert(HEADER_SIZE == 56 && offsetof(struct piece, contents) == HEADER_SIZE,
               "a piece is stored as it is in memory");

/* The slots of one key that have data, newest first. */
struct bucket {
	uint64_t first;
	size_t count;
	struct slot slots[BUCKET_SLOTS];
};

uint64_t piece_key(const struct piece_id *id)
{
	return XXH3_64bits(id, sizeof(*id)) >> (64 - KEY_BITS);
}

static uint64_t sum_of(const struct piece_header *header, const void *contents)
{
	return htole64(
		XXH3_64bits_withSeed(contents, (size_t)le64toh(header->length),
	                             XXH3_64bits(header, offsetof(struct piece_header, sum))));
}

static int newest_first(const void *left, const void *right)
{
	const struct slot *a = left, *b = right;

	return (a->uploaded < b->uploaded) - (a->uploaded > b->uploaded);
}

static int list_bucket(const struct slots *slots, const struct piece_id *id, struct bucket *bucket)
{
	uint64_t next = piece_key(id) * BUCKET_SLOTS;
	struct slot slot;
	int rc;

	*bucket = (struct bucket){.first = next};
	while ((rc = slots_next(slots, next, bucket->first + BUCKET_SLOTS, &slot)) > 0) {
		bucket->slots[bucket->count++] = slot;
		next = slot.number + 1;
	}
	qsort(bucket->slots, bucket->count, sizeof(slot), newest_first);
	return rc;
}

/* Reads what the slot has of [from, to), to the same place in the room. */
static int read_part(const struct piece_call *call, const struct slot *slot, uint64_t from,
                     uint64_t to, unsigned flags)
{
	ssize_t done;

	to = MIN(to, slot->length);
	if (from >= to)
		return 0;
	done = segfs_read_with(call->slots->fs, SEGFS_NOW, call->slots->data,
	                       (uint8_t *)call->room + from, (size_t)(to - from),
	                       slot->number * SLOT_SIZE + from, flags | SEGFS_READ_ONCE);
	if (done < 0)
		return (int)done;
	return (uint64_t)done == to - from ? 0 : -EIO;
}

/* Reads the header, and [from, to) of the contents. */
static int load_with(const struct piece_call *call, const struct slot *slot, uint64_t from,
                     uint64_t to, unsigned flags)
{
	const struct piece *piece = call->room;
	uint64_t length;
	int rc = slot->length < HEADER_SIZE ? -EIO : 0;

	if (from <= READ_THROUGH_MAX)
		from = 0;
	if (!rc)
		rc = read_part(call, slot, 0, HEADER_SIZE + (from ? 0 : to), flags);
	if (!rc && from)
		rc = read_part(call, slot, HEADER_SIZE + from, HEADER_SIZE + to, flags);
	if (rc)
		return rc;
	length = le64toh(piece->header.length);
	if (length > MIN(PIECE_LENGTH_MAX, slot->length - HEADER_SIZE) ||
	    piece_key(&piece->header.id) != slot->number / BUCKET_SLOTS)
		return -EIO;
	if (!from && to >= length && piece->header.sum != sum_of(&piece->header, piece->contents))
		return -EIO;
	return 0;
}

/*
 * Once a repair has lost any record of the file, the filesystem vouches for nothing older in it.
 * A whole piece can vouch for itself.
 */
static int load(const struct piece_call *call, const struct slot *slot, uint64_t from, uint64_t to)
{
	int rc = load_with(call, slot, from, to, 0);

	return rc == -EIO ? load_with(call, slot, 0, PIECE_LENGTH_MAX, SEGFS_READ_SURVIVING) : rc;
}

/* Loads the newest piece with this id. If there is none but one is unreadable, gives -EIO. */
static int search(const struct piece_call *call, const struct bucket *bucket,
                  const struct piece_id *id, uint64_t from, uint64_t to, struct slot *found)
{
	int missing = -ENOENT;

	for (size_t i = 0; i < bucket->count && bucket->slots[i].length; i++) {
		const struct slot *slot = &bucket->slots[i];
		int rc = slot->trashed ? load(call, slot, 0, 0) : load(call, slot, from, to);

		if (rc == -EIO) {
			missing = rc;
		} else if (rc || !memcmp(&call->room->header.id, id, sizeof(*id))) {
			*found = *slot;
			return rc;
		}
	}
	return missing;
}

static bool has_expired(const struct piece_call *call)
{
	uint64_t expires = le64toh(call->room->header.expires);

	return expires && expires <= call->now;
}

static int find(const struct piece_call *call, const struct piece_id *id, uint64_t from,
                uint64_t to, struct slot *slot)
{
	struct bucket bucket;
	int rc = list_bucket(call->slots, id, &bucket);

	if (!rc)
		rc = search(call, &bucket, id, from, to, slot);
	return !rc && has_expired(call) ? -ENOENT : rc;
}

/* Takes the first slot that holds no piece, and clears any debris. */
static int take_slot(const struct slots *slots, const struct bucket *bucket, uint64_t *number)
{
	for (*number = bucket->first; *number < bucket->first + BUCKET_SLOTS; ++*number) {
		size_t i = 0;

		while (i < bucket->count && bucket->slots[i].number != *number)
			i++;
		if (i == bucket->count)
			return 0;
		if (!bucket->slots[i].length)
			return slots_clear(slots, *number);
	}
	return -EMLINK;
}

/* The room has the header. Each write is atomic, and the one that has the header goes last. */
static int write_piece(const struct piece_call *call, uint64_t number, const uint8_t *contents,
                       size_t length)
{
	const struct slots *slots = call->slots;
	struct segfs_info info;
	ssize_t done = 0;
	size_t first;

	segfs_info(slots->fs, &info);
	first = MIN(length, info.write_max - HEADER_SIZE);
	for (size_t at = first; done >= 0 && at < length; at += (size_t)done)
		done = segfs_write(slots->fs, slots->data, contents + at, length - at,
		                   number * SLOT_SIZE + HEADER_SIZE + at, SEGFS_WRITE_KEEP_TIMES);
	memcpy(call->room->contents, contents, first);
	if (done >= 0)
		done = segfs_write(slots->fs, slots->data, call->room, HEADER_SIZE + first,
		                   number * SLOT_SIZE, SEGFS_WRITE_KEEP_TIMES);
	return done < 0 ? (int)done : 0;
}

int piece_put(const struct piece_call *call, const struct piece_id *id, const void *contents,
              size_t length, uint64_t expires)
{
	struct piece_header *header = &call->room->header;
	struct slot old = {0};
	struct bucket bucket;
	uint64_t number;
	int rc = length > PIECE_LENGTH_MAX ? -EFBIG : list_bucket(call->slots, id, &bucket);

	if (rc)
		return rc;
	rc = search(call, &bucket, id, 0, 0, &old);
	if (!rc && !old.trashed && !has_expired(call)) {
		rc = load(call, &old, 0, PIECE_LENGTH_MAX);
		if (rc != -EIO)
			return rc ? rc : -EEXIST;
	}
	/* One whose header is unreadable may have another id, so it stays. */
	if (!rc || rc == -ENOENT || rc == -EIO)
		rc = slots_create(call->slots);
	if (!rc)
		rc = take_slot(call->slots, &bucket, &number);
	if (rc)
		return rc;
	*header = (struct piece_header){*id, htole64(length), htole64(expires), 0};
	header->sum = sum_of(header, contents);
	rc = write_piece(call, number, contents, length);
	if (!rc && expires)
		rc = slots_set_expiry(call->slots, number, expires);
	if (rc) {
		/* If this fails too, emptying the trash takes the debris. */
		slots_clear(call->slots, number);
		return rc;
	}
	return old.length ? slots_clear(call->slots, old.number) : 0;
}

ssize_t piece_get(const struct piece_call *call, const struct piece_id *id, uint64_t offset,
                  uint64_t length)
{
	uint64_t from = MIN(offset, PIECE_LENGTH_MAX), size;
	struct slot slot;
	int rc = find(call, id, from, from + MIN(length, PIECE_LENGTH_MAX - from), &slot);

	if (rc || slot.trashed)
		return rc ? rc : -EIDRM;
	size = le64toh(call->room->header.length);
	return offset > size ? -ERANGE : (ssize_t)MIN(length, size - offset);
}

int piece_exists(const struct piece_call *call, const struct piece_id *id)
{
	return (int)piece_get(call, id, 0, 0);
}

/* A crash during a put can leave the piece that it replaced. That goes too. */
int piece_delete(const struct piece_call *call, const struct piece_id *id)
{
	bool deleted = false;
	struct bucket bucket;
	struct slot slot;
	int rc;

	while (!(rc = list_bucket(call->slots, id, &bucket))) {
		rc = search(call, &bucket, id, 0, 0, &slot);
		if (rc)
			return deleted && (rc == -ENOENT || rc == -EIO) ? 0 : rc;
		rc = slots_clear(call->slots, slot.number);
		if (rc)
			break;
		deleted = true;
	}
	return rc;
}

static int set_trashed(const struct piece_call *call, const struct piece_id *id, bool trashed)
{
	struct slot slot;
	int rc = find(call, id, 0, 0, &slot);

	if (rc || (slot.trashed != 0) == trashed)
		return rc;
	return slots_set_trashed(call->slots, slot.number, trashed);
}

int piece_trash(const struct piece_call *call, const struct piece_id *id)
{
	return set_trashed(call, id, true);
}

int piece_restore(const struct piece_call *call, const struct piece_id *id)
{
	return set_trashed(call, id, false);
}
