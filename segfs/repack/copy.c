/* Puts a round's records in a good order, and writes their copies. */
#include "segfs/repack/round.h"

#define SMALL_FILE (32 * KIB)
#define END_WORTH_FILLING KIB
#define READ_AHEAD MIB
#define READ_AHEAD_RECORDS 512

enum shelf {
	SHELF_MASTERS,
	SHELF_SMALL, /* inodes, names and small files */
	SHELF_LARGE,
};

static enum shelf shelf_of(const struct record *record)
{
	if (record_is_master(record))
		return SHELF_MASTERS;
	return record->type == RECORD_EXTENT && record->key + record->span > SMALL_FILE
	               ? SHELF_LARGE
	               : SHELF_SMALL;
}

static int by_shelf(const void *left, const void *right)
{
	const struct item *a = left, *b = right;
	const struct key first = entry_key(&a->record), second = entry_key(&b->record);

	if (a->stream != b->stream)
		return a->stream - b->stream;
	if (shelf_of(&a->record) != shelf_of(&b->record))
		return (int)shelf_of(&a->record) - (int)shelf_of(&b->record);
	return key_compare(&first, &second);
}

/* The small ones come last, so that they are there to fill the ends of segments. */
static int large_first(const void *left, const void *right)
{
	const struct item *a = left, *b = right;
	int order = (b->cost > SMALL_FILE) - (a->cost > SMALL_FILE);

	return a->stream != b->stream || !order ? by_shelf(a, b) : order;
}

/* Many small records are read faster if the host has first cached their segment, read in order. */
static void read_ahead(struct round *round)
{
	struct volume *vol = round->packer.vol;
	void *block = malloc(READ_AHEAD);

	for (size_t i = 0; block && i < round->victims.count; i++) {
		const struct segment *victim = &round->victims.at[i];

		if (victim->records < READ_AHEAD_RECORDS ||
		    victim->live_bytes + victim->history_bytes < victim->append / 8)
			continue;
		for (uint64_t at = 0; at < victim->append; at += READ_AHEAD)
			if (volume_read(vol, victim->serial, block,
			                min64(READ_AHEAD, victim->append - at), at))
				break;
	}
	free(block);
}

static int thin(struct round *round, struct record *copy, uint8_t *plain, bool *purged)
{
	struct tidy *tidy = round->tidy;
	int64_t slack;

	pthread_mutex_lock(&tidy->engine->lock);
	slack = shadow_find(tidy, &tidy->engine->gaps, copy, &round->shadow);
	*purged = engine_purged_until(tidy->engine, copy->object);
	pthread_mutex_unlock(&tidy->engine->lock);
	if (slack > 0)
		shadow_erase(&round->shadow, plain, copy);
	return slack < 0 ? (int)slack : 0;
}

/* Replaces the intact payload of an extent, if there is reason to. */
static int transform(struct round *round, struct item *item, struct payload *payload)
{
	const struct round_options *options = round->options;
	struct record *copy = &item->copy;
	enum segfs_codec codec =
		options->recompress ? options->codec : (enum segfs_codec)copy->codec;
	uint8_t *plain = malloc(copy->span);
	struct payload fresh = {0};
	bool purged = false;
	int rc = plain ? payload_read(round->packer.vol, &item->record, plain, copy->span, 0)
	               : -ENOMEM;

	if (!rc && item->thin)
		rc = thin(round, copy, plain, &purged);
	/* Zeroing only saves space under a codec. */
	if (!rc && (copy->flags >> RECORD_THINNED_SHIFT || item->thin))
		rc = payload_encode_within(plain, copy->span, codec ? codec : SEGFS_CODEC_LZ4,
		                           copy->span - 1, &fresh);
	else if (!rc)
		rc = payload_encode(plain, copy->span, codec, &fresh);
	free(plain);
	if (rc || (!options->recompress && !purged && fresh.length > payload->length)) {
		payload_free(&fresh);
		return rc;
	}
	payload_free(payload);
	*payload = fresh;
	copy->codec = fresh.codec;
	copy->data_length = fresh.length;
	copy->data_sum = fresh.sum;
	return 0;
}

/* Without the lock. Damaged bytes are copied as they are, and so stay known as damaged. */
static int copy_item(struct round *round, struct item *item)
{
	const struct record *record = &item->record;
	const struct remedy *remedy = round->options->remedy;
	struct payload payload = {0};
	int rc = remedy_payload(remedy, round->packer.vol, record, &payload);

	item->copy = remedy_record(remedy, record);
	if (!rc && record->type == RECORD_EXTENT && payload.bytes && !remedy_has(remedy, record) &&
	    (item->thin || round->options->recompress))
		rc = transform(round, item, &payload);
	else if (payload.bytes)
		rc = 0;
	if (rc && rc != -ENOMEM)
		rc = -ENODATA;
	if (!rc)
		rc = pack_put(&round->packer, item->stream, &item->copy, &payload);
	payload_free(&payload);
	return rc;
}

static int copy_one(struct round *round, struct item *item, struct segfs_repack_result *result)
{
	struct tidy *tidy = round->tidy;
	int rc;

	if (item->drop || item->copied)
		return 0;
	pthread_mutex_unlock(&tidy->engine->lock);
	rc = copy_item(round, item);
	pthread_mutex_lock(&tidy->engine->lock);
	if (rc == -ENODATA)
		return map_add(&tidy->cleaner->stuck, item->record.serial) ? -EAGAIN : -ENOMEM;
	item->copied = true;
	result->records_copied++;
	result->bytes_copied += record_cost(&item->copy);
	tidy->done = min64(tidy->done + record_cost(&item->record), tidy->total);
	return rc ? rc : tidy_step(tidy);
}

/* If the i-th item needs a new segment, first gives the end of this one to later items. */
static int fill_end(struct round *round, size_t i, struct segfs_repack_result *result)
{
	struct item *items = round->items.at;
	enum stream_name stream = (enum stream_name)items[i].stream;
	uint64_t left = pack_left(&round->packer, stream);
	int rc = 0;

	if (items[i].copied || items[i].cost <= left)
		return 0;
	while (!rc && left >= END_WORTH_FILLING && ++i < round->items.count &&
	       items[i].stream == stream) {
		if (items[i].cost <= left) {
			rc = copy_one(round, &items[i], result);
			left = min64(left, pack_left(&round->packer, stream));
		}
	}
	return rc;
}

int round_copy(struct round *round, struct segfs_repack_result *result)
{
	pthread_mutex_t *lock = &round->tidy->engine->lock;
	bool dense = round->options->dense;
	int rc = 0;

	pthread_mutex_unlock(lock);
	vec_sort(&round->items, dense ? large_first : by_shelf);
	read_ahead(round);
	pthread_mutex_lock(lock);
	for (size_t i = 0; !rc && i < round->items.count; i++) {
		if (dense)
			rc = fill_end(round, i, result);
		if (!rc)
			rc = copy_one(round, &round->items.at[i], result);
	}
	pthread_mutex_unlock(lock);
	if (!rc)
		rc = pack_finish(&round->packer);
	pthread_mutex_lock(lock);
	return rc;
}
