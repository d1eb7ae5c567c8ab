/* Gives a slave its source's snapshots. */
#include <stdio.h>

#include "segfs/base/env.h"
#include "segfs/mirror/receiver.h"
#include "segfs/segment/checksum.h"

#define LISTED_MAX (1U << 20)
#define SUFFIX_LENGTH sizeof("~0x0123456789abcdef")

struct christening {
	struct name name;
	uint64_t tid, created;
};

/* Unlike its name, this stays the same on every volume. */
static uint64_t mark_of(uint64_t tid, uint64_t created)
{
	return checksum(&tid, sizeof(tid), created) | 1;
}

/* Frees a name for the source's snapshot, by giving the one that has it another. */
static int move_aside(struct op *op, const struct named *old, struct name name)
{
	uint64_t created = named_snapshot_created(&old->entry);
	char text[SEGFS_NAME_MAX + 1];
	struct name other = {text, 0};
	struct named place;
	int rc;

	other.length = (size_t)snprintf(text, sizeof(text), "%.*s~" TID_FORMAT,
	                                (int)min64(name.length, sizeof(text) - SUFFIX_LENGTH),
	                                name.bytes, old->record.create);
	rc = named_find(op, OBJECT_SNAPSHOTS, RECORD_SNAPSHOT, other, &place);
	if (rc || place.found)
		return rc ? rc : -EEXIST;
	return named_put_snapshot(op, &place, other, old->record.span, created);
}

static int christen(struct op *op, const struct christening *snapshot)
{
	struct engine *engine = op->engine;
	struct named named = {0};
	int rc = change_begin(op);

	if (!rc)
		rc = named_find(op, OBJECT_SNAPSHOTS, RECORD_SNAPSHOT, snapshot->name, &named);
	if (rc || (named.found && named.record.span == snapshot->tid &&
	           named_snapshot_created(&named.entry) == snapshot->created))
		return rc;
	if (snapshot->tid < engine->first_tid || gaps_find(&engine->gaps, snapshot->tid)) {
		env_report(&engine->vol.env,
		           "a snapshot of the source is left out: its TID " TID_FORMAT
		           " has been pruned here",
		           snapshot->tid);
		return 0;
	}
	if (named.found)
		rc = move_aside(op, &named, snapshot->name);
	engine_note_snapshots(engine);
	if (!rc)
		rc = named_put_snapshot(op, &named, snapshot->name, snapshot->tid,
		                        snapshot->created);
	return rc ? rc : change_commit(op, PURPOSE_TIDY);
}

int take_snapshots(struct segfs_receiver *receiver, struct op *op, struct parser *parser)
{
	int rc = 0;

	while (!rc && parser->left) {
		const struct wire_snapshot *wire = frame_take(parser, sizeof(*wire));
		const char *name = wire ? frame_take(parser, wire->length) : NULL;
		struct christening snapshot = {0};

		if (name)
			snapshot = (struct christening){
				{name, wire->length}, get64(wire->tid), get64(wire->created)};
		if (!name || name_check(snapshot.name) || memchr(name, '\0', wire->length) ||
		    !snapshot.tid || snapshot.tid > receiver->to ||
		    snapshot.created <= snapshot.tid || receiver->listed.count >= LISTED_MAX)
			return bad_stream(receiver->err, "its list of snapshots makes no sense");
		if (!map_add(&receiver->listed, mark_of(snapshot.tid, snapshot.created)))
			return -ENOMEM;
		/* An older one came with an earlier delta, and may have been deleted here since. */
		if (snapshot.created > receiver->engine->replica.shown)
			PERSIST(rc, christen(op, &snapshot));
		op_move_on(op);
	}
	return rc;
}

typedef bool snapshot_test(const void *context, const struct entry *entry);

static int drop_next(struct op *op, uint64_t *key, snapshot_test *goes, const void *context)
{
	struct entry entry;
	struct name name;
	int rc = change_begin(op);

	if (!rc)
		rc = op_next(op, OBJECT_SNAPSHOTS, key, KEY_CONTENT_LAST, &entry);
	if (rc || named_name(&entry, &name) || !goes(context, &entry))
		return rc;
	engine_note_snapshots(op->engine);
	rc = change_delete(op, &entry.record);
	return rc ? rc : change_commit(op, PURPOSE_REPAIR);
}

static int drop_each(struct op *op, snapshot_test *goes, const void *context)
{
	int rc = 0;

	for (uint64_t key = 0; !rc; key++) {
		PERSIST(rc, drop_next(op, &key, goes, context));
		op_move_on(op);
	}
	return rc == -ENOENT ? 0 : rc;
}

struct roll_call {
	const struct segfs_receiver *receiver;
	uint64_t horizon;
};

static bool is_unlisted(const void *context, const struct entry *entry)
{
	const struct roll_call *call = context;
	uint64_t created = named_snapshot_created(entry);

	return created && created <= call->horizon && entry->record.span <= call->receiver->to &&
	       !map_find(&call->receiver->listed, mark_of(entry->record.span, created));
}

int follow_snapshots(struct segfs_receiver *receiver, struct op *op, uint64_t horizon)
{
	return drop_each(op, is_unlisted, &(struct roll_call){receiver, horizon});
}

static bool is_pruned(const void *gaps, const struct entry *entry)
{
	return gaps_find(gaps, entry->record.span) != NULL;
}

int forget_snapshots(struct op *op, const gap_list *gaps)
{
	return drop_each(op, is_pruned, gaps);
}
