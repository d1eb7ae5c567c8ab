/* Checks all of a frame of records, before any of it is applied. */
#include "segfs/mirror/receiver.h"
#include "segfs/object/window.h"

static bool is_user_object(const struct segfs_receiver *receiver, uint64_t object)
{
	return object <= INT64_MAX && object_has_inode(object) && object_home(object) &&
	       object_counter(object) < receiver->next_object;
}

static bool is_well_named(const struct engine *engine, const struct entry *entry, size_t size)
{
	struct name name;

	return !named_name(entry, &name) && named_is_in_its_bucket(engine, entry) &&
	       size <= 1 + name.length +
	                       (entry->record.type == RECORD_XATTR ? SEGFS_XATTR_VALUE_MAX : 0);
}

/* `entry` has all of the decoded data; none if that was lost. */
static bool has_sound_data(const struct segfs_receiver *receiver, const struct entry *entry)
{
	const struct record *record = &entry->record;
	struct inode inode;

	switch (record->type) {
	case RECORD_INODE:
		return !inode_decode(entry, &inode);
	case RECORD_EXTENT:
		return entry->data_length == record->span;
	case RECORD_ENTRY:
	case RECORD_XATTR:
		return is_well_named(receiver->engine, entry, entry->data_length);
	case RECORD_SYMLINK:
		return entry->data_length && entry->data_length <= SEGFS_SYMLINK_MAX &&
		       !memchr(entry->data, '\0', entry->data_length);
	default:
		return !entry->data_length;
	}
}

static bool has_sound_key(const struct segfs_receiver *receiver, const struct record *record)
{
	if ((record->object == OBJECT_ORPHANS) != (record->type == RECORD_ORPHAN))
		return false;
	switch (record->type) {
	case RECORD_INODE:
		return record->key == KEY_INODE && mode_is_valid(record->span);
	case RECORD_EXTENT:
	case RECORD_HOLE:
		return record->key <= KEY_CONTENT_LAST && record->span &&
		       record->span <= window_of(record->key) + WINDOW_SIZE - record->key;
	case RECORD_ENTRY:
		return record->key <= KEY_CONTENT_LAST && record->span != SEGFS_ROOT &&
		       record->span != record->object && is_user_object(receiver, record->span);
	case RECORD_XATTR:
		return record->key >= KEY_XATTR_FIRST && record->key <= KEY_XATTR_LAST;
	case RECORD_SYMLINK:
		return record->key == KEY_SYMLINK;
	case RECORD_SAVE:
		return record->key == KEY_SAVE;
	case RECORD_ORPHAN:
		return is_user_object(receiver, record->key);
	case RECORD_LOSS:
		return record->key == KEY_LOST_DATA || record->key == KEY_LOST_NAMES;
	default:
		return false;
	}
}

static int read_body(struct segfs_receiver *receiver, struct parser *parser, struct item *item)
{
	const struct wire_body *body = frame_take(parser, sizeof(*body));
	struct record *record = &item->record;
	struct entry entry = {.data = receiver->plain};

	if (!body)
		return -EBADMSG;
	record->span = get64(body->span);
	record->data_length = get32(body->data_length);
	record->data_sum = get32(body->data_sum);
	record->flags = body->flags;
	record->codec = body->codec;
	item->data = frame_take(parser, record->data_length);
	if (!item->data || record->data_length > PAYLOAD_STORED_MAX ||
	    !has_sound_key(receiver, record) ||
	    record->codec >
	            (record->type == RECORD_EXTENT && record->data_length ? SEGFS_CODEC_ZSTD : 0))
		return -EBADMSG;
	if (record->flags & RECORD_LOST)
		return record->data_length ? -EBADMSG : 0;
	entry.record = *record;
	entry.data_length = payload_size(record);
	if ((record->data_length &&
	     payload_decode(record, item->data, receiver->plain, entry.data_length, 0)) ||
	    !has_sound_data(receiver, &entry))
		return -EBADMSG;
	if (record->data_length <= PIECE_SIZE && record->codec == SEGFS_CODEC_NONE)
		return 0;
	return payload_wrap(record, item->data, &item->payload);
}

static int read_item(struct segfs_receiver *receiver, struct parser *parser, struct key *least,
                     struct item *item)
{
	const struct wire_item *wire = frame_take(parser, sizeof(*wire));
	const struct record *record = &item->record;
	struct key key;

	if (!wire)
		return -EBADMSG;
	item->record = (struct record){.object = get64(wire->object),
	                               .key = get64(wire->key),
	                               .create = get64(wire->create),
	                               .deleted = get64(wire->deleted),
	                               .type = wire->type};
	key = entry_key(record);
	if (key_is_below(key, *least) || !key_is_below(key, receiver->bound) || !record->create ||
	    record->create > receiver->to || record->deleted > receiver->to ||
	    (record->deleted && record->deleted <= record->create) || record->key == KEY_MASTER ||
	    record->key == KEY_MOVED_MASTER ||
	    (record->object != OBJECT_ORPHANS && !is_user_object(receiver, record->object)))
		return -EBADMSG;
	*least = key;
	key_advance(least);
	return record->type ? read_body(receiver, parser, item) : 0;
}

void admit_clear(struct segfs_receiver *receiver)
{
	for (size_t i = 0; i < receiver->items.count; i++)
		payload_free(&receiver->items.at[i].payload);
	receiver->items.count = 0;
}

int admit_records(struct segfs_receiver *receiver, struct parser *parser)
{
	const struct wire_records *head = frame_take(parser, sizeof(*head));
	struct key least = receiver->next;
	int rc = 0;

	if (!head || !get64(head->floor) || !key_is_below(least, key_from_wire(&head->bound)))
		return bad_stream(receiver->err, "its records are out of order");
	receiver->bound = key_from_wire(&head->bound);
	receiver->floor = get64(head->floor);
	while (!rc && parser->left) {
		rc = vec_push(&receiver->items, (struct item){0});
		if (!rc)
			rc = read_item(receiver, parser, &least,
			               &receiver->items.at[receiver->items.count - 1]);
	}
	if (rc != -EBADMSG)
		return rc;
	return error_set(receiver->err, rc,
	                 "the stream is damaged: a record of inode %" PRIu64 " makes no sense",
	                 receiver->items.at[receiver->items.count - 1].record.object);
}
