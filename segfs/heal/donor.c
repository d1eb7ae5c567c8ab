#include "segfs/heal/donor.h"

/* Bounds the memory, and the queries, that a replica's list can take. */
#define EPOCHS_MAX (1U << 20)
#define EPOCH_QUERIES_MAX 1024

static int nonsense(struct donor *donor)
{
	return error_set(&donor->why, -EPROTO, "the replica's answer makes no sense");
}

static bool ranges_are_valid(const struct copy *copy)
{
	uint64_t end = 0;

	for (size_t i = 0; i < copy->range_count; i++) {
		if (get32(copy->ranges[i].from) < end)
			return false;
		end = get32(copy->ranges[i].to);
		if (end <= get32(copy->ranges[i].from) || end > copy->record.span)
			return false;
	}
	return true;
}

/* Gives how many bytes it took; 0 if they make no sense. */
static size_t parse_copy(const uint8_t *bytes, size_t length, struct copy *copy)
{
	const struct wire_copy *wire = (const struct wire_copy *)bytes;
	struct record *record = &copy->record;
	uint64_t size = sizeof(*wire);

	if (length < size || get32(wire->state) > COPY_WHOLE)
		return 0;
	*copy = (struct copy){.state = (enum copy_state)get32(wire->state)};
	if (copy->state < COPY_BARE)
		return size;
	record->deleted = get64(wire->deleted);
	if (!record_decode_body(&wire->body, record) || record->type < RECORD_INODE ||
	    record->deleted >= TID_LIMIT || (record->deleted && record->deleted < record->create))
		return 0;
	if (copy->state == COPY_BARE)
		return size;
	copy->range_count = get32(wire->ranges);
	size += (uint64_t)copy->range_count * sizeof(struct wire_range) + record->data_length;
	if (size > length || record->data_length > PAYLOAD_STORED_MAX)
		return 0;
	copy->ranges = (const struct wire_range *)(wire + 1);
	copy->stored = (const uint8_t *)(copy->ranges + copy->range_count);
	return ranges_are_valid(copy) ? size : 0;
}

static int parse_copies(struct donor *donor, size_t length)
{
	size_t at = sizeof(*donor->answer);

	for (uint32_t i = 0; i < get32(donor->answer->count); i++) {
		struct copy copy;
		size_t size = parse_copy((const uint8_t *)donor->answer + at, length - at, &copy);

		if (!size)
			return nonsense(donor);
		if (vec_push(&donor->copies, copy))
			return -ENOMEM;
		at += size;
	}
	return at == length ? 0 : nonsense(donor);
}

static int ask(struct donor *donor, struct wire_query query, size_t keys)
{
	const struct wire_answer *answer = donor->answer;
	ssize_t length;

	query.version = put32(HEAL_VERSION);
	query.count = put32((uint32_t)keys);
	memcpy(query.uuid, donor->uuid, sizeof(query.uuid));
	*donor->query = query;
	donor->copies.count = 0;
	length = donor->replica->ask(donor->replica->context, donor->query,
	                             sizeof(query) + keys * sizeof(struct wire_key), donor->answer,
	                             SEGFS_HEAL_MAX);
	/* Its errno must not be taken for one of this volume's. */
	if (length < 0) {
		error_sys(&donor->why, (int)length, "cannot ask the replica");
		return length == -ECANCELED ? -ECANCELED : -ENOLINK;
	}
	if ((size_t)length >= sizeof(answer->version) && get32(answer->version) != HEAL_VERSION)
		return error_set(&donor->why, -EPROTONOSUPPORT,
		                 "the replica heals in another way; upgrade the older segfs");
	if ((size_t)length < sizeof(*answer) || length > SEGFS_HEAL_MAX)
		return nonsense(donor);
	if (answer->status == HEAL_STRANGER)
		return error_set(&donor->why, -EXDEV, "the replica is of another filesystem");
	if (answer->status == HEAL_DAMAGED && query.verb == HEAL_LIST)
		return -ENODATA;
	if (answer->status || get64(answer->tid) >= TID_LIMIT)
		return nonsense(donor);
	return parse_copies(donor, (size_t)length);
}

int donor_open(struct donor *donor, const struct segfs_replica *replica, const uint8_t uuid[16])
{
	*donor = (struct donor){
		.replica = replica,
		.query =
			malloc(sizeof(struct wire_query) + HEAL_KEYS_MAX * sizeof(struct wire_key)),
		.answer = malloc(SEGFS_HEAL_MAX),
	};
	memcpy(donor->uuid, uuid, sizeof(donor->uuid));
	if (!donor->query || !donor->answer)
		return -ENOMEM;
	return ask(donor, (struct wire_query){.verb = HEAL_FIND}, 0);
}

