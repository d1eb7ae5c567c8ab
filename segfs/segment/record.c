#include "segfs/segment/record.h"

#include "segfs/segment/checksum.h"

void record_encode_body(const struct record *record, struct disk_body *body)
{
	*body = (struct disk_body){
		.object = put64(record->object),
		.key = put64(record->key),
		.create = put64(record->create),
		.span = put64(record->span),
		.data_offset = put32(record->data_offset),
		.data_length = put32(record->data_length),
		.data_sum = put32(record->data_sum),
		.type = record->type,
		.flags = record->flags,
		.codec = record->codec,
		.checksum_id = CHECKSUM_XXH3,
	};
}

bool record_decode_body(const struct disk_body *body, struct record *record)
{
	record->object = get64(body->object);
	record->key = get64(body->key);
	record->create = get64(body->create);
	record->span = get64(body->span);
	record->data_offset = get32(body->data_offset);
	record->data_length = get32(body->data_length);
	record->data_sum = get32(body->data_sum);
	record->type = body->type;
	record->flags = body->flags;
	record->codec = body->codec;
	return body->type && body->checksum_id == CHECKSUM_XXH3 && record->create < TID_LIMIT &&
	       (!record_is_indexed(record) || (record->object && record->create));
}

static uint64_t record_sum(const struct disk_record *disk, uint64_t salt, uint32_t index)
{
	return checksum(disk, offsetof(struct disk_record, sum), salt + index);
}

void record_encode(const struct record *record, uint64_t salt, struct disk_record *disk)
{
	record_encode_body(record, &disk->body);
	disk->deleted = put64(record->deleted);
	disk->sum = put64(record_sum(disk, salt, record->index));
}

bool record_decode(const struct disk_record *disk, uint64_t salt, struct record *record)
{
	record->deleted = get64(disk->deleted);
	return record_decode_body(&disk->body, record) && record->deleted < TID_LIMIT &&
	       checksum_matches(record_sum(disk, salt, record->index), get64(disk->sum));
}

void record_encode_original(const struct record *record, struct disk_body *body)
{
	record_encode_body(record, body);
	body->flags &= (uint8_t)~RECORD_LOST;
	if (record_is_master(record)) {
		body->type = RECORD_MASTER;
		body->span = put64(0);
	}
}

bool record_same_body(const struct record *a, const struct record *b)
{
	struct disk_body left, right;

	record_encode_original(a, &left);
	record_encode_original(b, &right);
	return !memcmp(&left, &right, sizeof(left));
}
