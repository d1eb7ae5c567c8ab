/* Sends what has no history, and so goes as a list of how things stand: purges, gaps, snapshots. */
#include "segfs/mirror/sender.h"
#include "segfs/object/named.h"
#include "segfs/object/settings.h"

static bool gaps_are_told(const struct segfs_sender *sender)
{
	const gap_list *gaps = &sender->engine->gaps;

	return gaps->count == sender->gaps.count &&
	       (!gaps->count ||
	        !memcmp(gaps->at, sender->gaps.at, gaps->count * sizeof(*gaps->at)));
}

bool sender_has_news(const struct segfs_sender *sender)
{
	return sender->next_purge || sender->purge_changes != sender->engine->purge_changes ||
	       sender->next_gap || !gaps_are_told(sender);
}

static int send_purges(struct segfs_sender *sender, struct op *op)
{
	int rc = 0;

	if (!sender->next_purge) {
		sender->purge_changes = sender->engine->purge_changes;
		sender->next_purge = 1;
	}
	frame_start(&sender->frame, FRAME_PURGES);
	for (; !rc && !frame_is_full(&sender->frame); sender->next_purge++) {
		struct wire_purge wire;
		struct entry entry;
		struct purge purge;

		PERSIST(rc,
		        op_next(op, OBJECT_PURGED, &sender->next_purge, KEY_CONTENT_LAST, &entry));
		if (rc)
			break;
		purge = purge_decode(&entry);
		wire = (struct wire_purge){put64(purge.ino), put64(purge.told), put64(purge.from),
		                           put64(purge.until)};
		frame_add(&sender->frame, &wire, sizeof(wire));
		op_move_on(op);
	}
	if (rc == -ENOENT)
		sender->next_purge = 0;
	return rc && rc != -ENOENT ? rc : sender->frame.length > SEGFS_FRAME_HEADER;
}

static int send_gaps(struct segfs_sender *sender)
{
	const struct watch *watch = &sender->watch;
	size_t i = sender->next_gap;

	if (!i && gaps_copy(&sender->gaps, &sender->engine->gaps))
		return -ENOMEM;
	frame_start(&sender->frame, FRAME_GAPS);
	for (; i < sender->gaps.count && !frame_is_full(&sender->frame); i++) {
		uint64_t first = max64(sender->gaps.at[i].first, watch->since + 1),
			 last = sender->gaps.at[i].last;
		const struct wire_gap wire = {put64(first), put64(last)};

		if (first <= last && last < watch->to)
			frame_add(&sender->frame, &wire, sizeof(wire));
	}
	sender->next_gap = i < sender->gaps.count ? i : 0;
	return sender->frame.length > SEGFS_FRAME_HEADER;
}

int send_news(struct segfs_sender *sender, struct op *op)
{
	if (sender->next_purge || sender->purge_changes != sender->engine->purge_changes)
		return send_purges(sender, op);
	return send_gaps(sender);
}

/* A slave's own snapshots are not passed on, unless it has been promoted. */
static int add_snapshot(struct segfs_sender *sender, const struct entry *entry)
{
	struct wire_snapshot wire = {.tid = put64(entry->record.span)};
	uint64_t created;
	struct name name;

	if (entry->record.type != RECORD_SNAPSHOT || named_name(entry, &name))
		return -EIO;
	created = named_snapshot_created(entry);
	if (entry->record.span > sender->watch.to || (!created && sender->engine->replica.slave))
		return 0;
	wire.created = put64(created ? created : entry->record.create);
	wire.length = (uint8_t)name.length;
	frame_add(&sender->frame, &wire, sizeof(wire));
	frame_add(&sender->frame, name.bytes, name.length);
	return 0;
}

int send_snapshots(struct segfs_sender *sender, struct op *op)
{
	struct engine *engine = sender->engine;
	/* A master's are sent as they are durable. */
	uint64_t at = engine->replica.slave ? SEGFS_NOW : sender->horizon;
	int rc = 0;

	sender->listed |= engine->snapshot_tid > sender->snapshots_tid;
	frame_start(&sender->frame, FRAME_SNAPSHOTS);
	while (sender->listed && rc >= 0 && !frame_is_full(&sender->frame)) {
		struct entry entry;

		PERSIST(rc, index_step(&engine->index, &op->pins, at, OBJECT_SNAPSHOTS,
		                       sender->next_snapshot, KEY_CONTENT_LAST, &entry));
		if (rc >= 0)
			sender->next_snapshot = entry.record.key + 1;
		if (rc > 0)
			rc = add_snapshot(sender, &entry);
		op_move_on(op);
	}
	if (!sender->listed || rc == -ENOENT)
		sender->phase = PHASE_END;
	return rc < 0 && rc != -ENOENT ? rc : sender->frame.length > SEGFS_FRAME_HEADER;
}