void donor_close(struct donor *donor)
{
	free(donor->query);
	free(donor->answer);
	vec_free(&donor->copies);
}

int donor_find(struct donor *donor, const struct record *records, size_t count, bool with_data)
{
	struct wire_key *keys = (struct wire_key *)(donor->query + 1);
	uint64_t bytes = 0;
	size_t asked = 0;
	int rc;

	/* There is no use in asking for much more than one answer holds. */
	while (asked < min64(count, HEAL_KEYS_MAX) && bytes < UINT64_C(4) * SEGFS_HEAL_MAX) {
		bytes += with_data ? records[asked].data_length : 0;
		keys[asked] = wire_key_encode(entry_key(&records[asked]));
		asked++;
	}
	rc = ask(donor, (struct wire_query){.verb = HEAL_FIND, .with_data = with_data}, asked);
	if (rc)
		return rc;
	if (!donor->copies.count || donor->copies.count > asked)
		return nonsense(donor);
	for (size_t i = 0; i < donor->copies.count; i++) {
		const struct copy *copy = &donor->copies.at[i];
		const struct key wanted = entry_key(&records[i]), got = entry_key(&copy->record);

		if (copy->state >= COPY_BARE && key_compare(&wanted, &got))
			return nonsense(donor);
	}
	return (int)donor->copies.count;
}

int donor_list(struct donor *donor, struct listing *listing)
{
	const struct wire_query query = {.verb = HEAL_LIST,
	                                 .tree = (uint8_t)listing->tree,
	                                 .with_data = listing->with_data,
	                                 .earliest = put64(listing->created.earliest),
	                                 .latest = put64(listing->created.latest)};
	struct wire_key *keys = (struct wire_key *)(donor->query + 1);
	struct key least = listing->next, next;
	int rc;

	keys[0] = wire_key_encode(listing->next);
	keys[1] = wire_key_encode(listing->last);
	rc = ask(donor, query, 2);
	for (size_t i = 0; !rc && i < donor->copies.count; i++) {
		const struct record *record = &donor->copies.at[i].record;
		const struct key key = entry_key(record);

		if (donor->copies.at[i].state < COPY_BARE)
			return -ENODATA;
		if (key_compare(&key, &least) < 0 || key_compare(&key, &listing->last) > 0 ||
		    record->create < listing->created.earliest ||
		    record->create > listing->created.latest)
			return nonsense(donor);
		least = key;
		key_advance(&least);
	}
	if (rc)
		return rc;
	next = wire_key_decode(&donor->answer->next);
	listing->done = !donor->answer->more || key_compare(&next, &listing->last) > 0;
	if (!listing->done && key_compare(&next, &listing->next) <= 0)
		return nonsense(donor);
	listing->next = next;
	return 0;
}

int donor_epochs(struct donor *donor, uint8_t *plain, epoch_list *epochs)
{
	struct listing listing = {.tree = TREE_LIVE,
	                          .next = {OBJECT_EPOCHS, 1, 0},
	                          .last = {OBJECT_EPOCHS, KEY_CONTENT_LAST, UINT64_MAX},
	                          .created = {1, TID_LIMIT},
	                          .with_data = true};
	int rc = 0;

	for (unsigned queries = 0; !rc && !listing.done; queries++) {
		if (queries == EPOCH_QUERIES_MAX || epochs->count > EPOCHS_MAX)
			return -ENODATA;
		rc = donor_list(donor, &listing);
		for (size_t i = 0; !rc && i < donor->copies.count; i++) {
			const struct copy *copy = &donor->copies.at[i];
			struct entry entry = {.record = copy->record, .data = plain};

			entry.data_length = payload_size(&copy->record);
			rc = copy_decode(copy, plain);
			if (!rc)
				rc = vec_push(epochs, lineage_decode(&entry));
		}
	}
	return rc;
}

int copy_decode(const struct copy *copy, uint8_t *plain)
{
	const struct record *record = &copy->record;
	uint64_t size = payload_size(record);
	int rc;

	if (copy->state != COPY_WHOLE || !record->data_length || !size || size > PAYLOAD_MAX ||
	    (record->type == RECORD_EXTENT ? size != record->span
	                                   : record->codec != SEGFS_CODEC_NONE))
		return -ENODATA;
	rc = payload_decode(record, copy->stored, plain, size, 0);
	return rc == -EBADMSG ? -ENODATA : rc;
}
